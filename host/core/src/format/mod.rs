//! The file format as data: which keys there are, and what may stand under each.
//!
//! [`grammar`] is the one description. The loader checks files against it, and the JSON Schema for
//! editors is generated from it, so the two cannot drift apart.

mod check;
mod grammar;
mod json_schema;
mod naming;

pub(crate) use check::{check_steps, check_workflow};
pub(crate) use grammar::{KINDS, LEVELS};
pub use json_schema::json_schema;
pub(crate) use naming::{Naming, split_target};

use crate::Json;

/// What a value must look like.
#[derive(Clone, Copy)]
pub(crate) enum ValueForm {
    Any,
    /// An empty value.
    Null,
    /// `false` alone.
    False,
    Flag,
    Text,
    /// A whole number, from this one up to [`MAX_COUNT`].
    Count(u64),
    Duration,
    /// A string that holds `${{ }}`.
    Expression,
    /// Any value, except a string that lacks `${{ }}`.
    Computed,
    /// `plugin/step`.
    Target,
    Name(Naming),
    Choice(&'static [&'static str]),
    /// A map with any keys.
    Map,
    List(&'static ValueForm),
    /// A map from names of the author's choosing.
    Named(Naming, &'static ValueForm),
    KeySet(&'static KeySet),
    /// One of [`KINDS`].
    Step,
    /// The first of these that is the right sort of value.
    Either(&'static [ValueForm]),
}

const MAX_COUNT: u64 = u32::MAX as u64;

/// A map with fixed keys.
pub(crate) struct KeySet {
    /// Its keys, in groups that records share.
    groups: &'static [&'static [KeySpec]],
    rule: Required,
}

/// Which keys of a record must be there.
enum Required {
    None,
    ExactlyOne(&'static [&'static str]),
    AtLeastOne(&'static [&'static str]),
}

#[derive(Clone, Copy)]
pub(crate) struct KeySpec {
    name: &'static str,
    form: ValueForm,
    /// What editors show.
    doc: &'static str,
    /// A key without which this one means nothing.
    beside: Option<&'static str>,
}

impl KeySet {
    fn keys(&self) -> impl Iterator<Item = &'static KeySpec> + Clone + use<> {
        self.groups.iter().copied().flatten()
    }

    fn key(&self, name: &str) -> Option<&'static KeySpec> {
        self.keys().find(|key| key.name == name)
    }

    /// For one of [`KINDS`], the key that makes a step that kind.
    pub(crate) fn kind(&self) -> &'static str {
        self.groups[0][0].name
    }
}

/// The value of a [`ValueForm::Count`]. As in JSON Schema, `3.0` is whole.
pub(crate) fn count_of(value: &Json) -> Option<u32> {
    let Json::Number(number) = value else {
        return None;
    };
    let number = number.to_f64();
    let count = number as u32;
    (f64::from(count) == number).then_some(count)
}
