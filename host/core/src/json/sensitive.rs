//! Values that know that they hold a short sensitive input.
//!
//! A search for `471` would also hide the order `4711`. So such a value is tagged where it enters a
//! run, and the tag goes wherever the workflow puts the value. Only display looks at it.

use std::sync::Arc;

use backstitch_mask::MASK;
use serde::{Deserialize, Serialize};

use super::Json;
use crate::Name;

/// A string, a number or a boolean, and what is displayed in its place.
#[derive(Debug, Serialize, Deserialize)]
pub struct Sensitive {
    /// What steps get.
    pub value: Json,
    /// What people see.
    pub shown: Name,
    /// The text of each sensitive value in it.
    pub parts: Vec<Name>,
}

impl Json {
    /// This value tagged, so that none of it is displayed.
    pub fn hidden(&self) -> Self {
        let is_searchable = !matches!(self.untagged(), Self::Bool(_));
        let parts = Vec::from_iter(is_searchable.then(|| self.to_text().into()));
        self.shown_as(MASK.into(), parts)
    }

    /// This value tagged, so that `shown` is displayed in its place.
    pub fn shown_as(&self, shown: Name, parts: Vec<Name>) -> Self {
        let value = self.untagged().clone();
        Self::Sensitive(Arc::new(Sensitive {
            value,
            shown,
            parts,
        }))
    }

    /// These values as one text, with their tags. `text` is that text, in which they may be encoded.
    pub fn joined(text: String, values: &[Self]) -> Self {
        if !values.iter().any(Self::has_sensitive) {
            return text.into();
        }
        let (mut shown, mut parts) = (String::new(), Vec::new());
        for value in values {
            shown += &value.shown().to_text();
            value.each_sensitive("", &mut |_, tag| parts.extend(tag.parts.iter().cloned()));
        }
        Self::from(text).shown_as(shown.into(), parts)
    }

    /// Like [`to_text`](Self::to_text), with its tags.
    pub fn to_tagged_text(&self) -> Self {
        Self::joined(self.to_text(), std::slice::from_ref(self))
    }

    /// The string, the number or the boolean under a tag. Any other value is itself.
    pub fn untagged(&self) -> &Self {
        match self {
            Self::Sensitive(it) => &it.value,
            other => other,
        }
    }

    /// Whether it, or anything in it, is tagged. This takes constant time.
    pub fn has_sensitive(&self) -> bool {
        match self {
            Self::Sensitive(_) => true,
            Self::List(list) => list.has_sensitive,
            Self::Map(map) => map.has_sensitive,
            _ => false,
        }
    }

    /// The value as it is displayed, as far as its tags say.
    pub fn shown(&self) -> Self {
        match self {
            Self::Sensitive(it) => Self::String(it.shown.clone()),
            Self::List(list) if list.has_sensitive => list.iter().map(Self::shown).collect(),
            Self::Map(map) if map.has_sensitive => {
                Self::object(map.iter().map(|(key, entry)| (key.clone(), entry.shown())))
            }
            other => other.clone(),
        }
    }

    /// Visits each tagged value, with the nearest key above it.
    pub fn each_sensitive(&self, key: &str, visit: &mut impl FnMut(&str, &Arc<Sensitive>)) {
        match self {
            Self::Sensitive(it) => visit(key, it),
            Self::List(list) if list.has_sensitive => {
                list.iter().for_each(|item| item.each_sensitive(key, visit));
            }
            Self::Map(map) if map.has_sensitive => {
                (map.iter()).for_each(|(key, entry)| entry.each_sensitive(key, visit));
            }
            _ => {}
        }
    }
}
