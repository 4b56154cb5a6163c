//! Replaces the secrets in a value with [marks](MarkPrefix) before it is stored, and restores them.
//!
//! A mark holds the text that it replaces, encrypted with a key that is derived from the secret. So
//! the store never has that text, and once the secret has changed the mark cannot be decrypted.

use std::collections::HashSet;

use backstitch_core::json::Number;
use backstitch_core::{Failure, Json, Name, code};
use backstitch_machine::{MASK, MarkPrefix, Returned};
use backstitch_mask::Masker;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use sha2::{Digest, Sha256};

/// A short secret may occur millions of times in one result, and a mark is longer than it.
const MAX_MARKS: usize = 100_000;

/// The content of a mark for text that is past that limit. It cannot be restored.
const LOST: &str = "lost";

/// The marks of one call.
#[derive(Clone)]
pub struct Marks {
    prefix: MarkPrefix,
    seed: Name,
    /// It finds the short secrets that the call has been given.
    pub masker: Masker,
    /// The secrets that the call may have, if not all. The others reach it masked.
    granted: Option<Vec<String>>,
}

impl Marks {
    pub fn new(seed: &Name, secrets: &Masker) -> Self {
        Self {
            prefix: MarkPrefix::of(seed),
            seed: seed.clone(),
            masker: secrets.for_call(),
            granted: None,
        }
    }

    /// Gives back only these secrets.
    pub fn only(self, granted: Vec<String>) -> Self {
        Self {
            granted: Some(granted),
            ..self
        }
    }

    /// The marks of a run that this one spawns.
    pub fn for_child(&self, seed: &Name) -> Self {
        Self {
            prefix: MarkPrefix::of(seed),
            seed: seed.clone(),
            ..self.clone()
        }
    }

    /// `value` with marks, if it holds any secret.
    pub fn mark_secrets(&self, value: &Json) -> Option<Json> {
        self.mark_computed(value, &Json::Null)
    }

    /// Like [`mark_secrets`](Self::mark_secrets), for a value that was computed from `source`. A leaf that is
    /// unmarked in `source` contains a short secret only by coincidence, and stays unmarked.
    pub fn mark_computed(&self, value: &Json, source: &Json) -> Option<Json> {
        let value = Some(value).filter(|_| !self.masker.is_empty())?;
        let (mut count, mut known) = (0, HashSet::new());
        source.change_leaves_and_keys(&mut |leaf| {
            known.extend(Some(leaf.to_text()).filter(|it| !self.masker.find(it).is_empty()));
            None
        });
        value.change_leaves_and_keys(&mut |leaf| match leaf.untagged() {
            _ if !known.is_empty() && known.contains(&leaf.to_text()) => None,
            Json::String(text) => self.mark(text, &mut count).map(Json::from),
            Json::Number(number) => {
                let edge = self.prefix.mark(MarkPrefix::NUMBER);
                let marked = self.mark(&number.to_string(), &mut count)?;
                Some([&*edge, &marked, &edge].concat().into())
            }
            _ => None,
        })
    }

    /// Marks the secrets in the value that a call gave.
    pub fn mark_reply(&self, returned: &mut Returned) {
        if let Some(value) = returned.outcome.value_mut()
            && let Some(marked) = self.mark_secrets(value)
        {
            (*value, returned.has_marks) = (marked, true);
        }
    }

    fn mark(&self, text: &str, count: &mut usize) -> Option<String> {
        let found = Some(self.masker.find(text)).filter(|it| !it.is_empty())?;
        *count += found.len();
        if *count > MAX_MARKS {
            return Some(self.prefix.mark(LOST));
        }
        let (mut marked, mut copied) = (String::new(), 0);
        for found in found {
            let sealed = self.seal(
                &self.masker.values()[found.value],
                &text[found.range.clone()],
            );
            marked.extend([&text[copied..found.range.start], &self.prefix.mark(&sealed)]);
            copied = found.range.end;
        }
        Some(marked + &text[copied..])
    }

    fn key(&self, secret: &str) -> (LessSafeKey, Sha256) {
        let hash = Sha256::new().chain_update(&*self.seed).chain_update(secret);
        let key = UnboundKey::new(&CHACHA20_POLY1305, &hash.clone().finalize());
        (
            LessSafeKey::new(key.expect("a hash is as long as a key")),
            hash,
        )
    }

    /// The nonce follows from the text, so that equal texts get equal marks.
    fn seal(&self, secret: &str, text: &str) -> String {
        let (key, hash) = self.key(secret);
        let hash = hash.chain_update([0xff]).chain_update(text).finalize();
        let nonce =
            Nonce::try_assume_unique_for_key(&hash[..NONCE_LEN]).expect("it has that length");
        let mut sealed = text.as_bytes().to_vec();
        (key.seal_in_place_append_tag(nonce, Aad::empty(), &mut sealed))
            .expect("it is under 256GiB");
        URL_SAFE_NO_PAD.encode([&hash[..NONCE_LEN], &sealed].concat())
    }

