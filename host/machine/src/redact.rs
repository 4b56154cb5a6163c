//! Hides sensitive inputs and the marks of secrets, in what a run displays.
//!
//! A long sensitive value is searched for, in all that is displayed. A short one is
//! [tagged](backstitch_core::json::Sensitive) instead, since other data may hold it by chance.

use std::borrow::Cow;
use std::sync::Arc;

use backstitch_mask::{Masker, Reach, is_short, mask_with_all};
use indexmap::IndexSet;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::marks::MarkPrefix;
use backstitch_core::plan::{Input, Plan};
use backstitch_core::{Failure, Json, Name};

/// Cheap to clone. It is stored as the list of the values that it searches for.
#[derive(Clone, Debug, Default)]
pub struct Redactor(Arc<Hidden>);

#[derive(Clone, Debug, Default)]
struct Hidden {
    values: IndexSet<Name>,
    /// Each has more of the values than the next, so that adding one seldom builds a large masker.
    maskers: Vec<Masker>,
    searches_for_short: bool,
    /// Set once the run has a mark.
    marks: Option<MarkPrefix>,
}

/// A redactor in a snapshot.
#[derive(Serialize, Deserialize)]
pub(crate) struct SavedRedactor {
    values: IndexSet<Name>,
    /// The positions of each masker's values. A masker has limited room for encoded forms, so
    /// another grouping could hide less.
    maskers: Vec<Vec<usize>>,
    has_marks: bool,
}

impl Redactor {
    pub(crate) fn save(&self) -> SavedRedactor {
        let values = &self.0.values;
        let positions = |masker: &Masker| {
            let of_masker = masker.values().iter();
            of_masker
                .filter_map(|it| values.get_index_of(&**it))
                .collect()
        };
        SavedRedactor {
            values: values.clone(),
            maskers: self.0.maskers.iter().map(positions).collect(),
            has_marks: self.0.marks.is_some(),
        }
    }

    /// `marks` are those of the run.
    pub(crate) fn restore(&mut self, saved: SavedRedactor, marks: &MarkPrefix) {
        let masker = |positions: &Vec<usize>| {
            let values = positions
                .iter()
                .filter_map(|at| saved.values.get_index(*at));
            Masker::new(values).with_all_given(Reach::Word)
        };
        let hidden = Arc::make_mut(&mut self.0);
        hidden.maskers = saved.maskers.iter().map(masker).collect();
        hidden.marks = saved.has_marks.then(|| marks.clone());
        hidden.values = saved.values;
    }

    /// One that also searches for short values, as a run must whose undo log has no tags.
    pub(crate) fn searching_for_short() -> Self {
        Self(Arc::new(Hidden {
            searches_for_short: true,
            ..Hidden::default()
        }))
    }

    /// The values that it searches for.
    pub(crate) fn values(&self) -> impl Iterator<Item = &Name> {
        self.0.values.iter()
    }

    /// Hides what `plan` calls sensitive in `inputs`, and gives them with their tags.
    pub fn hide_inputs(&mut self, plan: &Plan, inputs: &Json) -> Json {
        let sensitive = plan
            .inputs
            .iter()
            .filter(|(_, input)| input.has_sensitive());
        let hidden: Vec<_> = sensitive
            .filter_map(|(name, input)| {
                Some((name.clone(), self.hide_input(input, inputs.get(name)?)))
            })
            .collect();
        match hidden.is_empty() {
            true => inputs.clone(),
            false => inputs.with(hidden),
        }
    }

    /// Hides what is sensitive in the value of `input`, and gives it with its tags.
    pub(super) fn hide_input(&mut self, input: &Input, value: &Json) -> Json {
        let mut texts = Vec::new();
        let tagged = input.hide_sensitive(value, &mut |part| {
            let tagged = part.change_leaves("", &mut |_, leaf| {
                let text = leaf.to_text();
                let tagged = is_short(&text).then(|| leaf.hidden());
                texts.extend((!matches!(leaf.untagged(), Json::Bool(_))).then(|| text.into()));
                tagged
            });
            Some(tagged.unwrap_or_else(|| part.clone()))
        });
        self.search_for(texts);
        tagged.unwrap_or_default()
    }

    pub(crate) fn search_for(&mut self, mut texts: Vec<Name>) {
        texts.retain(|text| {
            (self.0.searches_for_short || !is_short(text)) && !self.0.values.contains(text)
        });
        if texts.is_empty() {
            return;
        }
        let Hidden {
            values, maskers, ..
        } = Arc::make_mut(&mut self.0);
        values.extend(texts.iter().cloned());
        while let Some(smaller) = maskers.pop_if(|last| last.values().len() <= texts.len()) {
            texts.extend(smaller.values().iter().map(|it| Name::from(&**it)));
        }
        maskers.push(Masker::new(texts).with_all_given(Reach::Word));
    }

    /// Hides these marks from now on.
    pub(super) fn expect_marks(&mut self, prefix: &MarkPrefix) {
        if self.0.marks.is_none() {
            Arc::make_mut(&mut self.0).marks = Some(prefix.clone());
        }
    }

    /// What the run's marks start with, once it has any.
    pub fn marks(&self) -> Option<&MarkPrefix> {
        self.0.marks.as_ref()
    }

    /// Whether there is nothing to search for.
    pub fn is_empty(&self) -> bool {
        self.0.values.is_empty()
    }

    /// `text` as it is displayed.
    pub fn text<'a>(&self, text: &'a str) -> Cow<'a, str> {
        match self.marks().and_then(|marks| marks.mask_text(text)) {
            Some(text) => mask_with_all(&self.0.maskers, &text).into_owned().into(),
            None => mask_with_all(&self.0.maskers, text),
        }
    }

    /// `value` as it is displayed, keys included.
    pub fn value(&self, value: &Json) -> Json {
        let value = value.shown();
        if self.is_empty() && self.marks().is_none() {
            return value;
        }
        value.masked(|text| self.text(text))
    }

    /// A value as the text that is displayed.
    pub fn name(&self, value: &Json) -> Name {
        self.value(value).to_text().into()
    }

    /// `failure` as it is displayed.
    pub fn failure(&self, failure: &Failure) -> Failure {
        Failure {
            details: self.value(&failure.details),
            ..Failure::new(
                &self.text(&failure.code),
                self.name(&failure.message_value()),
            )
        }
    }
}

impl Serialize for Redactor {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.values.serialize(serializer)
    }
}

/// It hides nothing until it is [inherited](crate::Setup::inherited_redactor).
impl<'de> Deserialize<'de> for Redactor {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(Arc::new(Hidden {
            values: IndexSet::deserialize(deserializer)?,
            ..Hidden::default()
        })))
    }
}
