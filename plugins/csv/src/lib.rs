//! The standard `csv` plugin.

mod charset;
mod layout;
mod read;
mod record;
mod types;
mod write;

use backstitch_sdk::{Failure, Result};

backstitch_sdk::plugin! { "read" => read::Read, "write" => write::Write }

/// The delimiters that are recognised without being named.
const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];

/// Reads the `delimiter` argument.
fn delimiter(text: Option<&str>) -> Result<Option<char>> {
    let parse = |text: &str| match (text, text.parse()) {
        ("tab" | "\\t", _) => Ok('\t'),
        (_, Ok(it)) if !matches!(it, '"' | '\r' | '\n') => Ok(it),
        _ => Err(Failure::invalid_arguments(format!(
            "`delimiter` must be `tab` or one character, not a quote or line end; it is {text:?}"
        ))),
    };
    text.map(parse).transpose()
}

/// Users' text, made safe and short enough for a message.
fn shown(text: &str) -> String {
    let start: String = text.chars().take(40).collect();
    let more = if start.len() < text.len() { "…" } else { "" };
    format!("{start:?}{more}")
}

fn listed(names: &[String]) -> String {
    Vec::from_iter(names.iter().map(|name| shown(name))).join(", ")
}
