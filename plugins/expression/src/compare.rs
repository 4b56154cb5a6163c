//! Comparisons that do not guess. MiniJinja orders values of different kinds by their kind, so
//! that any text is greater than any number.

use minijinja::value::ValueKind;
use minijinja::{Error, Value};

use crate::json;
use crate::number::{BigNumber, is_number};
use crate::values::{any_leaf, invalid, is_list, is_nested, map_leaves};

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Kind {
    Null,
    Text,
    Number,
    List,
    Other,
}

fn kind(value: &Value) -> Kind {
    match value.kind() {
        ValueKind::None | ValueKind::Undefined => Kind::Null,
        ValueKind::String => Kind::Text,
        ValueKind::Bool => Kind::Number,
        _ if is_number(value) => Kind::Number,
        _ if is_list(value) => Kind::List,
        _ => Kind::Other,
    }
}

/// Fails unless one value can be said to come before the other.
pub fn expect_order(a: &Value, b: &Value) -> Result<(), Error> {
    let (a, b) = if kind(a) <= kind(b) { (a, b) } else { (b, a) };
    let cure = match (kind(a), kind(b)) {
        (Kind::List, Kind::List) => {
            // Lists are ordered by the first items that differ.
            let mut pairs = a.try_iter()?.zip(b.try_iter()?);
            let differing = pairs.find(|(a, b)| a != b);
            return differing.map_or(Ok(()), |(a, b)| expect_order(&a, &b));
        }
        (a, b) if a == b => return Ok(()),
        (Kind::Null, _) => {
            "give it a value with `| default(…, true)`, or leave it out with `is not none` or \
             `reject(\"none\")`"
        }
        (Kind::Text, Kind::Number) if is_number(b) => "convert the text with `| int` or `| float`",
        (Kind::Number, _) => "compare one of its parts, or its `| length`",
        _ => "compare values of one kind",
    };
    let (a, b) = (noun(a), noun(b));
    Err(invalid(format!("cannot order {a} against {b}; {cure}")))
}

fn noun(value: &Value) -> &'static str {
    match value.kind() {
        ValueKind::None => "null",
        ValueKind::Undefined => "an undefined value",
        ValueKind::String => "text",
        ValueKind::Bool => "a boolean",
        ValueKind::Map => "a map",
        _ if is_number(value) => "a number",
        _ if is_list(value) => "a list",
        _ => "what is not data",
    }
}

pub fn has_big_number(value: &Value) -> bool {
    any_leaf(value, |leaf| BigNumber::of(leaf).is_some())
}

/// Makes every number in a value a [`BigNumber`], which MiniJinja compares only with its like.
pub fn to_big_numbers(value: &Value) -> Value {
    map_leaves(value, |leaf| {
        let text = match leaf.kind() {
            ValueKind::Bool => u8::from(leaf.is_true()).to_string(),
            ValueKind::Number => json::write(leaf).unwrap_or_default(),
            _ => return leaf.clone(),
        };
        BigNumber::holding(&text).unwrap_or_else(|| leaf.clone())
    })
}

/// The operands of `==` and `!=`.
pub fn equated(a: &Value, b: &Value) -> (Value, Value) {
    if is_nested(a) == is_nested(b) && (has_big_number(a) || has_big_number(b)) {
        (to_big_numbers(a), to_big_numbers(b))
    } else {
        (a.clone(), b.clone())
    }
}

/// The operands of `<`, `<=`, `>` and `>=`.
pub fn ordered(a: &Value, b: &Value) -> Result<(Value, Value), Error> {
    expect_order(a, b)?;
    Ok(equated(a, b))
}

/// The operands of `in`.
pub fn searched(item: &Value, within: &Value) -> Result<(Value, Value), Error> {
    Ok(match (item.kind(), within.kind()) {
        (ValueKind::Undefined | ValueKind::Number, ValueKind::String) => {
            (item.clone(), within.clone())
        }
        // Null is in no text.
        (ValueKind::None, ValueKind::String) => (item.clone(), Vec::<Value>::new().into()),
        (_, ValueKind::String) => (json::text(item)?, within.clone()),
        _ if is_list(within)
            && kind(item) > Kind::Text
            && (has_big_number(item) || has_big_number(within)) =>
        {
            (to_big_numbers(item), to_big_numbers(within))
        }
        _ => (item.clone(), within.clone()),
    })
}
