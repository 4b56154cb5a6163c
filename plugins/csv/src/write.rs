//! The `write` step.

use std::borrow::Cow;

use backstitch_sdk::prelude::*;
use file_transactions::Path;
use file_transactions::UTF8_BOM;
use file_transactions::append::{Appender, Batch};
use formats::text::{Line, Lines, expect_appendable};

use crate::row::{Row, text};
use csv_reader::delimiter::{self, DELIMITERS};
use csv_reader::message::{listed, shown};
use csv_reader::record::{self, Dialect, Record};

/// How many lines of titles and notes may stand above the header of a file that is added to.
const MAX_PREAMBLE: usize = 20;

/// Adds rows to a CSV file, making it if need be. Each row lands once, even across a crash or
/// beside other writers, and undo takes out just these rows. A file that is already there keeps
/// its column order, delimiter and line ends.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Write {
    /// A file in a granted folder, such as /data/users.csv.
    #[schemars(extend("x-address" = "path"))]
    path: String,
    /// Maps by column name, or lists of cells. Lists have no header unless `columns` is given.
    rows: Option<Vec<Row>>,
    /// One row to add, in place of `rows`.
    row: Option<Row>,
    /// The columns to write, in order; other keys are left out. Default: the keys of the rows.
    columns: Option<Vec<String>>,
    /// One character, or `tab`. Default: a comma.
    delimiter: Option<String>,
    /// Start a new file with a byte-order mark, which tells Excel that it is UTF-8.
    #[serde(default)]
    bom: bool,
    /// End a new file's lines with CRLF.
    #[serde(default)]
    crlf: bool,
    /// Let cells that start with =, +, - or @ run as formulas, instead of keeping them text.
    #[serde(default)]
    formulas: bool,
}

/// How a file's rows are written.
struct RowFormat {
    delimiter: char,
    line_end: &'static str,
    /// For each cell, which of the step's columns goes there.
    order: Vec<Option<usize>>,
}

impl Appender for Write {
    fn path(&self) -> &str {
        &self.path
    }

    fn result(&self) -> Result<Value> {
        let rows = formats::args::rows(&self.rows, &self.row)?;
        let width = self.columns()?.len();
        for (index, row) in rows.iter().enumerate() {
            let cause = match row {
                Row::List(_) if self.columns.is_none() && width > 0 => "is a list among maps",
                Row::List(cells) if width > 0 && cells.len() != width => {
                    "does not have one cell for each of `columns`"
                }
                Row::List(cells) if cells.is_empty() => "is empty",
                Row::Map(_) if width == 0 => "is empty",
                Row::List(_) | Row::Map(_) => continue,
                _ => "is neither a map nor a list",
            };
            return Err(Failure::invalid_arguments(format!(
                "`rows[{index}]` {cause}"
            )));
        }
        Ok(json!({"path": self.path, "rows": rows.len()}))
    }

    fn render(&self, path: &Path, head: &[u8]) -> Result<Batch> {
        expect_appendable(path, head, &[])?;
        let columns = self.columns()?;
        let delimiter = delimiter::named(self.delimiter.as_deref())?;
        let mut format = RowFormat {
            delimiter: delimiter.unwrap_or(','),
            line_end: if self.crlf { "\r\n" } else { "\n" },
            order: (0..columns.len()).map(Some).collect(),
        };
        let (mut header, mut bytes) = (String::new(), String::new());
        let mut header_end = if head.starts_with(UTF8_BOM) {
            UTF8_BOM.len() as u64
        } else {
            0
        };
        let (lines, ends) = first_lines(path, head)?;
        if let Some(first) = lines.first() {
            format.line_end = Some(first.end)
                .filter(|end| !end.is_empty())
                .unwrap_or(format.line_end);
            if !columns.is_empty() {
                let last_line =
                    self.match_header(&mut format, path, &lines, &columns, delimiter)?;
                header_end = ends[(last_line - first.number) as usize];
            }
        } else {
            if self.bom && head.is_empty() {
                header.push('\u{FEFF}');
            }
            self.add_line(
                &mut header,
                &format,
                &mut columns.iter().map(|it| (*it).into()),
            );
        }
        for row in formats::args::rows(&self.rows, &self.row)? {
            let cell = |column: &Option<usize>| {
                let cell = column.and_then(|it| row.cell(it, columns[it]));
                cell.map_or("".into(), text)
            };
            match row {
                Row::List(cells) if columns.is_empty() => {
                    self.add_line(&mut bytes, &format, &mut cells.iter().map(text))
                }
                _ => self.add_line(&mut bytes, &format, &mut format.order.iter().map(cell)),
            }
        }
        expect_appendable(path, head, bytes.as_bytes())?;
        let line_end = Some(format.line_end);
        Ok(Batch {
            header: header.into(),
            header_end,
            bytes: bytes.into(),
            line_end,
        })
    }
}

