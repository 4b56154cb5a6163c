//! Splits lines into cells.
//!
//! The `csv` crate reads an unclosed quote as one huge cell, and a quote after a space as text.
//! The first must be reported, and the second is common in files that people have typed.

use backstitch_sdk::prelude::*;
use formats::text::{Line, MAX_LINE};

/// How cells are written.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub struct Dialect {
    /// What separates cells.
    pub delimiter: char,
    /// Whether a cell that starts with `"` is quoted.
    pub quotes: bool,
    /// Whether space around an unquoted cell is only padding.
    pub trim: bool,
}

/// How the quotes of a record are malformed.
#[derive(Clone, Copy, PartialEq)]
pub enum Flaw {
    /// The rest of the file has gone into this record.
    Unclosed,
    /// Text follows the closing quote of a cell.
    TextAfterQuote,
}

/// One row of the file.
pub struct Record {
    /// The cells, unquoted.
    pub cells: Vec<String>,
    /// Its first line.
    pub line: u64,
    /// Its last line, which is a later one if a cell holds a line break.
    pub last_line: u64,
    /// What is wrong with its quotes, if anything.
    pub flaw: Option<Flaw>,
    /// Whether it is an empty line, or a spreadsheet's row with nothing in it.
    pub is_blank: bool,
}

impl Record {
    /// How many cells there are up to the last that is filled.
    pub fn extent(&self) -> usize {
        self.cells
            .iter()
            .rposition(|cell| !is_empty(cell))
            .map_or(0, |last| last + 1)
    }

    /// The cells that are not empty.
    pub fn filled(&self) -> impl Iterator<Item = &String> {
        self.cells.iter().filter(|cell| !is_empty(cell))
    }
}

/// Whether the cell holds nothing but space.
pub fn is_empty(cell: &str) -> bool {
    cell.trim().is_empty()
}

/// A column's name. Files that were joined end to end have a byte-order mark in each header.
pub fn name(cell: &str) -> &str {
    cell.trim_start_matches('\u{FEFF}').trim().trim_matches('"')
}

/// The delimiter that a first line such as `sep=;` gives Excel.
pub fn announced_delimiter(line: &str) -> Option<char> {
    let line = line.trim_start_matches('"');
    let mut rest = line
        .get(..4)?
        .eq_ignore_ascii_case("sep=")
        .then(|| line[4..].chars())?;
    let delimiter = rest
        .next()
        .filter(|it| !it.is_alphanumeric() && *it != '"')?;
    rest.all(|it| it == delimiter || it == '"' || it == ' ')
        .then_some(delimiter)
}

impl Dialect {
    /// With quoting, and without trimming.
    pub fn new(delimiter: char) -> Self {
        Self {
            delimiter,
            quotes: true,
            trim: false,
        }
    }

    /// Reads one record from the lines that `next` gives.
    pub fn read(
        self,
        next: &mut dyn FnMut() -> Result<Option<Line<String>>>,
    ) -> Result<Option<Record>> {
        let Some(mut line) = next()? else {
            return Ok(None);
        };
        // `""` alone is how an empty cell is told from an empty line.
        let is_empty_cell = line.text == "\"\"";
        let (first, mut at) = (line.number, 0);
        let (mut cells, mut flaw) = (Vec::new(), None);
        loop {
            let rest = &line.text[at..];
            let unpadded = rest.trim_start_matches(|it| it == ' ' && it != self.delimiter);
            let mut quoted = None;
            if self.quotes && unpadded.starts_with('"') {
                at += rest.len() - unpadded.len() + 1;
                let cell = quoted.insert(String::new());
                if !read_quoted(cell, &mut line, &mut at, next)? {
                    flaw = Some(Flaw::Unclosed);
                }
            }
            let rest = &line.text[at..];
            let end = rest.find(self.delimiter);
            let plain = &rest[..end.unwrap_or(rest.len())];
            if quoted.is_some() && !is_empty(plain) {
                flaw.get_or_insert(Flaw::TextAfterQuote);
            }
            cells.push(
                quoted.unwrap_or_else(|| if self.trim { plain.trim() } else { plain }.into()),
            );
            match end {
                Some(end) => at += end + self.delimiter.len_utf8(),
                None => break,
            }
        }
        let is_blank = !is_empty_cell && flaw.is_none() && cells.iter().all(|it| is_empty(it));
        Ok(Some(Record {
            cells,
            line: first,
            last_line: line.number,
            flaw,
            is_blank,
        }))
    }

    /// The records in `lines`, blank ones too.
    pub fn read_all(self, lines: &[Line<String>]) -> Vec<Record> {
        let mut lines = lines.iter().cloned();
        std::iter::from_fn(|| self.read(&mut || Ok(lines.next())).ok()?).collect()
    }
}

/// Reads up to and past the closing quote, and says whether there was one.
fn read_quoted(
    cell: &mut String,
    line: &mut Line<String>,
    at: &mut usize,
    next: &mut dyn FnMut() -> Result<Option<Line<String>>>,
) -> Result<bool> {
    loop {
        let rest = &line.text[*at..];
        if let Some(quote) = rest.find('"') {
            *cell += &rest[..quote];
            *at += quote + 1;
            if !line.text[*at..].starts_with('"') {
                return Ok(true);
            }
            cell.push('"');
            *at += 1;
        } else {
            cell.extend([rest, line.end]);
            *at = line.text.len();
            match next()? {
                Some(next) if cell.len() <= MAX_LINE => (*line, *at) = (next, 0),
                _ => return Ok(false),
            }
        }
    }
}
