//! Distinguishes a file with one column, whose cells hold `;` or the like, from a table below a
//! title.

use backstitch_sdk::Result;
use formats::text::at_line;

use super::{Header, Options, is_comment, position};
use crate::delimiter::DELIMITERS;
use crate::record::{Record, is_empty};

/// Returns a delimiter that splits no row, if the arguments say that the first line is the header
/// and it holds a single name.
pub fn delimiter(read: &dyn Fn(char) -> Vec<Record>, args: &Options) -> Option<char> {
    let only = match (args.header, args.columns.as_deref()) {
        (Some(Header::Line(_)), _) => None,
        (None | Some(Header::Present(true)), Some([name])) => Some(name),
        _ => return None,
    };
    let mut unused = None;
    for delimiter in DELIMITERS {
        let records = read(delimiter);
        let header = records.iter().find(|it| !it.is_blank)?;
        if header.cells.len() > 1 || only.is_some_and(|it| position(&header.cells, it).is_none()) {
            return None;
        }
        if records.iter().all(|it| it.cells.len() == 1) {
            unused.get_or_insert(delimiter);
        }
    }
    unused
}

/// Fails if the only evidence that the lines above `records[header]` are titles is that the guessed
/// delimiter does not split them.
pub fn reject_if_ambiguous(
    path: &str,
    records: &[Record],
    header: usize,
    delimiter: char,
    args: &Options,
) -> Result<()> {
    let (above, names, rows) = (
        &records[..header],
        &records[header].cells,
        &records[header + 1..],
    );
    let Some(title) = above.iter().find(|it| !is_comment(it)) else {
        return Ok(());
    };
    let is_set_off = above.iter().any(|it| it.cells.len() > 1) || above[header - 1].is_blank;
    // Programs quote a cell that holds a comma, and people put a space after one.
    let is_plain_csv = delimiter == ',' && !names.iter().any(|it| it.starts_with(' '));
    let is_typed = args.types.keys().any(|it| position(names, it).is_some());
    let is_data = |cell: &String| cell.contains(|it: char| it.is_ascii_digit() || it == '@');
    let heads_data = |(index, name): (usize, &String)| {
        let cells = rows.iter().filter_map(|row| row.cells.get(index));
        let mut cells = cells.filter(|cell| !is_empty(cell)).peekable();
        !is_data(name) && cells.peek().is_some() && cells.all(is_data)
    };
    if is_set_off || is_plain_csv || is_typed || names.iter().enumerate().any(heads_data) {
        return Ok(());
    }
    let cause = format!(
        "this may be a title, or the name of one column whose cells hold {delimiter:?}; pass \
         `header: {}` for a title, or `header: {}` for one column",
        records[header].line, title.line
    );
    Err(at_line("ambiguous", path, title.line, &cause))
}
