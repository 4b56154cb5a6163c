//! What may stand between cells.

use backstitch_sdk::{Failure, Result};

/// The delimiters that are recognised without being named.
pub const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];

/// Reads the `delimiter` argument.
pub fn named(text: Option<&str>) -> Result<Option<char>> {
    let parse = |text: &str| match (text, text.parse()) {
        ("tab" | "\\t", _) => Ok('\t'),
        (_, Ok(it)) if !matches!(it, '"' | '\r' | '\n') => Ok(it),
        _ => Err(Failure::invalid_arguments(format!(
            "`delimiter` must be `tab` or one character, not a quote or line end; it is {text:?}"
        ))),
    };
    text.map(parse).transpose()
}
