//! Hides the values of secrets in text.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use aho_corasick::AhoCorasick;
use serde_json::Value;

use crate::Failure;

const MASK: &str = "***";

/// Replaces secrets with `***`, as written and as JSON or a URL would escape them.
///
/// It guards against accidents: a plugin that holds a secret can always disguise it.
#[derive(Clone, Default)]
pub struct Masker(Option<Arc<Patterns>>);

struct Patterns {
    texts: BTreeSet<String>,
    finder: AhoCorasick,
}

impl Masker {
    /// Masks these values. Blank ones are left alone.
    pub fn new(values: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let mut texts = BTreeSet::new();
        for value in values {
            // A secret read from a file often ends in a newline that its user strips.
            let value = value.as_ref().trim();
            let json = Value::from(value).to_string();
            let form: String = url::form_urlencoded::byte_serialize(value.as_bytes()).collect();
            let path = form.replace('+', "%20");
            texts.extend([
                value.to_owned(),
                json[1..json.len() - 1].to_owned(),
                form,
                path,
            ]);
        }
        texts.remove("");
        Self((!texts.is_empty()).then(|| {
            let finder = AhoCorasick::new(&texts).expect("secrets are far smaller than 2GiB");
            Arc::new(Patterns { texts, finder })
        }))
    }

    /// Whether there is nothing to mask.
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Masks plain text. It is borrowed if there was nothing to hide.
    pub fn mask<'a>(&self, text: &'a str) -> Cow<'a, str> {
        let (mut masked, mut copied) = (String::new(), 0);
        for range in self.find(text.as_bytes()) {
            masked.push_str(&text[copied..range.start]);
            masked.push_str(MASK);
            copied = range.end;
        }
        if copied == 0 {
            Cow::Borrowed(text)
        } else {
            Cow::Owned(masked + &text[copied..])
        }
    }

    /// Masks the strings, keys and numbers of a JSON document, which stays JSON.
    pub fn mask_json<'a>(&self, json: &'a str) -> Cow<'a, str> {
        // Only an escape can hide a secret from a plain search.
        if self
            .0
            .as_ref()
            .is_none_or(|it| !json.contains('\\') && !it.finder.is_match(json))
        {
            return Cow::Borrowed(json);
        }
        let Ok(mut value) = serde_json::from_str(json) else {
            return self.mask(json);
        };
        if self.mask_value(&mut value) {
            Cow::Owned(value.to_string())
        } else {
            Cow::Borrowed(json)
        }
    }

    /// Masks a parsed JSON value in place, and says whether it changed.
    pub fn mask_value(&self, value: &mut Value) -> bool {
        match value {
            _ if self.is_empty() => false,
            Value::Null | Value::Bool(_) => false,
            Value::String(text) => self.mask_in_place(text),
            Value::Number(number) => {
                let mut text = number.to_string();
                let changed = self.mask_in_place(&mut text);
                if changed {
                    *value = text.into();
                }
                changed
            }
            Value::Array(items) => items
                .iter_mut()
                .fold(false, |any, item| any | self.mask_value(item)),
            Value::Object(map) => {
                let mut changed = false;
                for (mut key, mut item) in std::mem::take(map) {
                    changed |= self.mask_in_place(&mut key) | self.mask_value(&mut item);
                    map.insert(key, item);
                }
                changed
            }
        }
    }

    /// Every form in which a secret is looked for.
    pub fn forms(&self) -> impl Iterator<Item = &str> {
        let texts = self.0.iter().flat_map(|patterns| &patterns.texts);
        texts.map(String::as_str)
    }

    /// Where each of those stands in `text`, in the order of their ends. They may overlap.
    pub fn matches<'a>(&'a self, text: &'a str) -> impl Iterator<Item = Range<usize>> + 'a {
        let finders = self.0.iter().map(|patterns| &patterns.finder);
        finders.flat_map(move |finder| finder.find_overlapping_iter(text).map(|it| it.range()))
    }

    /// Leaves the code alone: programs match on it, and a short secret may be part of `timeout`.
    pub(crate) fn mask_failure(&self, failure: &mut Failure) {
        self.mask_in_place(&mut failure.message);
        if let Some(Cow::Owned(masked)) = failure.details.as_deref().map(|it| self.mask_json(it)) {
            failure.details = Some(masked);
        }
    }

    fn mask_in_place(&self, text: &mut String) -> bool {
        let Cow::Owned(masked) = self.mask(text) else {
            return false;
        };
        *text = masked;
        true
    }

    /// Overwrites secrets with `*`, which keeps the length.
    pub(crate) fn blot(&self, bytes: &mut [u8]) {
        for range in self.find(bytes) {
            bytes[range].fill(b'*');
        }
    }

    pub(crate) fn longest(&self) -> usize {
        self.0
            .as_ref()
            .map_or(0, |patterns| patterns.finder.max_pattern_len())
    }

    /// The last place at or before `wanted` where a stream that so far holds `bytes` can be split
    /// without splitting a secret, whatever is written next.
    pub(crate) fn safe_split(&self, bytes: &[u8], wanted: usize) -> usize {
        let texts = self.0.iter().flat_map(|patterns| &patterns.texts);
        let unfinished = texts.filter_map(|text| {
            let longest = bytes.len().min(text.len() - 1);
            (1..=longest)
                .rev()
                .find(|&length| bytes.ends_with(&text.as_bytes()[..length]))
        });
        let split = wanted.min(bytes.len() - unfinished.max().unwrap_or(0));
        let straddling = self
            .find(bytes)
            .into_iter()
            .find(|it| it.start < split && split < it.end);
        straddling.map_or(split, |range| range.start)
    }

    /// Where secrets are, in order. Overlapping ones are merged so that no part of either shows.
    fn find(&self, bytes: &[u8]) -> Vec<Range<usize>> {
        let mut ranges: Vec<Range<usize>> = Vec::new();
        for found in self
            .0
            .iter()
            .flat_map(|it| it.finder.find_overlapping_iter(bytes))
        {
            let mut range = found.range();
            while let Some(last) = ranges.pop_if(|last| last.end > range.start) {
                range.start = range.start.min(last.start);
            }
            ranges.push(range);
        }
        ranges
    }
}

