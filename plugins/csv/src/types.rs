//! Turns cells into the types that a workflow asks for.

use backstitch_sdk::prelude::*;
use serde::de::IgnoredAny;

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Type {
    #[default]
    String,
    Integer,
    Number,
    Boolean,
    Json,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
pub enum Decimal {
    #[serde(rename = ".")]
    Point,
    #[serde(rename = ",")]
    Comma,
}

/// How a file writes numbers.
#[derive(Clone, Copy)]
pub struct Numbers {
    pub decimal: Option<Decimal>,
    /// Spreadsheets use `;` between cells where `1.234` is over a thousand.
    pub has_semicolons: bool,
}

/// Whether a person would take this for a number, in any locale.
pub fn looks_numeric(cell: &str) -> bool {
    let cell = cell.trim().trim_start_matches(['-', '+']);
    cell.contains(|it: char| it.is_ascii_digit())
        && cell
            .chars()
            .all(|it| it.is_ascii_digit() || ".,".contains(it) || is_spacer(it))
}

fn is_spacer(it: char) -> bool {
    matches!(it, ' ' | '\u{A0}' | '\u{202F}' | '\'' | '’')
}

impl Type {
    /// Adds the cell to `json`. The error completes "the cell …".
    pub fn write(
        self,
        cell: &str,
        numbers: Numbers,
        json: &mut Vec<u8>,
    ) -> Result<(), &'static str> {
        let text = cell.trim();
        let written = match self {
            Self::String => serde_json::to_writer(json, cell),
            _ if text.is_empty() => serde_json::to_writer(json, &()),
            Self::Boolean => match &*text.to_ascii_lowercase() {
                "true" | "yes" | "y" | "1" => serde_json::to_writer(json, &true),
                "false" | "no" | "n" | "0" => serde_json::to_writer(json, &false),
                _ => return Err("is not true, false, yes, no, 1 or 0"),
            },
            Self::Json => serde_json::from_str(text).map(|IgnoredAny| json.extend(text.as_bytes())),
            Self::Integer | Self::Number => {
                serde_json::to_writer(json, &number(&numbers.plain(text)?, self == Self::Integer)?)
            }
        };
        written.or(Err("is not JSON"))
    }
}

fn number(text: &str, is_integer: bool) -> Result<serde_json::Number, &'static str> {
    // Spreadsheets and pandas write whole numbers as `3.0`.
    let whole = match text.split_once('.') {
        Some((whole, zeros)) if is_integer && zeros.bytes().all(|it| it == b'0') => whole,
        _ => text,
    };
    if let Ok(integer) = whole.parse::<i64>() {
        Ok(integer.into())
    } else if let Ok(integer) = whole.parse::<u64>() {
        Ok(integer.into())
    } else if is_integer {
        Err("is not an integer of at most 64 bits")
    } else {
        text.parse()
            .ok()
            .and_then(serde_json::Number::from_f64)
            .ok_or("is not a number")
    }
}

impl Numbers {
    /// The number with a decimal point, and nothing between its thousands.
    fn plain(self, text: &str) -> Result<String, &'static str> {
        let (point, grouper) = match self.decimal {
            Some(Decimal::Comma) => (',', '.'),
            _ => ('.', ','),
        };
        let (whole, fraction) = text.split_at(text.find(point).unwrap_or(text.len()));
        let is_mark = |it| it == grouper || is_spacer(it);
        if self.decimal.is_none() && looks_numeric(text) {
            let digits = whole.trim_start_matches(['-', '+']);
            let could_group = fraction.len() == 4 && digits.len() <= 3 && !digits.starts_with('0');
            if text.contains(is_mark)
                || text.matches('.').count() > 1
                || (self.has_semicolons && could_group)
            {
                return Err(
                    "reads differently by country; pass `decimal: \".\"` or `decimal: \",\"`",
                );
            }
        }
        if looks_numeric(text) && !whole.split(is_mark).skip(1).all(|group| group.len() == 3) {
            return Err("does not fit the `decimal` that was given");
        }
        if !looks_numeric(whole) {
            return Ok(text.replacen(point, ".", 1));
        }
        Ok(whole.replace(is_mark, "") + &fraction.replacen(point, ".", 1))
    }
}
