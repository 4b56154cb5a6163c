//! Works out from a file's first lines how it is laid out, or says why that cannot be known.

mod single_column;

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU64;

use backstitch_sdk::host::Level;
use backstitch_sdk::prelude::*;
use formats::text::{Line, at_line};

use crate::delimiter::{self, DELIMITERS};
use crate::message::{listed, shown};
use crate::record::{self, Dialect, Record, is_empty};
use crate::types::{Type, looks_numeric};

const NAME_THE_HEADER: &str = "give the header's line number as `header`, or `header: false`";

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected true, false or a line number from 1")]
pub enum Header {
    Present(bool),
    Line(NonZeroU64),
}

/// The arguments of the `read` step that override detection.
pub struct Options<'a> {
    pub columns: &'a Option<Vec<String>>,
    pub types: &'a BTreeMap<String, Type>,
    pub delimiter: Option<&'a str>,
    pub header: Option<Header>,
    pub skip: Option<u8>,
    pub trim: Option<bool>,
    pub quotes: bool,
}

/// What every page needs to know. It travels in the cursor.
#[derive(Deserialize, Serialize)]
pub struct Layout {
    pub dialect: Dialect,
    /// The header's cells, to know it if it comes again.
    pub header: Vec<String>,
    /// How many cells a row has.
    pub width: usize,
    /// The keys of a row, each with the number of its cell.
    pub columns: Vec<(String, usize)>,
}

/// Gives the layout, and the last line before the rows.
pub fn detect(path: &str, sample: &[Line<String>], args: &Options) -> Result<(Layout, u64)> {
    let first = sample.first().filter(|line| line.number == 1);
    let announced = first.and_then(|line| record::announced_delimiter(&line.text));
    let mut last_line = announced.is_some().into();
    let sample = &sample[last_line as usize..];
    let dialect = |delimiter| Dialect {
        quotes: args.quotes,
        ..Dialect::new(delimiter)
    };
    let read = |delimiter| dialect(delimiter).read_all(sample);
    let known = delimiter::named(args.delimiter)?.or(announced);
    let mut dialect = dialect(
        match known.or_else(|| single_column::delimiter(&read, args)) {
            Some(delimiter) => delimiter,
            None => choose_delimiter(path, &read)?,
        },
    );
    let records = dialect.read_all(sample);
    let Some(first) = records.iter().position(|record| !record.is_blank) else {
        let layout = Layout {
            dialect,
            header: vec![],
            width: 0,
            columns: vec![],
        };
        return Ok((layout, last_line));
    };
    let records = &records[first..];

    let (header, mut rows) = match (args.header, args.columns) {
        (Some(Header::Present(false)), _) => (None, records),
        (Some(Header::Line(_)), _) => (Some(&records[0]), &records[1..]),
        (_, columns) => {
            let named = |columns: &Vec<String>| {
                let has = |it: &Record, name: &String| position(&it.cells, name).is_some();
                records
                    .iter()
                    .position(|it| columns.iter().all(|name| has(it, name)))
            };
            let index = match columns.as_ref().and_then(named) {
                Some(index) => index,
                None => {
                    let index = find_header(path, records, args.header.is_some())?;
                    if known.is_none() {
                        single_column::reject_if_ambiguous(
                            path,
                            records,
                            index,
                            dialect.delimiter,
                            args,
                        )?;
                    }
                    index
                }
            };
            (Some(&records[index]), &records[index + 1..])
        }
    };
    let leading = header.unwrap_or(&records[0]);
    let is_padded = |cell: &String| cell.is_empty() || cell.starts_with(' ');
    let is_spaced = leading.extent() > 1 && leading.cells[1..].iter().all(is_padded);
    dialect.trim = args.trim.unwrap_or(is_spaced);

    if let Some(header) = header {
        if header.flaw.is_some() {
            let cause = "a quote in the header is not closed where its cell ends";
            return Err(at_line("bad_row", path, header.line, cause));
        }
        last_line = header.last_line;
        if args.skip.is_none() {
            refuse_units(path, rows)?;
        }
    }
    let skipped;
    (skipped, rows) = rows.split_at(rows.len().min(args.skip.unwrap_or(0).into()));
    last_line = skipped.last().map_or(last_line, |record| record.last_line);

    let cells = header.map(|it| {
        it.cells
            .iter()
            .map(|cell| record::name(cell).into())
            .collect()
    });
    let mut layout = Layout {
        dialect,
        header: cells.unwrap_or_default(),
        width: leading.cells.len(),
        columns: vec![],
    };
    // Spreadsheets save columns that were only ever formatted.
    let used = rows
        .iter()
        .chain(header)
        .map(Record::extent)
        .max()
        .unwrap_or(0);
    layout.width = layout.width.min(used).max(1);
    layout.columns = match (args.columns, header) {
        (Some(columns), None) => {
            layout.width = columns.len();
            columns.iter().cloned().zip(0..).collect()
        }
        (Some(columns), Some(header)) => select(path, header.line, &layout, columns)?,
        (None, _) => unique_names(&layout).into_iter().zip(0..).collect(),
    };
    Ok((layout, last_line))
}

