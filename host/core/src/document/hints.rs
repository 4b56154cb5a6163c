//! Explains the mistakes that people make in YAML, where the parser could only name a symptom.

use granit_parser::{ErrorKind, ScanError};

use super::Span;
use crate::diagnostic::Problem;
use crate::expression::{CURLY_QUOTES, OPEN, Piece, split};

/// The text between curly quotes, if an unquoted scalar was meant to be a quoted one.
pub(super) fn inside_curly_quotes(scalar: &str) -> Option<&str> {
    let rest = scalar.strip_prefix(CURLY_QUOTES)?;
    let unclosed = !rest.contains(CURLY_QUOTES);
    rest.strip_suffix(CURLY_QUOTES).or(unclosed.then_some(rest))
}

pub(super) fn curly_quotes(span: Span) -> Problem {
    Problem::new(span, "curly quotes do not quote")
        .help("use straight ones (\" or '); to keep these as text, put straight ones around them")
}

/// A list or a map where a key should be, which is how YAML reads an unquoted `{{ x }}`.
pub(super) fn complex_key(text: &str, at: usize) -> Problem {
    if text[..at].ends_with("${") {
        return unquoted_expression(text, at - "${".len(), true);
    }
    if text[..at].ends_with('{') && text[at..].starts_with('{') {
        return Problem::new(braces_from(text, at - 1), "this `{{ }}` lacks its `$`")
            .help("an expression is written `${{ … }}`");
    }
    Problem::new((at..at + 1).into(), "a key must be a string")
}

/// `in_flow` tells whether the parser stopped inside `{ }` or `[ ]`.
pub(super) fn syntax(text: &str, error: &ScanError, in_flow: bool) -> Problem {
    let at = text.floor_char_boundary(error.marker().byte_offset().unwrap_or(text.len()));
    let start = text[..at].rfind('\n').map_or(0, |end| end + 1);
    let line = text[start..].lines().next().unwrap_or_default();
    let kind = error.kind();

    // For a tab after a string, the parser points at the string.
    let lines = if matches!(kind, ErrorKind::TabInPlainScalar) {
        usize::MAX
    } else {
        1
    };
    if let Some(tab) = tab_in_indentation(&text[start..], lines).filter(|_| !in_flow) {
        return Problem::new(
            (start + tab..start + tab + 1).into(),
            "this line is indented with a tab",
        )
        .help("indent with spaces; YAML does not allow tabs there");
    }
    if let Some((offset, quote)) = line.match_indices(CURLY_QUOTES).next() {
        return curly_quotes((start + offset..start + offset + quote.len()).into());
    }
    if let Some(offset) = first_unquoted_expression(line) {
        let in_flow = in_flow || line[..offset].contains(['{', '[']);
        if in_flow || line[offset..].contains(": ") {
            return unquoted_expression(text, start + offset, in_flow);
        }
    }
    let help = match kind {
        ErrorKind::UnknownAnchor => {
            Some("define it earlier with `&name`, or quote a string that starts with `*`")
        }
        ErrorKind::MappingValueNotAllowed => {
            Some("check this line's indentation, and quote any string that holds `: `")
        }
        ErrorKind::ExpectedBlockMappingKey
        | ErrorKind::ExpectedBlockSequenceEntry
        | ErrorKind::InvalidIndentation => {
            Some("line this up with the entries it belongs with, and check the quotes before it")
        }
        ErrorKind::SimpleKeyExpected => Some("a key needs a colon and a space after it"),
        ErrorKind::UnknownQuotedScalarEscape => {
            Some("write `\\\\` for a backslash, or use single quotes")
        }
        ErrorKind::UnexpectedCharacter { .. } => Some("put the string in quotes"),
        _ => None,
    };
    Problem::new((at..at).into(), format!("invalid YAML: {}", error.info()))
        .maybe_help(help.map(str::to_owned))
}

/// Where the first tab stands that indents one of the first `lines` lines.
fn tab_in_indentation(text: &str, lines: usize) -> Option<usize> {
    let mut end = 0;
    text.split_inclusive('\n').take(lines).find_map(|line| {
        end += line.len();
        let rest = line.trim_start_matches(' ');
        (rest.starts_with('\t') && !rest.trim().is_empty()).then_some(end - rest.len())
    })
}

fn first_unquoted_expression(line: &str) -> Option<usize> {
    let mut quote = None;
    for (at, character) in line.char_indices() {
        match (quote, character) {
            (None, '"' | '\'') => quote = Some(character),
            (Some(open), _) if open == character => quote = None,
            (None, '$') if line[at..].starts_with("${{") => return Some(at),
            _ => {}
        }
    }
    None
}

fn unquoted_expression(text: &str, at: usize, in_flow: bool) -> Problem {
    let message = if in_flow {
        "inside `{ }` or `[ ]`, a string with `${{ }}` needs quotes"
    } else {
        "a string that holds `: ` needs quotes"
    };
    Problem::new(braces_from(text, at), message)
        .help("put the whole string in quotes: \"${{ … }}\"")
}

/// From `start` to the next `}}`.
fn braces_from(text: &str, start: usize) -> Span {
    let length = text[start..].find("}}").map_or(0, |end| end + "}}".len());
    (start..start + length).into()
}

/// Warns of a block scalar that is one expression and a line break, which makes text of any value.
pub(super) fn expression_made_text(text: &str, span: Span) -> Option<Problem> {
    let pieces = split(Some(text.trim()).filter(|it| *it != text && it.starts_with(OPEN))?).ok()?;
    matches!(pieces[..], [Piece::Expression(_)]).then(|| {
        Problem::new(
            span,
            "the line break after this expression turns its value into text",
        )
        .near(OPEN)
        .help("write `>-` or `|-` to keep its type, or \"${{ … }}\\n\" if text is meant")
        .warning()
    })
}
