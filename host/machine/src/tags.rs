//! Carries the [tags](backstitch_core::json::Sensitive) of short sensitive values across what would drop
//! them: a plugin, an expression and the store.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use backstitch_mask::{Masker, Reach, mask_found};
use serde::{Deserialize, Serialize};

use backstitch_core::json::Sensitive;
use backstitch_core::{Failure, Json, Name};

/// A shorter value, such as `1`, is not searched for, since answers hold it by chance all the time.
pub(crate) const SHORTEST_SEARCHED: usize = 3;

/// Past this many lookalikes, excluding each costs too much, so only whole words are searched for.
const MAX_LOOKALIKES: usize = 100;

/// The tagged values in something, each with the nearest key above it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Tags(Vec<(Name, Arc<Sensitive>)>);

impl Tags {
    /// Those in `value`.
    pub fn of(value: &Json) -> Self {
        let mut tags = Self::default();
        tags.add(value);
        tags
    }

    pub(super) fn add(&mut self, value: &Json) {
        value.each_sensitive("", &mut |key, tag| self.0.push((key.into(), tag.clone())));
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Tags again the values that these were taken from, once they are read from the store.
    pub fn restorer(&self) -> Tracer {
        let mut by_text = HashMap::<_, Vec<_>>::new();
        let mut seen = HashSet::new();
        for (key, tag) in &self.0 {
            let text = tag.value.to_text();
            if seen.insert((key, text.clone())) {
                by_text
                    .entry(text)
                    .or_default()
                    .push((key.clone(), tag.clone()));
            }
        }
        Tracer {
            by_text,
            ..Tracer::default()
        }
    }

    /// Also searches for those of the parts that are at least `shortest` bytes long.
    pub(crate) fn searcher(&self, shortest: usize) -> Tracer {
        let mut searched = Vec::new();
        for (_, tag) in &self.0 {
            let text = tag.value.to_text();
            for part in tag.parts.iter().filter(|part| part.len() >= shortest) {
                // A part that was joined to other characters comes back inside the word that they made.
                let words = text.split(|c: char| !c.is_ascii_alphanumeric());
                let joined = words.filter(|it| it.contains(&**part) && !tag.shown.contains(it));
                searched.extend(joined.chain([&**part]).map(String::from));
            }
        }
        let masker = Masker::new(searched).with_all_given(Reach::Word);
        Tracer {
            masker,
            ..self.restorer()
        }
    }
}

/// Finds the sensitive values that went into a call or an expression in what comes out, and tags them.
#[derive(Default)]
pub struct Tracer {
    by_text: HashMap<String, Vec<(Name, Arc<Sensitive>)>>,
    masker: Masker,
    /// Other values that went in, and that hold a sensitive one by chance.
    lookalikes: HashSet<String>,
}

impl Tracer {
    /// For steps that a plugin added, whose text may hold a sensitive argument of that plugin. Also
    /// gives those steps without tags, for the loader.
    pub(super) fn of_emitted(steps: &Json) -> (Self, Json) {
        let untagged = steps.change_leaves("", &mut |_, it| {
            it.has_sensitive().then(|| it.untagged().clone())
        });
        (
            Tags::of(steps).searcher(SHORTEST_SEARCHED),
            untagged.unwrap_or_else(|| steps.clone()),
        )
    }

    /// For what is computed from `variables`, which may join a value to other text.
    pub(super) fn of_computing(variables: &Json) -> Self {
        if !variables.has_sensitive() {
            return Self::default();
        }
        let mut tracer = Tags::of(variables).searcher(1);
        let parts = (tracer.masker.values().iter()).filter(|part| part.len() >= SHORTEST_SEARCHED);
        variables.change_leaves("", &mut |_, leaf| {
            let text = Some(leaf).filter(|it| !it.has_sensitive())?.to_text();
            if parts
                .clone()
                .any(|part| *part != text && text.contains(part))
            {
                tracer.lookalikes.insert(text);
            }
            None
        });
        if tracer.lookalikes.len() <= MAX_LOOKALIKES {
            parts.for_each(|part| tracer.masker.give(part, Reach::Anywhere));
        } else {
            tracer.lookalikes.clear();
        }
        tracer
    }

    /// `text` as it is displayed.
    pub fn text<'a>(&self, text: &'a str) -> Cow<'a, str> {
        self.masker.mask(text)
    }

    /// `value` with tags.
    pub fn value(&self, value: &Json) -> Json {
        let has_work = !self.by_text.is_empty();
        let traced =
            has_work.then(|| value.change_leaves("", &mut |key, leaf| self.leaf(key, leaf)));
        traced.flatten().unwrap_or_else(|| value.clone())
    }

    fn leaf(&self, key: &str, leaf: &Json) -> Option<Json> {
        let text = Some(leaf).filter(|it| !it.has_sensitive())?.to_text();
        let mut same = self.by_text.get(&text).into_iter().flatten();
        if let Some((_, tag)) = same.find(|(was_under, _)| key.is_empty() || **was_under == *key) {
            return Some(leaf.shown_as(tag.shown.clone(), tag.parts.clone()));
        }
        let mut found = self.masker.find(&text);
        for lookalike in &self.lookalikes {
            for (start, _) in text.match_indices(lookalike) {
                found.retain(|it| it.range.start < start || it.range.end > start + lookalike.len());
            }
        }
        let found = Some(found).filter(|it| !it.is_empty())?;
        let values: HashSet<_> = found.iter().map(|it| it.value).collect();
        let parts = values
            .into_iter()
            .map(|at| self.masker.values()[at].as_str().into());
        Some(leaf.shown_as(mask_found(&text, &found).into(), parts.collect()))
    }

    pub(super) fn failure(&self, failure: Failure) -> Failure {
        Failure {
            details: self.value(&failure.details),
            ..Failure::saying(&failure.code, &self.value(&failure.message_value()))
        }
    }
}
