//! The `read` step.

use std::collections::BTreeMap;
use std::num::NonZeroU64;

use backstitch_sdk::host::Level;
use backstitch_sdk::prelude::*;
use formats::page::{Page, Pager};
use formats::text::{Bookmark, Lines, at_line};

use crate::charset::Charset;
use crate::layout::{self, Header, Layout};
use crate::message::{listed, shown};
use crate::record::{self, Flaw, Record, is_empty};
use crate::types::{Decimal, Numbers, Type, looks_numeric};

/// The layout is worked out from this much of a file. `skip` must fit in it.
const SAMPLE_LINES: usize = 300;
const SAMPLE_BYTES: u64 = 1 << 20;

/// Reads a CSV file, as a map's `pages` source or all at once. Gives `{items, next}`, where a row
/// is a map of strings by column name. The delimiter, encoding and header are detected.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Read {
    /// A file in a granted folder, such as /data/users.csv.
    #[schemars(extend("x-address" = "path"))]
    path: String,
    /// The columns to read, matched whatever their case, spacing or order. With `header: false`,
    /// the names of all the columns.
    columns: Option<Vec<String>>,
    /// Types by column name. An empty cell of any type but `string` is null.
    #[serde(default)]
    types: BTreeMap<String, Type>,
    /// Makes each item a list of this many rows, for batched writes.
    chunk: Option<NonZeroU64>,
    /// One character, or `tab`.
    delimiter: Option<String>,
    /// Such as windows-1250 or shift_jis.
    encoding: Option<String>,
    /// The header's line number, or whether there is a header.
    header: Option<Header>,
    /// How many rows to pass over below the header, such as one of units.
    skip: Option<u8>,
    /// What to do with a last row that starts with "Total".
    totals: Option<Totals>,
    /// The decimal mark in typed numbers. With it, thousands may be grouped.
    decimal: Option<Decimal>,
    /// Take the space off unquoted cells. Default: if the header has a space after each delimiter.
    trim: Option<bool>,
    /// `false` reads `"` as an ordinary character.
    #[serde(default = "yes")]
    quotes: bool,
    /// Fill short rows with empty cells, instead of failing.
    #[serde(default)]
    pad: bool,
    /// Log a bad row and go on, instead of failing.
    #[serde(default)]
    skip_bad_rows: bool,
    /// The `next` of the page before. A map supplies it.
    #[schemars(with = "Option<Value>")]
    cursor: Option<Cursor>,
    /// The most items to give. A map supplies it.
    limit: Option<NonZeroU64>,
}

