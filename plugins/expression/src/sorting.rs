//! The filters that order items, held to the rules of `<`.

use minijinja::value::{Kwargs, Tuple, ValueKind};
use minijinja::{Error, State, Value, filters};

use crate::compare::{expect_order, has_big_number, to_big_numbers};
use crate::values::{attribute, entries, is_list};

type Filter = fn(&State, Value, Kwargs) -> Result<Value, Error>;

/// Fails if some keys cannot be ordered against each other.
fn expect_orders(mut keys: Vec<Value>) -> Result<(), Error> {
    // Sorting brings together the lists that differ only in a later item.
    if keys.iter().any(is_list) {
        keys.sort_by_cached_key(to_big_numbers);
    }
    keys.windows(2)
        .try_for_each(|pair| expect_order(&pair[0], &pair[1]))
}

/// Applies `filter`. `restore` removes from its result the sort keys that big numbers needed.
fn by_keys(
    state: &State,
    filter: Filter,
    value: Value,
    kwargs: Kwargs,
    restore: fn(Value) -> Result<Value, Error>,
) -> Result<Value, Error> {
    let Some(items) = value.try_iter().ok().filter(|_| !value.is_undefined()) else {
        return filter(state, value, kwargs);
    };
    let items = Vec::from_iter(items);
    let written: Option<&str> = kwargs.peek("attribute")?;
    let paths = written.into_iter().flat_map(|it| it.split(','));
    let paths = Vec::from_iter(paths.map(str::trim).filter(|it| !it.is_empty()));
    let key = |item: &Value| match paths[..] {
        [] | [_] => attribute(item, paths.first().copied()),
        _ => paths.iter().map(|it| attribute(item, Some(it))).collect(),
    };
    let keys = Vec::from_iter(items.iter().map(key));
    expect_orders(keys.clone())?;
    if !keys.iter().any(has_big_number) {
        return filter(state, items.into(), kwargs);
    }
    let rows = keys.iter().map(to_big_numbers).zip(items).map(Value::from);
    let path = match paths.len() {
        0 | 1 => "0".into(),
        count => Vec::from_iter((0..count).map(|it| format!("0.{it}"))).join(","),
    };
    let others = kwargs.args().filter(|name| *name != "attribute");
    let others = others.map(|name| (name, kwargs.peek(name).unwrap_or_default()));
    let kwargs = others.chain([("attribute", Value::from(path))]).collect();
    restore(filter(state, rows.collect(), kwargs)?)
}

fn item(row: Value) -> Result<Value, Error> {
    row.get_item_by_index(1)
}

pub fn sort(state: &State, value: Value, kwargs: Kwargs) -> Result<Value, Error> {
    by_keys(state, filters::sort, value, kwargs, |rows| {
        rows.try_iter()?.map(item).collect()
    })
}

pub fn min(state: &State, value: Value, kwargs: Kwargs) -> Result<Value, Error> {
    by_keys(state, filters::min, value, kwargs, item)
}

pub fn max(state: &State, value: Value, kwargs: Kwargs) -> Result<Value, Error> {
    by_keys(state, filters::max, value, kwargs, item)
}

pub fn dictsort(state: &State, map: &Value, kwargs: Kwargs) -> Result<Value, Error> {
    if map.kind() != ValueKind::Map {
        return filters::dictsort(map, kwargs);
    }
    let by_value = kwargs.get::<Option<&str>>("by")? == Some("value");
    let others = kwargs.args().filter(|name| *name != "by");
    let others = others.map(|name| (name, kwargs.peek(name).unwrap_or_default()));
    let path = ("attribute", Value::from(if by_value { "1" } else { "0" }));
    let pairs = entries(map).map(|(key, value)| Value::from(Tuple::from([key, value])));
    sort(state, pairs.collect(), others.chain([path]).collect())
}

/// Null is a group like any other, and comes first.
pub fn groupby(value: Value, path: Option<&str>, kwargs: Kwargs) -> Result<Value, Error> {
    let groups = filters::groupby(value.clone(), path, kwargs)?;
    if value.is_undefined() {
        return Err(minijinja::ErrorKind::UndefinedError.into());
    }
    let mut groups = Vec::from_iter(groups.try_iter()?);
    let key = |group: &Value| attribute(group, Some("grouper"));
    let keys = groups.iter().map(key);
    let keys = Vec::from_iter(keys.filter(|key| !key.is_none() && !key.is_undefined()));
    if keys.iter().any(has_big_number) {
        groups.sort_by_cached_key(|group| to_big_numbers(&key(group)));
    }
    expect_orders(keys).map(|()| groups.into())
}
