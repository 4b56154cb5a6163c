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
                json.extend(number(&numbers.plain(text)?, self == Self::Integer)?.as_bytes());
                Ok(())
            }
        };
        written.or(Err("is not JSON"))
    }
}

/// The number as JSON, with every digit.
fn number(text: &str, is_integer: bool) -> Result<String, &'static str> {
    let refusal = if is_integer {
        "is not an integer"
    } else {
        "is not a number"
    };
    let has_digits = text.contains(|it: char| it.is_ascii_digit());
    let double: f64 = text.parse().ok().filter(|_| has_digits).ok_or(refusal)?;
    let (mantissa, exponent) = text.split_at(text.find(['e', 'E']).unwrap_or(text.len()));
    let digits = mantissa
        .trim_start_matches(['-', '+'])
        .trim_start_matches('0');
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let significant = [whole, fraction].concat().trim_matches('0').len();
    let sign = if significant > 0 && text.starts_with('-') {
        "-"
    } else {
        ""
    };
    let whole = if whole.is_empty() { "0" } else { whole };
    // Spreadsheets and pandas write whole numbers as `3.0`.
    let is_whole = !digits.contains('.') || (is_integer && fraction.bytes().all(|it| it == b'0'));
    if is_whole && exponent.is_empty() {
        Ok([sign, whole].concat())
    } else if is_integer {
        Err(refusal)
    } else if significant == 0 || (significant <= f64::DIGITS as usize && double.is_normal()) {
        Ok(json!(double).to_string())
    } else {
        let point = if fraction.is_empty() { "" } else { "." };
        Ok([sign, whole, point, fraction, exponent].concat())
    }
}

/// Whether the marks in a number's whole part stand between thousands. No country writes 125 as
/// `0.125`, or a million as `1000.000`.
fn is_grouped(whole: &str, grouper: char) -> bool {
    let digits = whole.trim_start_matches(['-', '+']).trim_start();
    let mut groups = digits.split(|it| it == grouper || is_spacer(it));
    let first = groups.next().unwrap_or_default();
    first == digits
        || (matches!(first.as_bytes(), [b'1'..=b'9', rest @ ..] if rest.len() < 3)
            && groups.all(|group| group.len() == 3)
            && !(digits.contains(grouper) && digits.contains(is_spacer)))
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
        if looks_numeric(whole) && !is_grouped(whole, grouper) {
            return Err(
                "does not fit the `decimal` that was given; mend it, or pass the other mark",
            );
        }
        if !looks_numeric(whole) {
            return Ok(text.replacen(point, ".", 1));
        }
        Ok(whole.replace(is_mark, "") + &fraction.replacen(point, ".", 1))
    }
}