    /// Gives the text, and the secret in it unless that stays masked.
    fn open(&self, content: &str) -> Option<(String, Option<&str>)> {
        let sealed = URL_SAFE_NO_PAD.decode(content).ok()?;
        let (nonce, sealed) = sealed.split_at_checked(NONCE_LEN)?;
        self.masker.values().iter().find_map(|secret| {
            let (nonce, mut bytes) = (
                Nonce::try_assume_unique_for_key(nonce).ok()?,
                sealed.to_vec(),
            );
            let text = self
                .key(secret)
                .0
                .open_in_place(nonce, Aad::empty(), &mut bytes)
                .ok()?;
            if self.granted.as_ref().is_some_and(|it| !it.contains(secret)) {
                return Some((MASK.into(), None));
            }
            Some((String::from_utf8_lossy(text).into(), Some(&**secret)))
        })
    }

    /// `value` as it was before it was marked.
    pub fn restore(&self, value: &Json) -> Result<Json, Failure> {
        let (edge, mut is_lost) = (self.prefix.mark(MarkPrefix::NUMBER), false);
        let restored = value.change_leaves_and_keys(&mut |leaf| {
            let (marked, mut given) = (leaf.as_str()?, HashSet::new());
            let text = self.prefix.replace(marked, |content| {
                let opened = self.open(content);
                is_lost |= opened.is_none();
                let (text, secret) = opened.unwrap_or_default();
                given.extend(secret);
                text
            })?;
            let masked = self.prefix.mask_text(marked)?;
            for secret in given {
                self.masker.give_within(secret, &text, &masked);
            }
            let inside = marked
                .strip_prefix(&edge)
                .and_then(|it| it.strip_suffix(&edge));
            let number = inside
                .filter(|it| !it.contains(&edge))
                .and_then(|_| Number::parse(&text));
            Some(number.map_or_else(|| text.into(), Json::Number))
        });
        match is_lost {
            false => Ok(restored.unwrap_or_else(|| value.clone())),
            true => Err(Failure::new(
                code::INVALID_ARGUMENTS,
                "a result that the step needs held a secret, which is never stored, and cannot be put back: that secret has changed or is no longer granted; give it its old value, or settle the step by hand",
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use backstitch_mask::Reach;

    use super::*;

    fn marks(seed: &str, secrets: &[&str]) -> Marks {
        let mut marks = Marks::new(&seed.into(), &Masker::new(secrets));
        marks.masker = marks.masker.with_all_given(Reach::Anywhere);
        marks
    }

    const SECRETS: [&str; 4] = ["2024", "abcd", "cdef", "pé \"x\""];

    fn result() -> Json {
        let text = r#"{"id": "ch-2024-17", "k2024": [120245, "abcdef2024", "p%c3%A9 %22x%22", "pé \"x\"", 7, null]}"#;
        Json::parse(text).unwrap()
    }

    #[test]
    fn a_marked_result_holds_no_secret_and_comes_back_as_it_was() {
        let marks = marks("seed", &SECRETS);
        let marked = marks.mark_secrets(&result()).unwrap();
        assert_eq!(
            marks.prefix.mask(&marked).to_json(),
            r#"{"id":"ch-***-17","k***":["1***5","*********","***","***",7,null]}"#
        );
        assert_eq!(marks.restore(&marked), Ok(result()));
        assert_eq!(marks.mark_secrets(&"nothing".into()), None);
    }

    #[test]
    fn a_mark_gives_no_other_secret_and_none_to_another_run_or_plugin() {
        let marked = marks("seed", &SECRETS).mark_secrets(&result()).unwrap();
        assert!(
            marks("seed", &["2025", "abcd", "cdef"])
                .restore(&marked)
                .is_err()
        );
        assert_eq!(
            marks("other", &SECRETS).restore(&marked),
            Ok(marked.clone())
        );
        let narrowed = marks("seed", &SECRETS).only(vec!["abcd".into()]);
        let restored = narrowed.restore(&marked).unwrap().to_json();
        assert!(restored.contains("abcd******") && !restored.contains("2024"));
    }

    #[test]
    fn a_result_with_too_many_secrets_is_never_given_masked() {
        let marks = marks("seed", &["x"]);
        let marked = marks
            .mark_secrets(&"x".repeat(MAX_MARKS + 1).into())
            .unwrap();
        assert!(marked.size() < 100 && marks.restore(&marked).is_err());
    }
}
