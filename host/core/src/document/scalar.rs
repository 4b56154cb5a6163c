//! What a scalar means under the core schema of YAML 1.2.

use granit_parser::Tag;

use crate::Json;
use crate::diagnostic::quoted;
use crate::json::Number;

/// The value of a scalar. The error says why JSON has no such value.
pub(super) fn resolve(text: &str, plain: bool, tag: Option<&Tag>) -> Result<Json, String> {
    let Some(tag) = tag else {
        return if plain {
            untagged(text)
        } else {
            Ok(text.into())
        };
    };
    let suffix = tag.core_suffix();
    if suffix == Some("str") || tag.original() == "!" {
        return Ok(text.into());
    }
    match (suffix, untagged(text)?) {
        (Some("null"), value @ Json::Null)
        | (Some("bool"), value @ Json::Bool(_))
        | (Some("int" | "float"), value @ Json::Number(_)) => Ok(value),
        _ => Err(unsupported(tag)),
    }
}

pub(super) fn unsupported(tag: &Tag) -> String {
    format!("the tag {} cannot be used here", quoted(&tag.original()))
}

fn untagged(text: &str) -> Result<Json, String> {
    Ok(match text {
        "" | "~" | "null" | "Null" | "NULL" => Json::Null,
        "true" | "True" | "TRUE" => true.into(),
        "false" | "False" | "FALSE" => false.into(),
        _ => number(text)?.map_or_else(|| text.into(), Json::Number),
    })
}

fn number(text: &str) -> Result<Option<Number>, String> {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    if !unsigned.starts_with(|c: char| c.is_ascii_digit() || c == '.') {
        return Ok(None);
    }
    let (digits, radix) = match (text.strip_prefix("0x"), text.strip_prefix("0o")) {
        (Some(digits), _) => (digits, 16),
        (_, Some(digits)) => (digits, 8),
        _ => (unsigned, 10),
    };
    if radix != 10 && !digits.is_empty() && digits.chars().all(|c| c.is_digit(radix)) {
        let whole = u64::from_str_radix(digits, radix);
        let too_large = |_| format!("{} does not fit in 64 bits", quoted(text));
        return whole.map(|it| Some(it.into())).map_err(too_large);
    }
    if matches!(
        unsigned,
        ".inf" | ".Inf" | ".INF" | ".nan" | ".NaN" | ".NAN"
    ) {
        return Err(format!("{} is not a finite number", quoted(text)));
    }
    // After a digit or a point, Rust's grammar of floats is YAML's.
    Ok(text
        .parse::<f64>()
        .ok()
        .and_then(|_| Number::parse(&as_json(text))))
}

/// A decimal number of YAML as JSON writes it: `+007.` is `7.0`.
fn as_json(text: &str) -> String {
    let unsigned = text.trim_start_matches(['+', '-']);
    let (mantissa, exponent) =
        unsigned.split_at(unsigned.find(['e', 'E']).unwrap_or(unsigned.len()));
    let digits = mantissa.trim_start_matches('0');
    let sign = if text.starts_with('-') && !(digits.is_empty() && exponent.is_empty()) {
        "-"
    } else {
        ""
    };
    let before = if digits.is_empty() || digits.starts_with('.') {
        "0"
    } else {
        ""
    };
    let after = if digits.ends_with('.') { "0" } else { "" };
    [sign, before, digits, after, exponent].concat()
}
