//! Prepares the arguments of `"%s" | format(…)` and `"{}".format(…)`. A boolean or a long number
//! is its JSON in a field for text, and a plain number in a field for numbers.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use minijinja::value::{Enumerator, Kwargs, Object, ObjectRepr, Rest, ValueKind, ValueOrKwargs};
use minijinja::{Error, State, Value, filters};

use crate::number::BigNumber;
use crate::values::{call, entries, is_list, is_nested};
use crate::{arithmetic, json};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Field {
    Text,
    Integer,
    Float,
}

impl Field {
    /// From what follows `%` or `:`.
    fn of(spec: &str) -> Self {
        match spec.chars().last() {
            Some('s' | 'r' | 'a') => Self::Text,
            Some('e' | 'E' | 'f' | 'F' | 'g' | 'G' | '%') => Self::Float,
            Some(last) if last.is_ascii_alphabetic() => Self::Integer,
            _ if spec.contains(['.', ',', '_', '+']) => Self::Integer,
            _ => Self::Text,
        }
    }
}

/// By the position or the last name in each.
type Fields = Arc<BTreeMap<String, Field>>;

pub fn filter(
    state: &mut State,
    pattern: &Value,
    args: Rest<ValueOrKwargs>,
) -> Result<Value, Error> {
    let mut fields = BTreeMap::new();
    let mut rest = pattern.as_str().unwrap_or_default();
    let mut positions = 0..;
    while let Some((_, field)) = rest.split_once('%') {
        let named = field.strip_prefix('(').and_then(|it| it.split_once(')'));
        let field = named.map_or(field, |(_, spec)| spec);
        let is_last = |it: char| it == '%' || (it.is_ascii_alphabetic() && !"hlL".contains(it));
        let spec;
        (spec, rest) = field.split_at(field.find(is_last).map_or(field.len(), |at| at + 1));
        if spec != "%" {
            let position = || positions.next().unwrap_or(0).to_string();
            let name = named.map_or_else(position, |(name, _)| name.into());
            fields.insert(name, Field::of(spec));
        }
    }
    let args = prepare(&args.into_values(), fields.into())?;
    let builtin = Value::from_function(filters::format);
    call(state, &builtin, pattern.clone(), args)
}

pub fn for_braces(pattern: &str, args: &[Value]) -> Result<Vec<Value>, Error> {
    let mut fields = BTreeMap::new();
    let mut positions = 0..;
    for field in pattern.replace("{{", "").split('{').skip(1) {
        let field = field.split('}').next().unwrap_or_default();
        let (path, spec) = field.split_once(':').unwrap_or((field, ""));
        let name = match path.trim_end_matches(']').rsplit(['.', '[']).next() {
            None | Some("") => positions.next().unwrap_or(0).to_string(),
            Some(name) => name.into(),
        };
        fields.insert(name, Field::of(spec));
    }
    prepare(args, fields.into())
}

fn prepare(args: &[Value], fields: Fields) -> Result<Vec<Value>, Error> {
    let arg = |(position, value): (usize, &Value)| {
        if !value.is_kwargs() {
            return argument(value, &position.to_string(), &fields);
        }
        let named = entries(value).map(|(name, value)| {
            let name = name.to_string();
            argument(&value, &name, &fields).map(|value| (name, value))
        });
        named.collect::<Result<Kwargs, _>>().map(Value::from)
    };
    args.iter().enumerate().map(arg).collect()
}

fn argument(value: &Value, name: &str, fields: &Fields) -> Result<Value, Error> {
    let field = fields.get(name).copied().unwrap_or(Field::Text);
    let is_word = value.kind() == ValueKind::Bool || BigNumber::of(value).is_some();
    if is_nested(value) {
        let (value, fields) = (value.clone(), fields.clone());
        Ok(Value::from_object(Nested { value, fields }))
    } else if value.is_none() || (is_word && field == Field::Text) {
        json::text(value)
    } else if value.kind() == ValueKind::Bool {
        Ok(u8::from(value.is_true()).into())
    } else {
        if field == Field::Float {
            arithmetic::expect_double(value)?;
        }
        arithmetic::operand(value)
    }
}

/// A list or map, which a field may show whole or read a part of.
#[derive(Debug)]
struct Nested {
    value: Value,
    fields: Fields,
}

impl Object for Nested {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        if is_list(&self.value) {
            ObjectRepr::Seq
        } else {
            ObjectRepr::Map
        }
    }

    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        let part = self.value.get_item(key).ok()?;
        let prepared = argument(&part, &key.to_string(), &self.fields);
        // A field for numbers refuses text, so what could not be prepared still fails.
        prepared.or_else(|_| json::text(&part)).ok()
    }

    fn enumerate(self: &Arc<Self>) -> Enumerator {
        Enumerator::Values(self.value.try_iter().into_iter().flatten().collect())
    }

    fn render(self: &Arc<Self>, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&json::write(&self.value).unwrap_or_else(|_| self.value.to_string()))
    }
}
