//! Changes parts of a value. Each function gives `None` if nothing changed, and shares whatever did not.

use std::borrow::Cow;

use super::{Json, Map};
use crate::Name;

impl Json {
    /// This value with `mask` applied to each key, string and number. A number that it changes
    /// becomes a string.
    pub fn masked(self, mask: impl Fn(&str) -> Cow<'_, str>) -> Self {
        let mask = |text: &str| match mask(text) {
            Cow::Borrowed(_) => None,
            Cow::Owned(masked) => Some(masked.into()),
        };
        let masked = self.change_leaves_and_keys(&mut |leaf| match leaf {
            Self::String(text) => mask(text),
            Self::Number(number) => mask(&number.to_string()),
            _ => None,
        });
        masked.unwrap_or(self)
    }

    /// Offers each string, number and boolean to `change`, with the nearest key above it.
    pub fn change_leaves(
        &self,
        key: &str,
        change: &mut impl FnMut(&str, &Self) -> Option<Self>,
    ) -> Option<Self> {
        match self {
            Self::Null => None,
            Self::List(list) => change_items(list, |item| item.change_leaves(key, change)),
            Self::Map(map) => {
                let changed: Vec<_> = (map.iter())
                    .filter_map(|(key, it)| Some((key.clone(), it.change_leaves(key, change)?)))
                    .collect();
                (!changed.is_empty()).then(|| self.with(changed))
            }
            leaf => change(key, leaf),
        }
    }

    /// Offers each value that is no list or map to `change`, and each key as a string.
    pub fn change_leaves_and_keys(
        &self,
        change: &mut impl FnMut(&Self) -> Option<Self>,
    ) -> Option<Self> {
        let map = match self {
            Self::List(list) => return change_items(list, |it| it.change_leaves_and_keys(change)),
            Self::Map(map) => map,
            leaf => return change(leaf),
        };
        let mut changed: Option<Vec<_>> = None;
        for (index, (key, entry)) in map.iter().enumerate() {
            let new_key = change(&Self::String(key.clone()));
            let new_entry = entry.change_leaves_and_keys(change);
            if new_key.is_some() || new_entry.is_some() {
                let all = || map.iter().map(|(k, v)| (k.clone(), v.clone())).collect();
                changed.get_or_insert_with(all)[index] = (
                    new_key.map_or_else(|| key.clone(), |it| it.to_text().into()),
                    new_entry.unwrap_or_else(|| entry.clone()),
                );
            }
        }
        changed.map(with_distinct_keys)
    }
}

/// Two keys that were changed to the same text must not cost an entry.
fn with_distinct_keys(entries: Vec<(Name, Json)>) -> Json {
    let mut map = Map::new();
    for (position, (mut key, entry)) in entries.into_iter().enumerate() {
        while map.contains_key(&key) {
            key = format!("{key} ({})", position + 1).into();
        }
        map.insert(key, entry);
    }
    map.into()
}

fn change_items(items: &[Json], mut change: impl FnMut(&Json) -> Option<Json>) -> Option<Json> {
    let mut changed: Option<Vec<_>> = None;
    for (index, item) in items.iter().enumerate() {
        if let Some(item) = change(item) {
            changed.get_or_insert_with(|| items.to_vec())[index] = item;
        }
    }
    changed.map(Json::from)
}