/// The delimiter that gives the most rows the same number of cells.
fn choose_delimiter(path: &str, read: &dyn Fn(char) -> Vec<Record>) -> Result<char> {
    let mut best = (0, vec![',']);
    for delimiter in DELIMITERS {
        let records = read(delimiter);
        let rows = Vec::from_iter(records.iter().filter(|it| !it.is_blank && !is_comment(it)));
        let widths = rows
            .iter()
            .filter(|it| it.flaw.is_none())
            .map(|it| it.cells.len());
        let widths = Vec::from_iter(widths.filter(|width| *width > 1));
        let agreeing = widths
            .iter()
            .map(|a| widths.iter().filter(|b| a == *b).count());
        let score = agreeing.max().unwrap_or(0);
        // A stray `;` in a list of names does not make it a table.
        let is_table =
            widths.len() * 2 >= rows.len() || rows.last().is_some_and(|it| it.cells.len() > 2);
        if score > best.0 && is_table {
            best = (score, vec![delimiter]);
        } else if score == best.0 && score > 0 && is_table {
            best.1.push(delimiter);
        }
    }
    match best.1[..] {
        // Tabs hardly ever stand in text, as commas do.
        _ if best.1.contains(&'\t') => Ok('\t'),
        [first, second, ..] => Err(Failure::new(
            "ambiguous",
            format!("{path}: both `{first}` and `{second}` split it evenly; pass `delimiter`"),
        )),
        _ => Ok(best.1[0]),
    }
}

pub fn is_comment(record: &Record) -> bool {
    record.cells[0].starts_with("# ") && record.extent() == 1
}

fn could_be_header(record: &Record) -> bool {
    let filled = record.filled().count();
    // Pandas and R leave the first name out.
    filled > 1 && filled + 1 >= record.extent() && !record.filled().any(|it| looks_numeric(it))
}

/// Passes over titles and notes. `records` does not start with a blank one.
fn find_header(path: &str, records: &[Record], is_certain: bool) -> Result<usize> {
    let ambiguous = |record: &Record, cause: &str| {
        Err(at_line(
            "ambiguous",
            path,
            record.line,
            &format!("{cause}; {NAME_THE_HEADER}"),
        ))
    };
    let next_row = |index: usize| (index + 1..records.len()).find(|it| !records[*it].is_blank);
    let mut index = 0;
    while let Some(next) = next_row(index) {
        let (record, below) = (&records[index], &records[index + 1..]);
        let widest = below.iter().map(Record::extent).max().unwrap_or(0);
        if is_comment(record) || (record.extent() == 1 && widest > 1) {
            let is_set_off = is_comment(record) || next > index + 1 || records[next].extent() == 1;
            let is_plain = could_be_header(&records[next]) && next_row(next).is_some();
            // In two columns, a padded title is also a header that lacks its second name.
            if !is_set_off && (!is_plain || record.cells.len() == 2) {
                return ambiguous(
                    record,
                    "this may be a title, or a header with too few names",
                );
            }
            index = next;
        } else if let Some(header) = after_notes(&records[index..]) {
            index += header;
            break;
        } else {
            break;
        }
    }

    let header = &records[index];
    if let Some(below) = next_row(index).map(|next| &records[next]) {
        let gaps = header
            .cells
            .iter()
            .take(below.extent())
            .skip(1)
            .filter(|it| is_empty(it));
        if gaps.count() > 0 && could_be_header(below) && !is_certain {
            return ambiguous(
                header,
                "the header has gaps, so this may be a row of group names",
            );
        }
    }
    if looks_numeric(&header.cells[0]) && !is_certain {
        let cause = format!(
            "{} looks like data, not a column's name",
            shown(&header.cells[0])
        );
        return ambiguous(header, &cause);
    }
    if index > 0 {
        host::log(
            Level::Info,
            format!("{path}: the header is on line {}", header.line),
        );
    }
    Ok(index)
}

