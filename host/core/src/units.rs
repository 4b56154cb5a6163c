//! Durations and sizes, as workflows and flags write them.

use std::time::Duration;

use crate::Json;
use crate::diagnostic::quoted;

const SECOND: u128 = 1_000_000_000;

/// Each unit of time, in nanoseconds.
const TIME_UNITS: [(&str, u128); 5] = [
    ("ms", SECOND / 1000),
    ("s", SECOND),
    ("m", 60 * SECOND),
    ("h", 3600 * SECOND),
    ("d", 86_400 * SECOND),
];

/// A hundred years, so that a duration added to the present is always a date.
pub(crate) const MAX_SECONDS: u64 = 36_500 * 86_400;

/// What [`parse_duration`] reads, as a regular expression.
pub(crate) const DURATION_PATTERN: &str =
    r"^ *([0-9]+(\.[0-9]+)? *|([0-9]+(\.[0-9]+)? *(ms|s|m|h|d) *)+)$";

const SIZE_UNITS: [(&str, u128); 10] = [
    ("", 1),
    ("B", 1),
    ("kB", 1_000),
    ("MB", 1_000_000),
    ("GB", 1_000_000_000),
    ("TB", 1_000_000_000_000),
    ("KiB", 1 << 10),
    ("MiB", 1 << 20),
    ("GiB", 1 << 30),
    ("TiB", 1 << 40),
];

/// Reads `250ms`, `10s`, `5m`, `1h30m` or `2d`. A bare number is seconds.
///
/// ```
/// # use backstitch_core::units::parse_duration;
/// assert_eq!(parse_duration("1h30m").unwrap().as_secs(), 5400);
/// assert_eq!(parse_duration("0.25").unwrap().as_millis(), 250);
/// ```
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let nanoseconds = nanoseconds(text.trim_matches(' ')).ok_or_else(|| not_a_duration(text))?;
    if nanoseconds > u128::from(MAX_SECONDS) * SECOND {
        return Err(format!("{} is longer than 100 years", quoted(text)));
    }
    Ok(Duration::from_nanos_u128(nanoseconds))
}

/// A duration as workflows write it: `250ms`, `1h30m`, or a number of seconds.
pub fn duration_of(value: &Json) -> Result<Duration, String> {
    match value.untagged() {
        Json::String(text) => parse_duration(text),
        // A float displays without an exponent, which `Number` does not promise.
        Json::Number(seconds) => parse_duration(&seconds.to_f64().to_string()),
        other => Err(format!(
            "a duration such as `10s` is needed, not {}",
            other.kind()
        )),
    }
}

/// What [`parse_duration`] reads back as exactly `duration`: `1h30m`.
pub fn format_duration(duration: Duration) -> String {
    let mut rest = duration.as_nanos();
    let mut text = String::new();
    for (unit, scale) in TIME_UNITS.into_iter().rev() {
        let whole = rest / scale;
        rest %= scale;
        if unit == "ms" && rest > 0 {
            text += &format!("{whole}.{}ms", format!("{rest:06}").trim_end_matches('0'));
        } else if whole > 0 {
            text += &format!("{whole}{unit}");
        }
    }
    if text.is_empty() { "0s".into() } else { text }
}

fn not_a_duration(text: &str) -> String {
    format!(
        "{} is not a duration such as `250ms`, `10s`, `1h30m` or `2d`",
        quoted(text)
    )
}

fn nanoseconds(text: &str) -> Option<u128> {
    let (mut rest, mut total) = (text, 0u128);
    loop {
        let (number, unit, after) = split_quantity(rest);
        let scale = match TIME_UNITS.iter().find(|(name, _)| *name == unit) {
            Some((_, scale)) => *scale,
            None if number == text => SECOND,
            None => return None,
        };
        total = total.saturating_add(scaled(number, scale)?);
        rest = after;
        if rest.is_empty() {
            return Some(total);
        }
    }
}

