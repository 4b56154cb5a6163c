//! Puts marks in place of the secrets in a result, and takes them out again for its undo.
//!
//! A mark holds a short hash of what it stands for, so a secret that has changed since is noticed
//! rather than put in. It also holds a tag that follows from the run's seed, which no plugin sees, so
//! that data cannot pose as a mark to draw a secret out.

use backstitch_core::run::{MARK_PREFIX, has_marks};
use backstitch_core::{Failure, Json, Name, code};
use backstitch_sandbox::Masker;
use sha2::{Digest, Sha256};

/// A short secret may stand millions of times in one result, and a mark is longer than it.
const MAX_MARKS: usize = 100_000;

/// Comes first in a string that stands for a number.
const NUMBER: &str = "number";

/// Stands for a result with too many secrets to mark, and can never be taken out.
const UNKNOWN: &str = "unknown";

pub struct Marks<'a> {
    seed: &'a str,
    masker: &'a Masker,
    /// What this run's marks start with. Each goes on with `HASH+BYTES_TO_SKIP;`, or with a word and `;`.
    start: String,
}

impl<'a> Marks<'a> {
    pub fn new(seed: &'a str, masker: &'a Masker) -> Self {
        let tag = Sha256::new().chain_update("marks").chain_update(seed);
        Self {
            seed,
            masker,
            start: format!("{MARK_PREFIX}{}:", hex::encode(&tag.finalize()[..12])),
        }
    }

    fn hash(&self, secret: &str) -> String {
        let hash = Sha256::new().chain_update(self.seed).chain_update(secret);
        hex::encode(&hash.finalize()[..4])
    }

    /// `result` with marks, if it holds any secret.
    pub fn put_in(&self, result: &Json) -> Option<Json> {
        let mut count = 0;
        let marked = self.mark_value(result, &mut count);
        match count {
            0 => None,
            1..=MAX_MARKS => Some(marked),
            _ => Some(format!("{}{UNKNOWN};", self.start).into()),
        }
    }

    fn mark_value(&self, value: &Json, count: &mut usize) -> Json {
        match value {
            Json::String(text) => self.mark(text, count).map_or(value.clone(), Json::from),
            Json::Number(number) => match self.mark(&number.to_string(), count) {
                Some(marked) => format!("{}{NUMBER};{marked}", self.start).into(),
                None => value.clone(),
            },
            Json::List(items) => items.iter().map(|it| self.mark_value(it, count)).collect(),
            Json::Map(entries) => Json::object(entries.iter().map(|(key, entry)| {
                let key = self.mark(key, count).map_or(key.clone(), Name::from);
                (key, self.mark_value(entry, count))
            })),
            Json::Null | Json::Bool(_) => value.clone(),
        }
    }

    fn mark(&self, text: &str, count: &mut usize) -> Option<String> {
        let room = (MAX_MARKS + 1).saturating_sub(*count);
        let mut matches: Vec<_> = self.masker.matches(text).take(room).collect();
        *count += matches.len();
        matches.sort_by_key(|range| range.start);
        let (mut marked, mut covered) = (String::new(), 0);
        for range in matches {
            if range.end > covered {
                marked += &text[covered..range.start.max(covered)];
                // Where two secrets overlap, the later mark stands for the rest of its own.
                let (hash, skip) = (
                    self.hash(&text[range.clone()]),
                    covered.saturating_sub(range.start),
                );
                marked += &format!("{}{hash}+{skip};", self.start);
                covered = range.end;
            }
        }
        (covered > 0).then(|| marked + &text[covered..])
    }

    /// `value` as it was before it was marked.
    pub fn take_out(&self, value: &Json) -> Result<Json, Failure> {
        if !has_marks(value) {
            return Ok(value.clone());
        }
        let secrets: Vec<_> = self.masker.forms().map(|it| (self.hash(it), it)).collect();
        self.restore_value(value, &secrets).ok_or_else(|| {
            Failure::new(
                code::INVALID_ARGUMENTS,
                "the result to undo held a secret, which is never stored, and cannot be put back: that secret has changed or is no longer granted; give it its old value, or settle the step by hand",
            )
        })
    }

    fn restore_value(&self, value: &Json, secrets: &[(String, &str)]) -> Option<Json> {
        Some(match value {
            Json::String(text) => {
                let restored = self.restore(text, secrets)?;
                match text.strip_prefix(&self.start) {
                    Some(rest) if rest.starts_with(NUMBER) => Json::parse(&restored).ok()?,
                    _ => restored.into(),
                }
            }
            Json::List(items) => {
                let items = items.iter().map(|item| self.restore_value(item, secrets));
                items.collect::<Option<_>>()?
            }
            Json::Map(entries) => {
                let entries = entries.iter().map(|(key, entry)| {
                    Some((
                        self.restore(key, secrets)?,
                        self.restore_value(entry, secrets)?,
                    ))
                });
                Json::object(entries.collect::<Option<Vec<_>>>()?)
            }
            _ => value.clone(),
        })
    }

    fn restore(&self, text: &str, secrets: &[(String, &str)]) -> Option<String> {
        let mut parts = text.split(&self.start);
        let mut restored = parts.next()?.to_owned();
        for part in parts {
            let (mark, rest) = part.split_once(';')?;
            if mark != NUMBER {
                let (hash, skip) = mark.split_once('+')?;
                let (_, secret) = secrets.iter().find(|(known, _)| known == hash)?;
                restored += secret.get(skip.parse().ok()?..)?;
            }
            restored += rest;
        }
        Some(restored)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECRETS: [&str; 4] = ["2024", "abcd", "cdef", "pé \"x\""];

    fn result() -> Json {
        let text = r#"{"id": "ch-2024-17", "k2024": [120245, "abcdef2024", "p%C3%A9%20%22x%22", "pé \"x\"", 7, null]}"#;
        Json::parse(text).unwrap()
    }

    #[test]
    fn a_marked_result_holds_no_secret_and_comes_back_as_it_was() {
        let masker = Masker::new(SECRETS);
        let marks = Marks::new("seed", &masker);
        let marked = marks.put_in(&result()).unwrap();
        let text = marked.to_json();
        assert_eq!(masker.mask(&text), text);
        assert_eq!(marks.take_out(&marked), Ok(result()));
        assert_eq!(marks.put_in(&"nothing".into()), None);
    }

    #[test]
    fn a_mark_gives_no_other_secret_and_none_to_another_run() {
        let masker = Masker::new(SECRETS);
        let marked = Marks::new("seed", &masker).put_in(&result()).unwrap();
        let changed = Masker::new(["2025", "abcd", "cdef"]);
        assert!(Marks::new("seed", &changed).take_out(&marked).is_err());
        assert_eq!(Marks::new("other", &masker).take_out(&marked), Ok(marked));
    }

    #[test]
    fn a_result_with_too_many_secrets_is_never_given_masked() {
        let masker = Masker::new(["x"]);
        let marks = Marks::new("seed", &masker);
        let marked = marks.put_in(&"x".repeat(MAX_MARKS + 1).into()).unwrap();
        assert!(marked.size() < 100 && marks.take_out(&marked).is_err());
    }
}
