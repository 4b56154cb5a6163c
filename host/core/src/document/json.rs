//! Files that say that they are JSON.
//!
//! YAML takes nearly any text, so it would read a typo in JSON as something else: `{"cents": 1,350}`
//! as two keys, or a comment as part of the next key.

use std::borrow::Cow;

use granit_parser::{Event, Parser, ScalarStyle, StructureStyle};
use serde::de::IgnoredAny;

use crate::diagnostic::Problem;
use crate::json::{Number, end_of_string};

/// What becomes of a `.json` file that is not JSON.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum JsonFiles {
    /// It is refused if it may be damaged JSON, and otherwise read as YAML, with a warning.
    #[default]
    Strict,
    /// It is read as YAML, with a warning. This is for files that nobody can edit any more.
    Lenient,
    /// Every file is YAML, as it was for the pins of the first version.
    AsYaml,
}

/// The text for the YAML reader, with every offset kept, and what is wrong with it as JSON.
pub(super) fn prepare<'a>(
    name: &str,
    text: &'a str,
    files: JsonFiles,
) -> (Cow<'a, str>, Option<Problem>) {
    let extension = name
        .rsplit('.')
        .next()
        .unwrap_or_default()
        .to_ascii_lowercase();
    let is_json = matches!(&*extension, "json" | "jsonc");
    if files == JsonFiles::AsYaml || matches!(&*extension, "yaml" | "yml") {
        return (text.into(), None);
    }
    let plain = without_extras(text);
    let error = match serde_json::from_str::<IgnoredAny>(&plain) {
        Err(error) if !plain.trim().is_empty() => error,
        _ => return (plain.into(), None),
    };
    let lines = plain
        .split_inclusive('\n')
        .take(error.line().saturating_sub(1));
    let at = lines.map(str::len).sum::<usize>() + error.column().saturating_sub(1);
    let why = error.to_string();
    let why = why.split(" at line ").next().unwrap_or_default();
    let problem = |message| Problem::new((at..at + 1).into(), message);
    let problem = if may_be_damaged(text, &plain) {
        let problem = problem(format!("this is not JSON: {why}"));
        Some(match is_json && files == JsonFiles::Strict {
            true => problem.help("correct it, or name the file `.yaml` if it is YAML"),
            false => problem
                .help("it is read as YAML, which may take it for something else")
                .warning(),
        })
    } else {
        let problem = problem("this is not JSON, so it is read as YAML".into());
        is_json.then(|| problem.help("name the file `.yaml`").warning())
    };
    (text.into(), problem)
}

/// `text` with spaces for comments and trailing commas, and U+FFFD for half of a surrogate pair.
fn without_extras(text: &str) -> String {
    let (mut plain, mut at) = (text.as_bytes().to_vec(), 0);
    // The last byte that is no space, and where a comma after a value stands.
    let (mut last, mut comma) = (b'[', None);
    while let Some(&byte) = plain.get(at) {
        let rest = &text.as_bytes()[at..];
        let comment = match rest {
            [b'/', b'/', ..] => Some(memchr::memchr2(b'\n', b'\r', rest).unwrap_or(rest.len())),
            [b'/', b'*', inside @ ..] => memchr::memmem::find(inside, b"*/").map(|end| end + 4),
            _ => None,
        };
        if let Some(length) = comment {
            let bytes = plain[at..at + length].iter_mut();
            bytes
                .filter(|it| !matches!(it, b'\n' | b'\r'))
                .for_each(|it| *it = b' ');
            at += length;
            continue;
        }
        if !byte.is_ascii_whitespace() {
            if let (Some(comma), b']' | b'}') = (comma, byte) {
                plain[comma] = b' ';
            }
            comma = (byte == b',' && !b"[{,:".contains(&last)).then_some(at);
            last = byte;
        }
        at = match byte {
            b'"' => end_of_string(text, at, |half| plain[half].copy_from_slice(br"\ufffd")),
            _ => at + 1,
        };
    }
    String::from_utf8(plain).expect("only whole characters were replaced")
}

/// Whether YAML would make sense of `text` in a way that a writer of JSON cannot have meant.
fn may_be_damaged(text: &str, plain: &str) -> bool {
    let mut start = plain.trim_start();
    while start.starts_with('#') {
        start = start.split_once('\n').unwrap_or_default().1.trim_start();
    }
    if !start.starts_with(['{', '[', '"']) {
        return false;
    }
    // Where the first key has no quotes, bare words are surely meant as YAML's.
    let has_quotes = start.trim_start_matches(['{', '[', ' ', '\t', '\r', '\n']);
    let has_quotes = !has_quotes.starts_with(|c: char| c.is_alphabetic() || "_$#".contains(c))
        || start.starts_with('[');
    // For each open list or map: whether a key comes next, if it is a map.
    let mut open: Vec<Option<bool>> = Vec::new();
    for event in Parser::new_from_str(text) {
        let Ok((event, span)) = event else {
            return has_quotes;
        };
        let written = span
            .byte_range()
            .and_then(|range| text.get(range))
            .unwrap_or_default();
        let is_key = open.last() == Some(&Some(true));
        if matches!(
            event,
            Event::Scalar { .. }
                | Event::Alias { .. }
                | Event::SequenceStart { .. }
                | Event::MappingStart { .. }
        ) && let Some(Some(is_key)) = open.last_mut()
        {
            *is_key = !*is_key;
        }
        match event {
            // Block style, whose first key is in quotes.
            Event::MappingStart {
                style: StructureStyle::Block,
                ..
            } if open.is_empty() => return false,
            Event::MappingStart { .. } => open.push(Some(true)),
            Event::SequenceStart { .. } => open.push(None),
            Event::MappingEnd { .. } | Event::SequenceEnd { .. } => _ = open.pop(),
            Event::Scalar {
                value,
                style: ScalarStyle::Plain { .. },
                ..
            } => {
                let is_literal =
                    matches!(&*value, "true" | "false" | "null") || Number::parse(&value).is_some();
                let is_word = value
                    .chars()
                    .all(|c| c.is_alphanumeric() || "_-$<".contains(c));
                let is_missing =
                    written.trim_matches([':', ',', '}', ' ']).is_empty() || value.is_empty();
                let is_odd = if is_key { !is_word } else { !is_literal };
                if is_missing
                    || value.starts_with("//")
                    || value.starts_with("/*")
                    || (has_quotes && is_odd)
                {
                    return true;
                }
            }
            Event::Scalar { .. } if has_quotes && written.trim_end().contains('\n') => return true,
            _ => {}
        }
    }
    false
}