/// Reads `64MiB`, `10MB` or `1.5GiB`. A bare number is bytes.
///
/// ```
/// # use backstitch_core::units::parse_size;
/// assert_eq!(parse_size("64MiB"), Ok(64 << 20));
/// assert_eq!(parse_size("10MB"), Ok(10_000_000));
/// ```
pub fn parse_size(text: &str) -> Result<u64, String> {
    let (number, unit, rest) = split_quantity(text.trim());
    let bytes = SIZE_UNITS
        .iter()
        .find(|(name, _)| rest.is_empty() && name.eq_ignore_ascii_case(unit))
        .and_then(|(_, scale)| scaled(number, *scale))
        .ok_or_else(|| format!("{} is not a size such as `64MiB` or `10MB`", quoted(text)))?;
    u64::try_from(bytes).map_err(|_| format!("{} is too large a size", quoted(text)))
}

/// The number at the start of `text`, the letters after it, and the rest.
fn split_quantity(text: &str) -> (&str, &str, &str) {
    fn take(text: &str, wanted: fn(char) -> bool) -> (&str, &str) {
        let (taken, rest) = text.split_at(text.find(|c| !wanted(c)).unwrap_or(text.len()));
        (taken, rest.trim_start_matches(' '))
    }
    let (number, rest) = take(text, |c| c.is_ascii_digit() || c == '.');
    let (unit, rest) = take(rest, |c| c.is_ascii_alphabetic());
    (number, unit, rest)
}

/// A decimal `number` times `scale`, rounded down. Integers keep `0.1s` exact.
fn scaled(number: &str, scale: u128) -> Option<u128> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, "0"));
    if whole.is_empty() || fraction.is_empty() || fraction.contains('.') {
        return None;
    }
    let part = |digit: u8| u128::from(digit - b'0') * scale;
    let whole = whole.bytes().fold(0u128, |sum, digit| {
        sum.saturating_mul(10).saturating_add(part(digit))
    });
    let fraction = fraction
        .bytes()
        .rfold(0, |sum, digit| (sum + part(digit)) / 10);
    Some(whole.saturating_add(fraction))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_exact() {
        let cases = [
            ("250ms", 250),
            ("0.1s", 100),
            ("5m", 300_000),
            ("1h30m", 5_400_000),
            (" 1 h 30 m ", 5_400_000),
            ("1.5d", 129_600_000),
            ("7", 7000),
            ("0", 0),
        ];
        for (text, milliseconds) in cases {
            assert_eq!(
                parse_duration(text),
                Ok(Duration::from_millis(milliseconds)),
                "{text}"
            );
        }
        let tiny = Json::parse("1e-7").unwrap();
        assert_eq!(duration_of(&tiny), Ok(Duration::from_nanos(100)));
    }

    #[test]
    fn a_formatted_duration_reads_back() {
        for text in ["0s", "250ms", "1h30m", "2d1s", "0.000001ms", "1s1.5ms"] {
            assert_eq!(format_duration(parse_duration(text).unwrap()), text);
        }
    }

    #[test]
    fn what_is_not_a_duration_is_refused() {
        for text in [
            "", "s", "-1s", "1h30", "1 2", "1.s", ".5s", "1.2.3s", "5M", "1w", "1é",
        ] {
            assert!(
                parse_duration(text).unwrap_err().contains("not a duration"),
                "{text}"
            );
        }
        for text in ["36501d", &"9".repeat(60)] {
            assert!(parse_duration(text).unwrap_err().contains("100 years"));
        }
        assert!(duration_of(&Json::parse("-1").unwrap()).is_err());
        assert!(duration_of(&Json::Null).is_err());
    }

    #[test]
    fn sizes_tell_binary_units_from_decimal_ones() {
        assert_eq!(parse_size("1.5 KiB"), Ok(1536));
        assert_eq!(parse_size("2kb"), Ok(2000));
        assert_eq!(parse_size("17"), Ok(17));
        for text in ["", "MiB", "64M", "-1", "1MiB1", "99999999TiB"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
