//! Small tools for MiniJinja's values.

use std::borrow::Cow;

use minijinja::value::{Tuple, ValueKind};
use minijinja::{Error, ErrorKind, State, Value};

/// A namespace can hold itself, so a walk through a value needs an end.
pub const MAX_WALK: usize = 300;

pub fn invalid(message: impl Into<Cow<'static, str>>) -> Error {
    Error::new(ErrorKind::InvalidOperation, message)
}

pub fn is_float(value: &Value) -> bool {
    value.is_number() && !value.is_integer()
}

pub fn is_list(value: &Value) -> bool {
    matches!(value.kind(), ValueKind::Seq | ValueKind::Iterable)
}

pub fn is_nested(value: &Value) -> bool {
    is_list(value) || value.kind() == ValueKind::Map
}

/// The keys and values of a map.
pub fn entries(map: &Value) -> impl Iterator<Item = (Value, Value)> + use<> {
    let entries = map.as_object().and_then(|map| map.try_iter_pairs());
    entries.into_iter().flatten()
}

/// What a filter's `attribute`, such as `a.0.b`, reads of an item. With none, the item itself.
pub fn attribute(item: &Value, path: Option<&str>) -> Value {
    let mut parts = path.into_iter().flat_map(|path| path.split('.'));
    let found = parts.try_fold(item.clone(), |value, part| match part.parse() {
        Ok(index) => value.get_item_by_index(index),
        Err(_) => value.get_attr(part),
    });
    found.unwrap_or_default()
}

/// Calls one of MiniJinja's own filters.
pub fn call(
    state: &mut State,
    filter: &Value,
    value: Value,
    mut args: Vec<Value>,
) -> Result<Value, Error> {
    args.insert(0, value);
    filter.call(state, &args)
}

/// Whether `test` holds for a value, or for any in its lists and maps.
pub fn any_leaf(value: &Value, test: fn(&Value) -> bool) -> bool {
    fn walk(value: &Value, test: fn(&Value) -> bool, depth: usize) -> bool {
        let inner = |value: Value| walk(&value, test, depth + 1);
        match value.kind() {
            _ if depth == MAX_WALK => false,
            ValueKind::Map => entries(value).map(|(_, value)| value).any(inner),
            _ if is_list(value) => value.try_iter().into_iter().flatten().any(inner),
            _ => test(value),
        }
    }
    walk(value, test, 0)
}

/// A copy of a value, with `change` made to all that is neither a list nor a map.
pub fn map_leaves(value: &Value, change: fn(&Value) -> Value) -> Value {
    fn walk(value: &Value, change: fn(&Value) -> Value, depth: usize) -> Value {
        let inner = |value: Value| walk(&value, change, depth + 1);
        let items = || Vec::from_iter(value.try_iter().into_iter().flatten().map(inner));
        match value.kind() {
            _ if depth == MAX_WALK => value.clone(),
            ValueKind::Map => Value::from_pairs(entries(value).map(|(key, it)| (key, inner(it)))),
            _ if value.is_tuple() => Tuple::from(items()).into(),
            _ if is_list(value) => items().into(),
            _ => change(value),
        }
    }
    walk(value, change, 0)
}
