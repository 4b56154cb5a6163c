//! Writes JSON. A value that JSON cannot hold exactly is refused, not approximated.

use std::io;

use minijinja::value::{Kwargs, ValueKind};
use minijinja::{Error, Value};
use serde::ser::{Error as _, Serialize, Serializer};
use serde_json::ser::{CompactFormatter, Formatter, PrettyFormatter};
use serde_json::value::RawValue;

use crate::number::BigNumber;
use crate::values::{MAX_WALK, entries, invalid};

const MAX_DEPTH: usize = 100;

pub fn write(value: &Value) -> Result<String, Error> {
    write_with(value, CompactFormatter, MAX_DEPTH)
}

/// How a value appears in text: a string as it is, and anything else as JSON.
pub fn text(value: &Value) -> Result<Value, Error> {
    match value.kind() {
        ValueKind::String => Ok(value.clone()),
        // An `if` with no `else`.
        ValueKind::Undefined => Ok("".into()),
        _ => write(value).map(Value::from),
    }
}

/// Like MiniJinja's own, which would put a long number in quotes.
pub fn tojson(value: &Value, indent: Option<Value>, kwargs: Kwargs) -> Result<Value, Error> {
    let indent = indent.or(kwargs.get("indent")?).unwrap_or(false.into());
    kwargs.assert_all_used()?;
    let indent = match bool::try_from(indent.clone()) {
        Ok(is_indented) => is_indented.then_some(2),
        Err(_) => Some(usize::try_from(indent)?),
    };
    let mut json = match indent.map(|width| b" ".repeat(width)) {
        Some(indent) => write_with(value, PrettyFormatter::with_indent(&indent), MAX_WALK),
        None => write_with(value, Spaced, MAX_WALK),
    }?;
    // These stand only in strings. Without them the text is safe in HTML.
    for character in ['<', '>', '&', '\''] {
        if json.contains(character) {
            json = json.replace(character, &format!("\\u{:04x}", character as u8));
        }
    }
    Ok(Value::from_safe_string(json))
}

fn write_with(value: &Value, layout: impl Formatter, limit: usize) -> Result<String, Error> {
    let mut writer = serde_json::Serializer::with_formatter(Vec::new(), layout);
    let (value, depth) = (value.clone(), 0);
    let written = Exact {
        value,
        depth,
        limit,
    }
    .serialize(&mut writer);
    written.map_err(|error| invalid(error.to_string()))?;
    String::from_utf8(writer.into_inner()).map_err(|error| invalid(error.to_string()))
}

/// One line, with a space after each comma and colon.
struct Spaced;

impl Formatter for Spaced {
    fn begin_array_value<W: ?Sized + io::Write>(
        &mut self,
        to: &mut W,
        first: bool,
    ) -> io::Result<()> {
        to.write_all(if first { b"" } else { b", " })
    }

    fn begin_object_key<W: ?Sized + io::Write>(
        &mut self,
        to: &mut W,
        first: bool,
    ) -> io::Result<()> {
        self.begin_array_value(to, first)
    }

    fn begin_object_value<W: ?Sized + io::Write>(&mut self, to: &mut W) -> io::Result<()> {
        to.write_all(b": ")
    }
}

struct Exact {
    value: Value,
    depth: usize,
    limit: usize,
}

impl Serialize for Exact {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (value, limit) = (&self.value, self.limit);
        let refuse = |why: &str| Err(S::Error::custom(why));
        let nested = |value| Self {
            value,
            depth: self.depth + 1,
            limit,
        };
        if let Some(long) = BigNumber::of(value) {
            let raw: &RawValue = serde_json::from_str(&long.text).map_err(S::Error::custom)?;
            return raw.serialize(serializer);
        }
        match value.kind() {
            ValueKind::None | ValueKind::Undefined => serializer.serialize_unit(),
            ValueKind::Bool | ValueKind::String => value.serialize(serializer),
            ValueKind::Number if value.is_integer() => value.serialize(serializer),
            ValueKind::Number => match f64::try_from(value.clone()) {
                Ok(float) if float.is_finite() => serializer.serialize_f64(float),
                _ => refuse(&format!(
                    "{value} is not a finite number; was something divided by zero?"
                )),
            },
            _ if self.depth == limit => {
                refuse(&format!("the value is nested more than {limit} deep"))
            }
            ValueKind::Seq | ValueKind::Iterable => {
                serializer.collect_seq(value.try_iter().map_err(S::Error::custom)?.map(nested))
            }
            ValueKind::Map => serializer.collect_map(entries(value).map(|(key, value)| {
                let text = BigNumber::of(&key).map(|long| Value::from(&*long.text));
                (nested(text.unwrap_or(key)), nested(value))
            })),
            ValueKind::Invalid => refuse(&value.to_string()),
            _ => refuse("the value is not data; if it is a function, call it with `(…)`"),
        }
    }
}
