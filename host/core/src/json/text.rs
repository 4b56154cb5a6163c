//! Reads JSON text with `serde_json`, which by itself rounds long numbers and refuses half of a
//! surrogate pair.
//!
//! Its `arbitrary_precision` would change how an embedder's own types parse. So a long number goes
//! through it, and through any [`serde_json::Value`], as a **stand-in**: a string that starts with
//! a token which no data can guess. [`Json`](super::Json) turns that back into the number.

use std::borrow::Cow;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::LazyLock;

use serde::de::DeserializeOwned;

use super::Number;

/// A number with fewer characters, and an exponent of two digits at most, is never long.
const SHORTEST_LONG: usize = 16;

static TOKEN: LazyLock<String> = LazyLock::new(|| {
    let random = |part| RandomState::new().hash_one(part);
    format!("#{:016x}{:016x}#", random(0), random(1))
});

pub(super) fn stand_in(long: &str) -> String {
    [&TOKEN, long].concat()
}

/// The number that `text` stands in for, if any.
pub(super) fn stood_for(text: &str) -> Option<Number> {
    Number::parse(text.strip_prefix(&**TOKEN)?)
}

/// Like [`serde_json::from_str`], for a type that holds values.
pub fn from_str<T: DeserializeOwned>(text: &str) -> serde_json::Result<T> {
    serde_json::from_str(&prepare(text))
}

/// `text` with a stand-in for each long number, and U+FFFD for each half of a surrogate pair.
pub fn prepare(text: &str) -> Cow<'_, str> {
    let (mut edited, mut copied) = (String::new(), 0);
    let mut replace = |range: Range<usize>, with: &str| {
        edited.extend([&text[copied..range.start], with]);
        copied = range.end;
    };
    let (bytes, mut at) = (text.as_bytes(), 0);
    while let Some(byte) = bytes.get(at) {
        at = match byte {
            b'"' => end_of_string(text, at, |half| replace(half, r"\ufffd")),
            b'-' | b'0'..=b'9' => {
                let is_part =
                    |byte: &&u8| matches!(byte, b'0'..=b'9' | b'-' | b'+' | b'.' | b'e' | b'E');
                let end = at + bytes[at..].iter().take_while(is_part).count();
                // As a string, it would pass for a key.
                if is_long(&text[at..end]) && !text[end..].trim_start().starts_with(':') {
                    replace(at..end, &format!("\"{}\"", stand_in(&text[at..end])));
                }
                end
            }
            _ => at + 1,
        };
    }
    match copied {
        0 => Cow::Borrowed(text),
        _ => Cow::Owned(edited + &text[copied..]),
    }
}

fn is_long(literal: &str) -> bool {
    let exponent = literal.bytes().position(|byte| matches!(byte, b'e' | b'E'));
    let may_be = match exponent {
        Some(at) => literal.len() >= SHORTEST_LONG || literal.len() - at > 3,
        None => literal.len() >= SHORTEST_LONG && literal.parse::<i64>().is_err(),
    };
    may_be && Number::parse(literal).is_some_and(|number| number.as_long().is_some())
}

/// Where the string that opens at `start` ends. `on_half` gets each escape of a lone surrogate.
pub(crate) fn end_of_string(
    text: &str,
    start: usize,
    mut on_half: impl FnMut(Range<usize>),
) -> usize {
    const ESCAPE: usize = r"\u0000".len();
    let unit = |at: usize| {
        let digits = text.get(at..at + ESCAPE)?.strip_prefix(r"\u")?;
        u16::from_str_radix(digits, 16).ok()
    };
    let mut at = start + 1;
    while let Some(found) =
        (text.as_bytes().get(at..)).and_then(|rest| memchr::memchr2(b'"', b'\\', rest))
    {
        at += found;
        if text.as_bytes()[at] == b'"' {
            return at + 1;
        }
        at += match (unit(at), unit(at + ESCAPE)) {
            (Some(0xd800..=0xdbff), Some(0xdc00..=0xdfff)) => 2 * ESCAPE,
            (Some(0xd800..=0xdfff), _) => {
                on_half(at..at + ESCAPE);
                ESCAPE
            }
            _ => 2,
        };
    }
    text.len()
}

#[cfg(test)]
mod tests {
    use crate::Json;

    #[test]
    fn half_of_a_pair_becomes_the_replacement_character() {
        let read = Json::parse(r#"{"\udc00": ["a\ud83d", "\ud83d\ude00\ud83d\n", "\\ud83d"]}"#);
        assert_eq!(read.unwrap().to_json(), r#"{"�":["a�","😀�\n","\\ud83d"]}"#);
    }

    #[test]
    fn what_is_not_json_stays_so() {
        for text in [
            "{123456789012345678901234: 1}",
            "[0123456789012345678901234]",
            "123456789012345678901234 1",
            "\"\\",
            "\"\\é",
        ] {
            assert!(Json::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn any_number_and_any_text_survive() {
        let mut random = fastrand::Rng::with_seed(17);
        let mut digits = |most| {
            let first = random.char('1'..='9');
            let rest: String = (0..random.usize(..most))
                .map(|_| random.digit(10))
                .collect();
            format!("{first}{rest}{}", random.char('1'..='9'))
        };
        for _ in 0..2000 {
            let (whole, fraction) = (digits(30), digits(30));
            // A double of 17 digits or more is written with an exponent.
            let fractional = format!("-{:.14}.{fraction}", whole);
            let text = format!(r#"[{whole},{fractional},"{whole} \"{fraction}"]"#);
            let value = Json::parse(&text).unwrap();
            assert_eq!(value.to_json(), text);
            assert_eq!(Json::from(&value.to_exact_value()), value);
            assert_eq!(Json::of(&value), value);
        }
    }
}