fn yes() -> bool {
    true
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Totals {
    Skip,
    Keep,
}

/// Where the next page starts, and what the first page detected.
#[derive(Deserialize, Serialize)]
pub struct Cursor {
    bookmark: Bookmark,
    charset: Charset,
    layout: Layout,
}

impl Step for Read {
    type Output = Page<Cursor>;
    const READ_ONLY: bool = true;

    fn run(self, _: &Call) -> Result<Self::Output> {
        self.page(&Lines::open)
    }
}

/// Opens the file at a path, at its start or at a bookmark.
type Open<'a> = &'a dyn Fn(&str, Option<&Bookmark>) -> Result<Lines>;

impl Read {
    /// Reads one page of the file that `open` gives.
    pub fn page(mut self, open: Open) -> Result<Page<Cursor>> {
        let mut table = match self.cursor.take() {
            Some(Cursor {
                bookmark,
                charset,
                layout,
            }) => Table {
                lines: open(&self.path, Some(&bookmark))?,
                charset,
                layout,
            },
            None => self.detect(open(&self.path, None)?)?,
        };
        let fields = self.fields(&table)?;
        let mut pager = Pager::new(self.limit, self.chunk);
        while !pager.is_full()
            && let Some(record) = table.next_row()?
        {
            if self.totals != Some(Totals::Keep) && is_totals(&record) && table.is_done()? {
                if self.totals == Some(Totals::Skip) {
                    break;
                }
                let cause =
                    "this looks like a row of totals; pass `totals: skip` or `totals: keep`";
                return Err(at_line("ambiguous", table.lines.path(), record.line, cause));
            }
            match self.row(&record, &table.layout, &fields) {
                Ok(json) => pager.push(&json)?,
                Err(cause) => {
                    let failure = at_line("bad_row", table.lines.path(), record.line, &cause);
                    // Skipping an unclosed quote would skip all that follows it.
                    if !self.skip_bad_rows || record.flaw == Some(Flaw::Unclosed) {
                        return Err(failure);
                    }
                    host::log(Level::Warn, failure.message);
                }
            }
        }
        if table.is_done()? {
            return pager.finish(None);
        }
        let Table {
            lines,
            charset,
            layout,
        } = table;
        pager.finish(Some(Cursor {
            bookmark: lines.bookmark()?,
            charset,
            layout,
        }))
    }

    /// Works out the encoding and layout, and moves to the first row.
    fn detect(&self, mut lines: Lines) -> Result<Table> {
        let mut charset = Charset::new(&lines, self.encoding.as_deref())?;
        if let Some(Header::Line(header)) = self.header {
            skip_to_line(&mut lines, header.get() - 1)?;
            if lines.is_done() {
                return Err(at_line(
                    "bad_row",
                    lines.path(),
                    header.get(),
                    "`header` is past the end",
                ));
            }
        }
        let start = lines.position();
        let mut sample = Vec::new();
        while sample.len() < SAMPLE_LINES
            && lines.position().offset - start.offset < SAMPLE_BYTES
            && let Some(line) = charset.read(&mut lines)?
        {
            // Blank lines at the top tell nothing, however many there are.
            if !(sample.is_empty() && is_empty(&line.text)) {
                sample.push(line);
            }
        }
        let options = layout::Options {
            columns: &self.columns,
            types: &self.types,
            delimiter: self.delimiter.as_deref(),
            header: self.header,
            skip: self.skip,
            trim: self.trim,
            quotes: self.quotes,
        };
        let (layout, last_line) = layout::detect(lines.path(), &sample, &options)?;
        lines.rewind(start);
        skip_to_line(&mut lines, last_line)?;
        Ok(Table {
            lines,
            charset,
            layout,
        })
    }

    fn fields(&self, table: &Table) -> Result<Vec<Field>> {
        let names = Vec::from_iter(table.layout.columns.iter().map(|it| it.0.clone()));
        let unknown = self.types.keys().find(|name| !names.contains(name));
        if let Some(name) = unknown.filter(|_| !names.is_empty()) {
            let (path, name, names) = (table.lines.path(), shown(name), listed(&names));
            let message = format!("{path}: `types` names {name}, but the columns are {names}");
            return Err(Failure::new("missing_column", message));
        }
        let field = |(name, cell): &(String, usize)| Field {
            name: name.clone(),
            key: format!("{}:", json!(name)),
            cell: *cell,
            kind: self.types.get(name).copied().unwrap_or_default(),
        };
        Ok(table.layout.columns.iter().map(field).collect())
    }

    /// The record as a JSON object, or what is wrong with it.
    fn row(&self, record: &Record, layout: &Layout, fields: &[Field]) -> Result<Vec<u8>, String> {
        if let Some(cause) = self.shape_error(record, layout) {
            return Err(cause);
        }
        let has_semicolons = layout.dialect.delimiter == ';';
        let numbers = Numbers {
            decimal: self.decimal,
            has_semicolons,
        };
        let mut json = vec![b'{'];
        for (index, field) in fields.iter().enumerate() {
            if index > 0 {
                json.push(b',');
            }
            json.extend(field.key.as_bytes());
            let cell = record.cells.get(field.cell).map_or("", String::as_str);
            field
                .kind
                .write(cell, numbers, &mut json)
                .map_err(|cause| {
                    format!(
                        "{} in the column {} {cause}",
                        shown(cell),
                        shown(&field.name)
                    )
                })?;
        }
        json.push(b'}');
        Ok(json)
    }

    fn shape_error(&self, record: &Record, layout: &Layout) -> Option<String> {
        let (cells, width) = (record.cells.len(), layout.width);
        let quotes = "write a quote in a quoted cell as \"\", or pass `quotes: false`";
        Some(match record.flaw {
            Some(Flaw::Unclosed) => format!("a quote is never closed; {quotes}"),
            Some(Flaw::TextAfterQuote) => format!("text follows a closing quote; {quotes}"),
            None if cells == 1 && record.cells[0].trim() == "```" => {
                "it is a Markdown code fence; remove it".into()
            }
            None if record.extent() > width => format!(
                "it has {cells} cells, and the table {width}; quote a cell that holds {:?}, or \
                 pass `delimiter` or `header` if those were misread",
                layout.dialect.delimiter
            ),
            None if cells < width && !self.pad => format!(
                "it has {cells} of the table's {width} cells; pass `pad: true` to fill short \
                 rows, or `skip_bad_rows: true`"
            ),
            None => return None,
        })
    }
}

/// One key of a row.
struct Field {
    name: String,
    /// The name as JSON, with its colon.
    key: String,
    cell: usize,
    kind: Type,
}

/// Reads on until `count` lines of the file have been consumed.
fn skip_to_line(lines: &mut Lines, count: u64) -> Result<()> {
    while lines.position().line < count && lines.read()?.is_some() {}
    Ok(())
}

fn is_totals(record: &Record) -> bool {
    let mut cells = record.filled();
    let label = cells
        .next()
        .map_or("", |cell| cell.trim().trim_end_matches(':'));
    let labels = ["total", "totals", "grand total", "sum"];
    labels.iter().any(|it| it.eq_ignore_ascii_case(label))
        && record.filled().count() > 1
        && cells.all(|cell| looks_numeric(cell))
}

struct Table {
    lines: Lines,
    charset: Charset,
    layout: Layout,
}

impl Table {
    /// Passes over blank rows, and over the header where it comes again.
    fn next_row(&mut self) -> Result<Option<Record>> {
        let Self {
            lines,
            charset,
            layout,
        } = self;
        while let Some(record) = layout.dialect.read(&mut || charset.read(lines))? {
            let names = record.cells.iter().map(|cell| record::name(cell));
            // In one column, a value may well be the column's name.
            let is_header = layout.width > 1 && names.eq(&layout.header);
            if !record.is_blank && !is_header {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }

    fn is_done(&mut self) -> Result<bool> {
        let position = self.lines.position();
        let is_done = self.next_row()?.is_none();
        self.lines.rewind(position);
        Ok(is_done)
    }
}
