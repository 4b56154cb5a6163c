//! Reading the values that the command line names: inputs, a context, a payload.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use backstitch_core::Json;
use backstitch_core::document::Document;
use serde_json::{Map, Value};

/// Ends the reading of a pipe that never does.
const MAX_FILE_BYTES: u64 = 1 << 30;

/// A YAML or JSON file, or standard input for `-`.
pub fn read_file(path: &Path) -> Result<Value> {
    Ok(read_document(path)?.value().into())
}

pub fn read_document(path: &Path) -> Result<Document> {
    let (name, reader): (_, io::Result<Box<dyn Read>>) = match path.to_str() {
        Some("-") => ("standard input".into(), Ok(Box::new(io::stdin()))),
        _ => (
            path.display().to_string(),
            File::open(path).map(|file| Box::new(file) as _),
        ),
    };
    let mut bytes = Vec::new();
    reader
        .and_then(|reader| reader.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {name}"))?;
    Ok(Document::parse(&name, &bytes)?)
}

/// `JSON` or `@FILE`, as the value of `flag`.
pub fn read_json(flag: &str, text: &str) -> Result<Value> {
    if let Some(path) = text.strip_prefix('@') {
        return read_file(Path::new(path));
    }
    let cure =
        format!(r#"quote it for the shell, as in {flag} '{{"key": "text"}}', or write @FILE"#);
    Json::parse(text)
        .map(|value| (&value).into())
        .map_err(|why| anyhow!("{flag} is not JSON: {why}; {cure}"))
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
