//! Finds the parts of a value that its schema calls `sensitive`.
//!
//! Every branch of `anyOf`, `if` and the like counts, whether or not the value takes it.

use super::{Schema, follow};
use crate::Json;

/// Keywords whose schemas are about the same value as the schema around them.
const IN_PLACE_KEYWORDS: [&str; 6] = ["allOf", "anyOf", "oneOf", "if", "then", "else"];

impl Schema {
    /// `value` with what `hide` gives in place of each sensitive part. If that is `None`, the part's
    /// key is left out, and so is a list that holds it.
    pub(crate) fn hide_sensitive(
        &self,
        value: &Json,
        hide: &mut dyn FnMut(&Json) -> Option<Json>,
    ) -> Option<Json> {
        match self.has_sensitive {
            true => self.hide_under(vec![&self.source], value, hide),
            false => Some(value.clone()),
        }
    }

    fn hide_under<'a>(
        &'a self,
        schemas: Vec<&'a Json>,
        value: &Json,
        hide: &mut dyn FnMut(&Json) -> Option<Json>,
    ) -> Option<Json> {
        let schemas = self.with_all_beside(schemas);
        if schemas
            .iter()
            .any(|it| it.get("sensitive") == Some(&Json::Bool(true)))
        {
            return hide(value);
        }
        match value {
            Json::List(items) if !schemas.is_empty() => (items.iter().enumerate())
                .map(|(index, item)| {
                    let inner = schemas.iter().flat_map(|schema| of_item(schema, index));
                    self.hide_under(inner.collect(), item, hide)
                })
                .collect(),
            Json::Map(entries) if !schemas.is_empty() => {
                Some(Json::object(entries.iter().filter_map(|(key, entry)| {
                    let inner = schemas.iter().flat_map(|schema| of_entry(schema, key));
                    Some((key.clone(), self.hide_under(inner.collect(), entry, hide)?))
                })))
            }
            _ => Some(value.clone()),
        }
    }

    fn with_all_beside<'a>(&'a self, mut pending: Vec<&'a Json>) -> Vec<&'a Json> {
        let (mut all, mut seen) = (Vec::new(), std::collections::HashSet::new());
        while let Some(schema) = pending.pop() {
            if schema.as_map().is_none() || !seen.insert(std::ptr::from_ref(schema)) {
                continue;
            }
            all.push(schema);
            let target = schema.get("$ref").and_then(Json::as_str);
            pending.extend(target.and_then(|it| follow(&self.source, it)));
            for value in IN_PLACE_KEYWORDS
                .iter()
                .filter_map(|keyword| schema.get(keyword))
            {
                pending.extend(value.as_list().unwrap_or(std::slice::from_ref(value)));
            }
            pending.extend(
                ["dependencies", "dependentSchemas"]
                    .iter()
                    .flat_map(|it| named(schema, it)),
            );
        }
        all
    }
}

/// Whether `sensitive: true` stands anywhere in a schema.
pub(super) fn is_mentioned(schema: &Json) -> bool {
    match schema {
        Json::List(items) => items.iter().any(is_mentioned),
        Json::Map(map) => {
            map.get("sensitive") == Some(&Json::Bool(true)) || map.values().any(is_mentioned)
        }
        _ => false,
    }
}

fn named<'a>(schema: &'a Json, keyword: &str) -> impl Iterator<Item = &'a Json> + use<'a> {
    (schema.get(keyword).and_then(Json::as_map).into_iter()).flat_map(|map| map.values())
}

fn of_item(schema: &Json, index: usize) -> impl Iterator<Item = &Json> {
    let lists = ["prefixItems", "items"].map(|keyword| schema.get(keyword)?.as_list()?.get(index));
    let own = lists.into_iter().flatten().next();
    let rest = ["items", "additionalItems", "unevaluatedItems"].into_iter();
    let rest = rest.filter(move |_| own.is_none()).chain(["contains"]);
    own.into_iter()
        .chain(rest.filter_map(|keyword| schema.get(keyword)))
}

fn of_entry<'a>(schema: &'a Json, key: &str) -> Vec<&'a Json> {
    let patterns = schema.get("patternProperties").and_then(Json::as_map);
    let matching = (patterns.into_iter().flatten()).filter(|(pattern, _)| may_match(pattern, key));
    let own = schema.get("properties").and_then(|it| it.get(key));
    let mut schemas: Vec<_> = matching.map(|(_, it)| it).chain(own).collect();
    if own.is_none() {
        schemas.extend(
            ["additionalProperties", "unevaluatedProperties"]
                .iter()
                .filter_map(|it| schema.get(it)),
        );
    }
    schemas
}

/// Only a pattern of plain text is tried. Any other counts as matching, which errs towards hiding.
fn may_match(pattern: &str, key: &str) -> bool {
    let (text, at_start) = pattern
        .strip_prefix('^')
        .map_or((pattern, false), |it| (it, true));
    let (text, at_end) = text
        .strip_suffix('$')
        .map_or((text, false), |it| (it, true));
    !text
        .chars()
        .all(|c| c.is_alphanumeric() || "_- ".contains(c))
        || (key.contains(text)
            && (!at_start || key.starts_with(text))
            && (!at_end || key.ends_with(text)))
}
