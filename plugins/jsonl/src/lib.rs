//! The standard `jsonl` plugin: JSON Lines, one value on each line.

use std::num::NonZeroU64;

use backstitch_sdk::host::Level;
use backstitch_sdk::prelude::*;
use file_transactions::Path;
use file_transactions::UTF8_BOM;
use file_transactions::append::{Appender, Batch};
use formats::json::Json;
use formats::page::{Page, Pager};
use formats::text::{Bookmark, Line, Lines, at_line, expect_appendable};
use serde::de::IgnoredAny;

plugin! { "read" => Read, "write" => Write }

/// Reads a JSON Lines file, as a map's `pages` source or all at once. Gives `{items, next}`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Read {
    /// A file in a granted folder, such as /data/events.jsonl.
    #[schemars(extend("x-address" = "path"))]
    path: String,
    /// Makes each item a list of this many rows, for batched writes.
    chunk: Option<NonZeroU64>,
    /// Log a line that is not JSON and go on, instead of failing.
    #[serde(default)]
    skip_bad_rows: bool,
    /// The `next` of the page before. A map supplies it.
    #[schemars(with = "Option<Value>")]
    cursor: Option<Bookmark>,
    /// The most items to give. A map supplies it.
    limit: Option<NonZeroU64>,
}

impl Step for Read {
    type Output = Page<Bookmark>;
    const READ_ONLY: bool = true;

    fn run(self, _: &Call) -> Result<Self::Output> {
        let mut lines = Lines::open(&self.path, self.cursor.as_ref())?;
        let mut pager = Pager::new(self.limit, self.chunk);
        while !pager.is_full()
            && let Some(line) = lines.read()?
        {
            match value(lines.path(), &line) {
                Ok("") => {}
                Ok(json) => pager.push(json.as_bytes())?,
                Err(failure) if self.skip_bad_rows => host::log(Level::Warn, failure.message),
                Err(failure) => return Err(failure),
            }
        }
        pager.finish((!lines.is_done()).then(|| lines.bookmark()).transpose()?)
    }
}

/// The line's JSON as it was written, so that no number is rounded. Empty for a blank line.
fn value<'a>(path: &str, line: &'a Line) -> Result<&'a str> {
    // Files that were joined end to end have a mark at the start of each part.
    let bytes = line.text.strip_prefix(UTF8_BOM).unwrap_or(&line.text);
    let Ok(text) = str::from_utf8(bytes).map(str::trim) else {
        let cause = "it is not UTF-8, as JSON must be; save the file as UTF-8";
        return Err(at_line("encoding", path, line.number, cause));
    };
    let error = match serde_json::from_str::<IgnoredAny>(text) {
        Err(error) if !text.is_empty() => error,
        _ => return Ok(text),
    };
    let cause = if text.starts_with('[') && error.is_eof() {
        "an array goes on past the end of the line; if the file is one JSON document, read it \
         with file/read and `format: json`"
            .into()
    } else if error.is_eof() {
        "the value goes on past the end of the line; JSON Lines has each whole value on one line, \
         so the file is cut off or indented"
            .into()
    } else if text.starts_with("```") {
        "it is a Markdown code fence; remove it".into()
    } else if text.starts_with(['/', '#']) {
        "JSON has no comments; remove it, or pass `skip_bad_rows: true`".into()
    } else {
        let what = error.to_string().replace(" line 1 column", " column");
        format!("it is not JSON: {what}; mend it, or pass `skip_bad_rows: true`")
    };
    Err(at_line("bad_row", path, line.number, &cause))
}

/// Adds rows to a JSON Lines file, making it if need be. Each row lands once, even across a crash
/// or beside other writers, and undo takes out just these rows.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Write {
    /// A file in a granted folder, such as /data/events.jsonl.
    #[schemars(extend("x-address" = "path"))]
    path: String,
    /// The values to add, one line each.
    rows: Option<Vec<Json>>,
    /// One value to add, in place of `rows`.
    #[serde(
        default,
        deserialize_with = "formats::args::present",
        skip_serializing_if = "Option::is_none"
    )]
    row: Option<Json>,
}

impl Appender for Write {
    fn path(&self) -> &str {
        &self.path
    }

    fn result(&self) -> Result<Value> {
        Ok(json!({"path": self.path, "rows": formats::args::rows(&self.rows, &self.row)?.len()}))
    }

    fn render(&self, path: &Path, head: &[u8]) -> Result<Batch> {
        let mut bytes = Vec::new();
        for row in formats::args::rows(&self.rows, &self.row)? {
            bytes.extend(row.get().as_bytes());
            bytes.push(b'\n');
        }
        expect_appendable(path, head, &bytes)?;
        let header_end = if head.starts_with(UTF8_BOM) {
            UTF8_BOM.len() as u64
        } else {
            0
        };
        Ok(Batch {
            header: Vec::new(),
            header_end,
            bytes,
            line_end: Some("\n"),
        })
    }
}

file_transactions::appending_step!(Write);
