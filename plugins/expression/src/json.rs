//! Values as JSON. What JSON cannot hold exactly is refused rather than bent.

use minijinja::value::ValueKind;
use minijinja::{Error, ErrorKind, Value};
use serde::ser::{Error as _, Serialize, Serializer};

const MAX_DEPTH: usize = 100;

pub fn read(json: &str) -> Result<Value, Error> {
    serde_json::from_str(json)
        .map_err(|error| invalid(format!("`fromjson` was not given JSON: {error}")))
}

pub fn write(value: &Value) -> Result<String, Error> {
    serde_json::to_string(&Exact { value, depth: 0 }).map_err(|error| invalid(error.to_string()))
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

fn invalid(message: String) -> Error {
    Error::new(ErrorKind::InvalidOperation, message)
}

struct Exact<V> {
    value: V,
    depth: usize,
}

impl<V: std::borrow::Borrow<Value>> Serialize for Exact<V> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let value: &Value = self.value.borrow();
        let refuse = |why: &str| Err(S::Error::custom(why));
        let nested = |value| Exact::<Value> {
            value,
            depth: self.depth + 1,
        };
        match value.kind() {
            ValueKind::None | ValueKind::Undefined => serializer.serialize_unit(),
            ValueKind::Bool | ValueKind::String => value.serialize(serializer),
            ValueKind::Number if value.is_integer() => {
                match (value.as_i64(), u64::try_from(value.clone())) {
                    (Some(integer), _) => serializer.serialize_i64(integer),
                    (_, Ok(integer)) => serializer.serialize_u64(integer),
                    _ => refuse(&format!(
                        "{value} does not fit in 64 bits; use `| float` to round it"
                    )),
                }
            }
            ValueKind::Number => match f64::try_from(value.clone()) {
                Ok(float) if float.is_finite() => serializer.serialize_f64(float),
                _ => refuse(&format!(
                    "{value} is not a finite number; was something divided by zero?"
                )),
            },
            _ if self.depth == MAX_DEPTH => {
                refuse(&format!("the value is nested more than {MAX_DEPTH} deep"))
            }
            ValueKind::Seq | ValueKind::Iterable => {
                serializer.collect_seq(value.try_iter().map_err(S::Error::custom)?.map(nested))
            }
            ValueKind::Map => {
                let entries = value
                    .as_object()
                    .and_then(|map| map.try_iter_pairs())
                    .into_iter()
                    .flatten();
                serializer.collect_map(entries.map(|(key, value)| (nested(key), nested(value))))
            }
            ValueKind::Invalid => refuse(&value.to_string()),
            _ => refuse("the value is not data; if it is a function, call it with `(…)`"),
        }
    }
}
