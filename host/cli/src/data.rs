//! Reading the values that the command line names: inputs, a context, a payload.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use backstitch_core::Json;
use backstitch_core::document::Document;
use serde_json::{Map, Value};

use crate::output::print_warnings;

/// A file may have several values, and spaces around them, so it may be larger than `--max-value`.
const VALUES_IN_A_FILE: u64 = 4;
const DEFAULT_FILE_BYTES: u64 = 256 << 20;
const MAX_FILE_BYTES: u64 = 1 << 30;

/// A YAML or JSON file, or standard input for `-`.
pub fn read_file(path: &Path, max_value: Option<u64>) -> Result<Value> {
    let limit = max_value.unwrap_or(0).saturating_mul(VALUES_IN_A_FILE);
    let limit = limit.clamp(DEFAULT_FILE_BYTES, MAX_FILE_BYTES);
    Ok(read_within(path, limit)?.value().to_exact_value())
}

pub fn read_document(path: &Path) -> Result<Document> {
    read_within(path, MAX_FILE_BYTES)
}

fn read_within(path: &Path, limit: u64) -> Result<Document> {
    let is_stdin = path.to_str() == Some("-");
    let name = match is_stdin {
        true => "standard input".into(),
        false => path.display().to_string(),
    };
    // A pipe has no length, and may never end.
    let read = || -> io::Result<Option<Vec<u8>>> {
        let reader: Box<dyn Read> = match is_stdin {
            true => Box::new(io::stdin()),
            false if path.metadata()?.len() > limit => return Ok(None),
            false => Box::new(File::open(path)?),
        };
        let mut bytes = Vec::new();
        reader.take(limit + 1).read_to_end(&mut bytes)?;
        Ok((bytes.len() as u64 <= limit).then_some(bytes))
    };
    let Some(bytes) = read().with_context(|| format!("cannot read {name}"))? else {
        bail!(
            "{name} is larger than {}MiB; have a step read the bulky data from a file, such as `jsonl/read` as a map's `pages`",
            limit >> 20
        );
    };
    let document = Document::parse(&name, &bytes)?;
    print_warnings(document.warnings());
    Ok(document)
}

/// `JSON` or `@FILE`, as the value of `flag`.
pub fn read_json(flag: &str, text: &str) -> Result<Value> {
    if let Some(path) = text.strip_prefix('@') {
        return Ok(read_document(Path::new(path))?.value().to_exact_value());
    }
    let remedy =
        format!(r#"quote it for the shell, as in {flag} '{{"key": "text"}}', or write @FILE"#);
    Json::parse(text)
        .map(|value| value.to_exact_value())
        .map_err(|why| anyhow!("{flag} is not JSON: {why}; {remedy}"))
}

/// An empty file counts as an empty map.
pub fn as_map(flag: &str, value: Value) -> Result<Map<String, Value>> {
    match value {
        Value::Object(map) => Ok(map),
        Value::Null => Ok(Map::new()),
        other => bail!(
            "{flag} must be a map of names to values, not {}",
            Json::from(&other).kind()
        ),
    }
}

/// `NAME=VALUE`. The value may be sensitive, so it is never quoted.
pub fn split_input(text: &str) -> Result<(&str, &str)> {
    text.split_once('=')
        .filter(|(name, _)| !name.is_empty())
        .context("an input is written `-i NAME=VALUE`, with no space around the `=`")
}
