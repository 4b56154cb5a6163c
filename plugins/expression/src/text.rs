//! Filters and methods that make text. MiniJinja's own spell null and booleans as Python does.

use std::fmt;
use std::sync::{Arc, LazyLock};

use minijinja::value::{Kwargs, Object, ObjectRepr, Rest, ValueKind, ValueOrKwargs};
use minijinja::{Environment, Error, State, Value, filters};
use minijinja_contrib::pycompat;

use crate::values::{attribute, call, entries, is_nested, map_leaves};
use crate::{format, json};

/// Turns null, booleans, lists and maps into their JSON, and leaves the rest to MiniJinja.
fn as_json_text(value: &Value) -> Result<Value, Error> {
    if is_nested(value) || matches!(value.kind(), ValueKind::None | ValueKind::Bool) {
        json::text(value)
    } else {
        Ok(value.clone())
    }
}

/// Wraps a filter whose first `texts` arguments are text, like its value. Null stays null.
pub fn filter(
    builtin: Value,
    texts: usize,
) -> impl Fn(&mut State, &Value, Rest<ValueOrKwargs>) -> Result<Value, Error> {
    move |state, value, args| {
        if value.is_none() {
            return Ok(value.clone());
        }
        let mut args = args.into_values();
        for arg in args.iter_mut().take(texts).filter(|it| !it.is_kwargs()) {
            *arg = as_json_text(arg)?;
        }
        call(state, &builtin, as_json_text(value)?, args)
    }
}

/// Wraps a test of one text against another, which null never passes.
pub fn test(holds: fn(&str, &str) -> bool) -> impl Fn(&Value, &Value) -> Result<bool, Error> {
    move |a, b| {
        let is_null = |it: &Value| it.is_none() || it.is_undefined();
        let text = |it| as_json_text(it).map(|it| it.to_string());
        Ok(!is_null(a) && !is_null(b) && holds(&text(a)?, &text(b)?))
    }
}

/// MiniJinja exports its `replace` only without `count`, so it is taken from an environment.
pub fn replace(state: &mut State, args: Rest<ValueOrKwargs>) -> Result<Value, Error> {
    static BUILTINS: LazyLock<Environment<'static>> = LazyLock::new(Environment::new);
    let args = args.into_values();
    // This state knows whether the template escapes HTML.
    if args.len() == 3 {
        return Value::from_function(filters::replace).call(state, &args);
    }
    BUILTINS.empty_state().apply_filter("replace", &args)
}

pub fn join(
    state: &mut State,
    items: &Value,
    joiner: Option<Value>,
    path: Option<&str>,
    kwargs: Kwargs,
) -> Result<Value, Error> {
    let joiner = joiner.or(kwargs.get("d")?).unwrap_or("".into());
    let path = path.or(kwargs.get("attribute")?);
    kwargs.assert_all_used()?;
    let items = items
        .try_iter()?
        .map(|it| json::text(&attribute(&it, path)));
    let items = items.collect::<Result<_, _>>()?;
    let builtin = Value::from_function(filters::join);
    call(state, &builtin, items, vec![as_json_text(&joiner)?])
}

/// Null is left out, as it is from an HTTP step's `query`.
pub fn urlencode(value: &Value) -> Result<String, Error> {
    let unless_null = |it: &Value| {
        if it.is_none() {
            Ok(it.clone())
        } else {
            as_json_text(it)
        }
    };
    if value.kind() != ValueKind::Map {
        return filters::urlencode(&unless_null(value)?);
    }
    let pairs = entries(value).map(|(key, it)| Ok((as_json_text(&key)?, unless_null(&it)?)));
    let pairs = pairs.collect::<Result<Vec<_>, Error>>()?;
    filters::urlencode(&Value::from_pairs(pairs))
}

pub fn pprint(value: &Value) -> String {
    filters::pprint(&map_leaves(value, |leaf| match leaf.kind() {
        ValueKind::None => Value::from_object(Word("null")),
        ValueKind::Bool => Value::from_object(Word(if leaf.is_true() { "true" } else { "false" })),
        _ => leaf.clone(),
    }))
}

/// Is printed without quotes.
#[derive(Debug)]
struct Word(&'static str);

impl Object for Word {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        ObjectRepr::Plain
    }

    fn render(self: &Arc<Self>, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

/// Python's methods.
pub fn method(
    state: &mut State,
    value: &Value,
    name: &str,
    args: &[Value],
) -> Result<Value, Error> {
    let args = match (value.as_str(), name, args) {
        (Some(pattern), "format", _) => format::for_braces(pattern, args)?,
        (Some(_), "join", [items]) => {
            let items = items.try_iter()?.map(|item| as_json_text(&item));
            vec![items.collect::<Result<_, _>>()?]
        }
        _ => args.into(),
    };
    pycompat::unknown_method_callback(state, value, name, &args)
}
