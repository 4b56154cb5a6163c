//! The filters, tests and functions that the evaluator has. A misspelt one is refused at load,
//! rather than failing a run halfway.

use minijinja::machinery::{Token, tokenize};

use super::SyntaxError;
use crate::diagnostic::{nearest, quoted};

#[rustfmt::skip]
const FILTERS: &[&str] = &[
    "abs", "attr", "batch", "bool", "capitalize", "chain", "count", "d", "default", "dictsort", "e",
    "escape", "filename", "first", "float", "format", "fromjson", "groupby", "indent", "int",
    "items", "join", "last", "length", "lines", "list", "lower", "map", "max", "min", "pprint",
    "reject", "rejectattr", "replace", "reverse", "round", "safe", "segment", "select",
    "selectattr", "slice", "sort", "split", "string", "sum", "title", "tojson", "trim", "unique",
    "upper", "urlencode", "zip",
];

#[rustfmt::skip]
const TESTS: &[&str] = &[
    "boolean", "defined", "divisibleby", "endingwith", "eq", "equalto", "escaped", "even", "false",
    "filter", "float", "ge", "greaterthan", "gt", "in", "int", "integer", "iterable", "le",
    "lessthan", "lower", "lt", "mapping", "ne", "none", "number", "odd", "safe", "sameas",
    "sequence", "startingwith", "string", "test", "true", "undefined", "upper",
];

const FUNCTIONS: &[&str] = &["dict", "namespace", "range"];

/// Words that a bracket may follow without making a call.
const KEYWORDS: [&str; 7] = ["and", "or", "not", "in", "is", "if", "else"];

/// Checks one expression, or a whole template, which may define functions of its own.
pub(super) fn check(source: &str, is_expression: bool) -> Result<(), SyntaxError> {
    let mut tokens = tokenize(source, is_expression, Default::default())
        .map_while(|token| Some(token.ok()?.0))
        .peekable();
    // What the next name must be, if it is not a variable.
    let mut expected = None;
    while let Some(token) = tokens.next() {
        let is_called = is_expression && matches!(tokens.peek(), Some(Token::ParenOpen));
        expected = match (token, expected) {
            (Token::Pipe, _) => Some(("filter", FILTERS)),
            (Token::Dot, _) => {
                tokens.next();
                None
            }
            (Token::Ident("is"), None) => Some(("test", TESTS)),
            (Token::Ident("not"), Some(("test", _))) => expected,
            (Token::Ident(name), Some((noun, known))) => {
                require(name, noun, known).map(|()| None)?
            }
            (Token::Ident(name), None) if is_called && !KEYWORDS.contains(&name) => {
                require(name, "function", FUNCTIONS).map(|()| None)?
            }
            _ => None,
        };
    }
    Ok(())
}

fn require(name: &str, noun: &str, known: &[&str]) -> Result<(), SyntaxError> {
    if known.contains(&name) {
        return Ok(());
    }
    let help = match (name, nearest(name, known.iter().copied())) {
        ("null", _) => Some("write `is none`".to_owned()),
        ("now" | "random" | "uuid", _) => {
            Some("expressions have no clock and no randomness; get it from a step".to_owned())
        }
        ("len", _) => Some("write `value | length`".to_owned()),
        (_, Some(meant)) => Some(format!("did you mean `{meant}`?")),
        _ if FILTERS.contains(&name) => Some(format!("it is a filter: `value | {name}`")),
        _ => None,
    };
    let message = format!("there is no {noun} {}", quoted(name));
    Err(SyntaxError::new(message, help.as_deref(), name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lists_hold_all_that_minijinja_has() {
        let environment = minijinja::Environment::new();
        let described = format!("{environment:?}");
        let names_in = |field: &str| -> Vec<_> {
            let (_, list) = described.split_once(&format!("{field}: [")).unwrap();
            let names = list
                .split_once(']')
                .unwrap()
                .0
                .split('"')
                .skip(1)
                .step_by(2);
            names
                .filter(|name| name.starts_with(char::is_alphabetic))
                .collect()
        };
        assert_eq!(names_in("tests"), TESTS);
        // Only the evaluator has these; the host has no use for them.
        let added = vec!["filename", "fromjson", "segment", "tojson", "urlencode"];
        let mut filters = [names_in("filters"), added].concat();
        filters.sort_unstable();
        filters.dedup();
        assert_eq!(filters, FILTERS);
    }
}