/// Where a header is that follows a few narrower rows and a blank one.
fn after_notes(records: &[Record]) -> Option<usize> {
    let blank = records.iter().take(10).position(|it| it.is_blank)?;
    let header = blank + records[blank..].iter().position(|it| !it.is_blank)?;
    let is_narrower = |note: &Record| note.extent() < records[header].extent();
    (could_be_header(&records[header]) && records[..blank].iter().all(is_narrower))
        .then_some(header)
}

/// A first row with text above numbers, and nothing else, names units.
fn refuse_units(path: &str, rows: &[Record]) -> Result<()> {
    let mut rows = rows.iter().filter(|it| !it.is_blank);
    let (Some(first), below) = (rows.next(), Vec::from_iter(rows)) else {
        return Ok(());
    };
    let is_unit = |(index, cell): (usize, &String)| {
        let has_number = |row: &&Record| row.cells.get(index).is_some_and(|it| looks_numeric(it));
        is_empty(cell) || (!looks_numeric(cell) && below.iter().all(has_number))
    };
    if below.len() > 1 && first.extent() > 1 && first.cells.iter().enumerate().all(is_unit) {
        let cause = "this looks like a row of units; pass `skip: 1`, or `skip: 0` if it is data";
        return Err(at_line("ambiguous", path, first.line, cause));
    }
    Ok(())
}

/// Names the unnamed by their place, and numbers repeats: `name`, `name_2`, `column_3`.
fn unique_names(layout: &Layout) -> Vec<String> {
    let written = BTreeSet::from_iter(&layout.header);
    let mut taken = BTreeSet::new();
    let name = |index: usize| {
        let own = layout.header.get(index).filter(|name| !name.is_empty());
        let stem = own
            .cloned()
            .unwrap_or_else(|| format!("column_{}", index + 1));
        let (mut name, mut repeat) = (stem.clone(), 1);
        while (Some(&name) != own && written.contains(&name)) || !taken.insert(name.clone()) {
            repeat += 1;
            name = format!("{stem}_{repeat}");
        }
        name
    };
    (0..layout.width).map(name).collect()
}

/// Finds a column by its very name, or else whatever the case, spaces and punctuation.
pub fn position(cells: &[String], name: &str) -> Option<usize> {
    let folded = |text: &str| {
        text.to_lowercase()
            .replace(|it: char| !it.is_alphanumeric(), "")
    };
    let wanted = folded(name);
    let mut alike =
        (0..cells.len()).filter(|it| !wanted.is_empty() && folded(&cells[*it]) == wanted);
    let exact = cells.iter().position(|cell| record::name(cell) == name);
    exact.or_else(|| alike.next().filter(|_| alike.next().is_none()))
}

fn select(
    path: &str,
    line: u64,
    layout: &Layout,
    columns: &[String],
) -> Result<Vec<(String, usize)>> {
    let names = unique_names(layout);
    let find = |name: &String| match position(&names, name) {
        Some(index) => Ok((name.clone(), index)),
        None => {
            let cause = format!(
                "there is no column {}; there are {}",
                shown(name),
                listed(&names)
            );
            Err(at_line("missing_column", path, line, &cause))
        }
    };
    columns.iter().map(find).collect()
}
