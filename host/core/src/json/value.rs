//! To and from [`serde_json::Value`], which has no long numbers.

use serde::{Serialize, Serializer};
use serde_json::Value;

use super::text::{stand_in, stood_for};
use super::{Json, Number};

impl Json {
    /// With a stand-in for each long number. It must not be shown but through [`serialize_exact`].
    pub fn to_exact_value(&self) -> Value {
        self.to_value_with(&|_, long| stand_in(long).into())
    }

    /// With the nearest double for each long number.
    pub fn to_rounded_value(&self) -> Value {
        self.to_value_with(&|number, _| number.rounded().into())
    }

    fn to_value_with(&self, of_long: &dyn Fn(&Number, &str) -> Value) -> Value {
        match self {
            Self::Null => Value::Null,
            Self::Bool(value) => Value::Bool(*value),
            Self::Number(number) => match number.as_long() {
                Some(long) => of_long(number, long),
                None => number.rounded().into(),
            },
            Self::String(text) => Value::String(text.to_string()),
            Self::List(items) => items.iter().map(|it| it.to_value_with(of_long)).collect(),
            Self::Map(entries) => (entries.iter())
                .map(|(key, value)| (key.to_string(), value.to_value_with(of_long)))
                .collect(),
            Self::Sensitive(it) => it.value.to_value_with(of_long),
        }
    }
}

/// As embedders get it. A long integer becomes text, since a rounded id would name something else.
impl From<&Json> for Value {
    fn from(value: &Json) -> Self {
        value.to_value_with(&|number, long| match number.is_integer() {
            true => long.into(),
            false => number.rounded().into(),
        })
    }
}

impl From<&Value> for Json {
    fn from(value: &Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Bool(value) => Self::Bool(*value),
            Value::Number(number) => Self::Number(number.clone().into()),
            Value::String(text) => {
                stood_for(text).map_or_else(|| text.as_str().into(), Self::Number)
            }
            Value::Array(items) => items.iter().map(Self::from).collect(),
            Value::Object(entries) => {
                Self::object((entries.iter()).map(|(key, value)| (key.as_str(), value.into())))
            }
        }
    }
}

/// For `serialize_with`: writes the numbers that stand-ins stand for.
pub fn serialize_exact<S: Serializer>(value: &Value, serializer: S) -> Result<S::Ok, S::Error> {
    struct Exact<'a>(&'a Value);

    impl Serialize for Exact<'_> {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serialize_exact(self.0, serializer)
        }
    }

    match value {
        Value::String(text) if let Some(number) = stood_for(text) => number.serialize(serializer),
        Value::Array(items) => serializer.collect_seq(items.iter().map(Exact)),
        Value::Object(map) => serializer.collect_map(map.iter().map(|(key, it)| (key, Exact(it)))),
        _ => value.serialize(serializer),
    }
}
