//! Carries the [tags](backstitch_core::json::Sensitive) of short sensitive values across what would drop
//! them: a plugin, an expression and the store.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use backstitch_mask::{Masker, Reach, mask_found};
use serde::{Deserialize, Serialize};

use super::{Arguments, Function, Invocation, Outcome};
use backstitch_core::json::Sensitive;
use backstitch_core::{Failure, Json, Name};

/// A plugin's answer holds a shorter value, such as `1`, for all sorts of other reasons.
const SHORTEST_SEARCHED: usize = 3;

/// Past this many, looking for each costs too much, and a value is found only as a whole word.
const MAX_BYSTANDERS: usize = 100;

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

    fn add_arguments(&mut self, arguments: &Arguments) {
        self.add(&arguments.args);
        self.add(&arguments.options);
        if let Some(sealed) = &arguments.sealed {
            self.add(&sealed.variables);
            sealed.args.iter().for_each(|own| self.add_arguments(own));
        }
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
    fn searcher(&self, shortest: usize) -> Tracer {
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

/// Tags what comes out of something, by what went in.
#[derive(Default)]
pub struct Tracer {
    by_text: HashMap<String, Vec<(Name, Arc<Sensitive>)>>,
    masker: Masker,
    /// Other values that went in, and that hold a sensitive one by chance.
    bystanders: HashSet<String>,
}

impl Tracer {
    /// For what a plugin gives. `None` if it is given nothing that is tagged.
    pub fn of_call(call: &Invocation) -> Option<Self> {
        let mut tags = Tags::default();
        tags.add_arguments(&call.arguments);
        tags.add(&call.context);
        match &call.function {
            Function::Run => {}
            Function::Undo(result) => tags.add(result),
            Function::Compensate(reason) => tags.add(&reason.to_value()),
            Function::Wrap(bodies) => bodies.iter().for_each(|body| match &body.outcome {
                Ok(result) => tags.add(result),
                Err(failure) => tags.add(&failure.to_value()),
            }),
        }
        (!tags.is_empty()).then(|| tags.searcher(SHORTEST_SEARCHED))
    }

    /// For the values of the steps that a plugin added, which it may have written what it was given into.
    /// Also gives those steps without tags, for the loader.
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
                tracer.bystanders.insert(text);
            }
            None
        });
        if tracer.bystanders.len() <= MAX_BYSTANDERS {
            parts.for_each(|part| tracer.masker.give(part, Reach::Anywhere));
        } else {
            tracer.bystanders.clear();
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
        for bystander in &self.bystanders {
            for (start, _) in text.match_indices(bystander) {
                found.retain(|it| it.range.start < start || it.range.end > start + bystander.len());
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

    pub(super) fn outcome(&self, outcome: Outcome) -> Outcome {
        use Outcome::*;
        match outcome {
            Done(result) => Done(self.value(&result)),
            Expand(result, steps) => Expand(self.value(&result), self.value(&steps)),
            Halt(result) => Halt(self.value(&result)),
            Recovered(result) => Recovered(self.value(&result)),
            RunBody(args) => RunBody(self.value(&args)),
            Retry(reason, after_ms) => Retry(reason.map(|it| self.failure(it)), after_ms),
            Failed(failure) => Failed(self.failure(failure)),
            Unknown(failure) => Unknown(self.failure(failure)),
            Refused(failure) => Refused(self.failure(failure)),
        }
    }
}