impl fmt::Debug for Masker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Masker").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn overlapping_secrets_leave_nothing_showing() {
        let masker = Masker::new(["abcd", "cdef", "bc", ""]);
        assert_eq!(masker.mask("<abcdef> bc é"), "<***> *** é");
        assert!(matches!(masker.mask("nothing"), Cow::Borrowed(_)));
    }

    #[test]
    fn escaped_forms_are_masked() {
        let masker = Masker::new(["a \"b\"/c\n"]);
        assert_eq!(
            masker.mask(r#"a "b"/c, a \"b\"/c, a+%22b%22%2Fc, a%20%22b%22%2Fc"#),
            "***, ***, ***, ***"
        );
    }

    #[test]
    fn a_failure_keeps_its_code() {
        let mut failure = Failure::new("timeout", "time is up");
        Masker::new(["time"]).mask_failure(&mut failure);
        assert_eq!(failure, Failure::new("timeout", "*** is up"));
    }

    #[test]
    fn json_stays_json() {
        let masker = Masker::new(["1234", "pé", "true"]);
        assert_eq!(
            masker.mask_json(r#"{"z":91234,"p\u00e9":["x1234",true],"a":18446744073709551615}"#),
            r#"{"z":"9***","***":["x***",true],"a":18446744073709551615}"#
        );
        assert_eq!(masker.mask_json(r#"{ "a": "\n" }"#), r#"{ "a": "\n" }"#);
        assert_eq!(masker.mask_json("{1234"), "{***");
    }
}
