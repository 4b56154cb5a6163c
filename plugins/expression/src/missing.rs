//! Reading something undefined is an error, unless `default` or `is defined` handles it.
//!
//! Such a read gives a [`Missing`] and is recorded as a pending error. Evaluation is pure, so it
//! can safely go on. A pending error that nothing has handled by the end is reported.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;

use minijinja::Value;
use minijinja::machinery::Instructions;
use minijinja::value::{Object, ObjectRepr, ValueKind};

use crate::number::is_number;
use crate::{EvalError, json};

thread_local! {
    /// By serial number, so in the order read.
    static PENDING_ERRORS: RefCell<BTreeMap<u64, Arc<Missing>>> = const { RefCell::new(BTreeMap::new()) };
    static READS: Cell<u64> = const { Cell::new(0) };
}

/// Stands in for a value that is not there.
#[derive(Debug)]
pub struct Missing {
    serial: u64,
    /// The instruction that read it.
    site: u32,
    read: Read,
}

#[derive(Debug)]
enum Read {
    Name(Value),
    Part { of: Value, key: Value },
    Filtered(Value),
    Mapped { index: usize },
}

impl Object for Missing {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        ObjectRepr::Plain
    }
}

fn record_missing(site: u32, read: Read) -> Value {
    let serial = READS.replace(READS.get() + 1);
    let value = Value::from_object(Missing { serial, site, read });
    require_defined(&value);
    value
}

/// Checks the value of a variable.
pub fn name(value: &Value, name: &Value, site: u32) -> Value {
    if value.is_undefined() {
        record_missing(site, Read::Name(name.clone()))
    } else {
        value.clone()
    }
}

/// Reads `of.key` or `of[key]`. Any part of a missing value is that same missing value.
pub fn part(of: &Value, key: &Value, site: u32) -> Value {
    if of.downcast_object_ref::<Missing>().is_some() {
        return of.clone();
    }
    let found = of.get_item(key).ok().filter(|value| !value.is_undefined());
    found.unwrap_or_else(|| {
        record_missing(
            site,
            Read::Part {
                of: of.clone(),
                key: key.clone(),
            },
        )
    })
}

/// Checks what a filter gave: `first` may find nothing, and so may `map` in each element.
pub fn filtered(value: &Value, filter: &Value, site: u32) -> Value {
    if value.is_undefined() {
        return record_missing(site, Read::Filtered(filter.clone()));
    }
    let Some(Ok(items)) = (filter.as_str() == Some("map")).then(|| value.try_iter()) else {
        return value.clone();
    };
    let check = |(index, item): (_, Value)| {
        if item.is_undefined() {
            record_missing(site, Read::Mapped { index })
        } else {
            item
        }
    };
    items.enumerate().map(check).collect()
}

/// Says whether a value is undefined, and if so, stops that from being an error.
pub fn allow_undefined(value: &Value) -> bool {
    let Some(missing) = value.downcast_object_ref::<Missing>() else {
        return value.is_undefined();
    };
    PENDING_ERRORS.with_borrow_mut(|notes| notes.remove(&missing.serial));
    true
}

/// Makes it an error if the value is missing.
pub fn require_defined(value: &Value) {
    if let Some(missing) = value.downcast_object::<Missing>() {
        PENDING_ERRORS.with_borrow_mut(|notes| notes.insert(missing.serial, missing));
    }
}

/// Ends an evaluation, and returns the first undefined read that nothing handled.
pub fn take_first_error() -> Option<Arc<Missing>> {
    PENDING_ERRORS.take().into_values().next()
}

impl Missing {
    /// Names the path and what was there.
    pub fn explain(&self, code: &Instructions<'_>, scope: &Value) -> EvalError {
        let message = match &self.read {
            Read::Name(name) if scope.len() == Some(0) => format!("`{name}` is undefined"),
            Read::Name(name) => {
                format!("`{name}` is undefined: the names here are {}", keys(scope))
            }
            Read::Part { of, key } => {
                let end = code
                    .get_span(self.site)
                    .map(|span| span.end_offset as usize);
                match end
                    .and_then(|end| code.source().get(..end))
                    .and_then(path_ending)
                {
                    Some((path, parent)) => {
                        format!("`{path}` is undefined: `{parent}` is {}", describe(of))
                    }
                    None => {
                        let key = json::text(key).unwrap_or_else(|_| key.clone());
                        format!("`{key}` is undefined in {}", describe(of))
                    }
                }
            }
            Read::Filtered(filter) => {
                format!("`{filter}` found nothing, so its value is undefined; add `| default(…)`")
            }
            Read::Mapped { index } => {
                format!("what `map` reads is undefined in element {index}; pass it `default=…`")
            }
        };
        EvalError {
            message,
            line: code.get_line(self.site),
        }
    }
}

/// The path with which `source` ends, such as `a.b[i]`, and its parent, `a.b`.
fn path_ending(source: &str) -> Option<(&str, &str)> {
    let (mut start, mut parent_end) = (source.len(), None);
    let (mut depth, mut quote) = (0, None);
    for (at, character) in source.char_indices().rev() {
        match character {
            _ if quote.is_some() => quote = quote.filter(|&quote| quote != character),
            '"' | '\'' if depth > 0 => quote = Some(character),
            ']' | ')' | '}' => depth += 1,
            '[' | '(' | '{' if depth > 0 => depth -= 1,
            _ if depth > 0 || character.is_alphanumeric() || "._".contains(character) => {}
            _ => break,
        }
        if depth == 0 && ".[".contains(character) {
            parent_end.get_or_insert(at);
        }
        start = at;
    }
    let parent = &source[start..parent_end?];
    (!parent.is_empty()).then(|| (&source[start..], parent))
}

/// The shape of a value. Its content is left out, since it may be large or sensitive.
fn describe(value: &Value) -> String {
    match (value.kind(), value.len()) {
        (ValueKind::Map, Some(0)) => "an empty map".into(),
        (ValueKind::Map, _) => format!("a map with the keys {}", keys(value)),
        (ValueKind::Seq | ValueKind::Iterable, Some(length)) => format!("a list of {length}"),
        (ValueKind::None | ValueKind::Undefined, _) => "null".into(),
        (ValueKind::Bool, _) => "a boolean".into(),
        _ if is_number(value) => "a number".into(),
        (ValueKind::String, _) => "a string".into(),
        _ => "neither a map nor a list".into(),
    }
}

fn keys(map: &Value) -> String {
    const SHOWN: usize = 12;
    let keys = map.try_iter().into_iter().flatten().take(SHOWN);
    let keys: Vec<_> = keys
        .map(|key| format!("`{:.60}`", key.to_string()))
        .collect();
    keys.join(", ") + if map.len() > Some(SHOWN) { ", …" } else { "" }
}
