//! Hides sensitive inputs.
//!
//! They are found by value, so they stay hidden after passing through a plugin.

use std::borrow::Cow;
use std::sync::Arc;

use indexmap::IndexSet;
use serde::{Deserialize, Serialize};

use crate::plan::Plan;
use crate::{Failure, Json, Name};

/// What stands in place of a secret or a sensitive value.
pub const MASK: &str = "***";

/// The values to hide, as text. Cheap to clone.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Redactor(Arc<IndexSet<Name>>);

impl Redactor {
    /// Hides every string and number in `value` from now on.
    pub fn hide(&mut self, value: &Json) {
        match value {
            Json::Null | Json::Bool(_) => {}
            Json::Number(number) => self.hide_text(&number.to_string()),
            Json::String(text) => {
                self.hide_text(text);
                // How it looks inside a value that was written out as text.
                let quoted = value.to_json();
                self.hide_text(&quoted[1..quoted.len() - 1]);
            }
            Json::List(items) => items.iter().for_each(|item| self.hide(item)),
            Json::Map(entries) => entries.values().for_each(|entry| self.hide(entry)),
        }
    }

    /// Hides those of `inputs` that `plan` calls sensitive.
    pub fn hide_inputs(&mut self, plan: &Plan, inputs: &Json) {
        let sensitive = plan.inputs.iter().filter(|(_, input)| input.sensitive);
        sensitive
            .filter_map(|(name, _)| inputs.get(name))
            .for_each(|value| self.hide(value));
    }

    fn hide_text(&mut self, text: &str) {
        if !text.is_empty() && !self.0.contains(text) {
            Arc::make_mut(&mut self.0).insert(text.into());
        }
    }

    /// Whether there is nothing to hide.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `text` with each hidden stretch masked. Values that overlap are masked as one.
    pub fn text<'a>(&self, text: &'a str) -> Cow<'a, str> {
        let matches = self
            .0
            .iter()
            .flat_map(|hidden| text.match_indices(&**hidden));
        let mut stretches: Vec<_> = matches
            .map(|(start, found)| (start, start + found.len()))
            .collect();
        if stretches.is_empty() {
            return Cow::Borrowed(text);
        }
        stretches.sort_unstable();
        let (mut masked, mut copied) = (String::new(), 0);
        for (start, end) in stretches {
            if start >= copied {
                masked.push_str(&text[copied..start]);
                masked.push_str(MASK);
            }
            copied = copied.max(end);
        }
        Cow::Owned(masked + &text[copied..])
    }

    /// Like [`text`](Self::text), sharing what does not change.
    pub fn name(&self, text: &Name) -> Name {
        match self.text(text) {
            Cow::Borrowed(_) => text.clone(),
            Cow::Owned(masked) => masked.into(),
        }
    }

    /// `value` with everything hidden masked, in keys too.
    pub fn value(&self, value: &Json) -> Json {
        match value {
            _ if self.is_empty() => value.clone(),
            Json::Number(number) if self.0.contains(number.to_string().as_str()) => MASK.into(),
            Json::String(text) => Json::String(self.name(text)),
            Json::List(items) => items.iter().map(|item| self.value(item)).collect(),
            Json::Map(entries) => Json::object(
                entries
                    .iter()
                    .map(|(key, entry)| (self.name(key), self.value(entry))),
            ),
            _ => value.clone(),
        }
    }

    /// `failure` with its message and details masked.
    pub fn failure(&self, failure: &Failure) -> Failure {
        Failure {
            code: failure.code.clone(),
            message: self.name(&failure.message),
            details: self.value(&failure.details),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hidden_values_are_masked_wherever_they_stand() {
        let mut redactor = Redactor::default();
        redactor.hide(
            &Json::parse(
                r#"{"a": ["abcd", "cdef", ""], "pin": 1234, "quote": "x\"y", "on": true}"#,
            )
            .unwrap(),
        );
        let shown = Json::parse(
            r#"{"abcd": ["<abcdef>", 1234, 12345, "pin 1234", "{\"q\":\"x\\\"y\"}", true]}"#,
        )
        .unwrap();
        assert_eq!(
            redactor.value(&shown).to_json(),
            r#"{"***":["<***>","***",12345,"pin ***","{\"q\":\"***\"}",true]}"#
        );
    }
}