file_transactions::appending_step!(Write);

impl Write {
    fn columns(&self) -> Result<Vec<&str>> {
        if let Some(columns) = &self.columns {
            return Ok(columns.iter().map(String::as_str).collect());
        }
        let mut seen = std::collections::BTreeSet::new();
        let keys = formats::args::rows(&self.rows, &self.row)?
            .iter()
            .flat_map(Row::keys);
        Ok(keys.filter(|key| seen.insert(*key)).collect())
    }

    /// Sets `format` from the file's header, and returns the header's last line. The header is the
    /// first row that has all the columns, so nothing is guessed, and rows added later change
    /// nothing.
    fn match_header(
        &self,
        format: &mut RowFormat,
        path: &Path,
        lines: &[Line<String>],
        columns: &[&str],
        delimiter: Option<char>,
    ) -> Result<u64> {
        let names = Vec::from_iter(
            columns
                .iter()
                .map(|name| self.escape_formula((*name).into())),
        );
        let place = |header: &Record, name: &str| {
            let exact = header.cells.iter().position(|cell| cell == name);
            exact.or_else(|| {
                header
                    .cells
                    .iter()
                    .position(|cell| record::name(cell) == name)
            })
        };
        let known = delimiter.or_else(|| record::announced_delimiter(&lines[0].text));
        // The nearest miss, for the message.
        let mut best: Option<((usize, usize), Record)> = None;
        for count in [1, lines.len()] {
            for delimiter in known.as_ref().map_or(&DELIMITERS[..], std::slice::from_ref) {
                for header in Dialect::new(*delimiter).read_all(&lines[..count]) {
                    let places = Vec::from_iter(names.iter().filter_map(|it| place(&header, it)));
                    if places.len() == names.len() && header.flaw.is_none() {
                        let column = |cell| places.iter().position(|place| *place == cell);
                        format.order = (0..header.cells.len()).map(column).collect();
                        format.delimiter = *delimiter;
                        return Ok(header.last_line);
                    }
                    let score = (places.len(), header.cells.len());
                    if best.as_ref().is_none_or(|best| score > best.0) {
                        best = Some((score, header));
                    }
                }
            }
        }
        let header = best.map(|best| best.1);
        let is_missing =
            |name: &&Cow<str>| header.as_ref().is_none_or(|it| place(it, name).is_none());
        let missing = shown(names.iter().find(is_missing).unwrap_or(&names[0]));
        let present = listed(&header.map(|it| it.cells).unwrap_or_default());
        let message = format!(
            "{path} has no column {missing}, only {present}; pass `columns` to choose what is \
             written, or use a new file"
        );
        Err(Failure::new("missing_column", message))
    }

    fn add_line(
        &self,
        out: &mut String,
        format: &RowFormat,
        cells: &mut dyn ExactSizeIterator<Item = Cow<str>>,
    ) {
        let count = cells.len();
        for (index, cell) in cells.enumerate() {
            let cell = self.escape_formula(cell);
            if index > 0 {
                out.push(format.delimiter);
            }
            // Any usual delimiter is quoted, since a spreadsheet splits by its locale's.
            let is_special =
                |it| it == format.delimiter || DELIMITERS.contains(&it) || "\"\r\n".contains(it);
            if cell.contains(is_special) || cell.trim() != cell || (count == 1 && cell.is_empty()) {
                out.extend(["\"", &cell.replace('"', "\"\""), "\""]);
            } else {
                *out += &cell;
            }
        }
        if count > 0 {
            out.push_str(format.line_end);
        }
    }

    /// Puts an apostrophe before what a spreadsheet would run. A signed number is no formula.
    fn escape_formula<'a>(&self, cell: Cow<'a, str>) -> Cow<'a, str> {
        let starts = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
        let is_formula = cell.starts_with(['\t', '\r']) || cell.trim_start().starts_with(starts);
        let is_number = || {
            cell.contains(|it: char| it.is_ascii_digit())
                && cell.replacen(',', ".", 1).parse::<f64>().is_ok()
        };
        if is_formula && !self.formulas && !is_number() {
            format!("'{cell}").into()
        } else {
            cell
        }
    }
}

/// The file's first lines from the first that is not blank, and the offset where each ends.
fn first_lines(path: &Path, head: &[u8]) -> Result<(Vec<Line<String>>, Vec<u64>)> {
    let mut reader = Lines::over(path, head)?;
    let (mut lines, mut ends) = (Vec::new(), Vec::new());
    while lines.len() <= MAX_PREAMBLE
        && let Some(Line { text, end, number }) = reader.read()?
    {
        if !(lines.is_empty() && text.trim_ascii().is_empty()) {
            let text = String::from_utf8_lossy(&text).into_owned();
            lines.push(Line { text, end, number });
            ends.push(reader.position().offset);
        }
    }
    Ok((lines, ends))
}
