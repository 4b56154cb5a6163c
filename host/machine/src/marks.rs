//! Marks that stand for secrets in a run's values.
//!
//! No secret is stored, yet steps must get a result as it was. So the driver puts a mark in place
//! of each secret that a call gives, and the secret back just before a call or an expression needs
//! it. Here marks are only text, which is displayed as [`MASK`].

use backstitch_mask::MASK;
use sha2::{Digest, Sha256};

use backstitch_core::{Json, Name};

/// What the marks of one run start with. It follows from the run's seed, which no plugin sees, so
/// that data cannot pose as a mark.
#[derive(Clone, Debug)]
pub struct MarkPrefix(Name);

impl MarkPrefix {
    /// What is in the marks on each side of a number, which is stored as a string.
    pub const NUMBER: &str = "number";

    /// That of the run with this seed.
    pub fn of(seed: &str) -> Self {
        let tag = Sha256::new().chain_update("marks").chain_update(seed);
        Self(format!("\u{e000}secret:{}:", hex::encode(&tag.finalize()[..12])).into())
    }

    /// The mark that holds `content`, which has no `;`.
    pub fn mark(&self, content: &str) -> String {
        [&self.0, content, ";"].concat()
    }

    /// Whether any string or key in `value` holds a mark.
    pub fn is_in(&self, value: &Json) -> bool {
        match value.untagged() {
            Json::String(text) => text.contains(&*self.0),
            Json::List(items) => items.iter().any(|item| self.is_in(item)),
            Json::Map(map) => {
                (map.iter()).any(|(key, it)| key.contains(&*self.0) || self.is_in(it))
            }
            _ => false,
        }
    }

    /// `text` with what `replace` gives for the content of each mark, if it has any.
    pub fn replace(&self, text: &str, mut replace: impl FnMut(&str) -> String) -> Option<String> {
        let (before, rest) = text.split_once(&*self.0)?;
        let mut replaced = before.to_owned();
        for part in rest.split(&*self.0) {
            let (content, after) = part.split_once(';').unwrap_or((part, ""));
            if content != Self::NUMBER {
                replaced += &replace(content);
            }
            replaced += after;
        }
        Some(replaced)
    }

    /// `text` with [`MASK`] for each mark, if it has any.
    pub fn mask_text(&self, text: &str) -> Option<String> {
        self.replace(text, |_| MASK.into())
    }

    /// `value` with [`MASK`] for each mark.
    pub fn mask(&self, value: &Json) -> Json {
        let masked = value.change_leaves_and_keys(&mut |leaf| {
            let text = Json::from(self.mask_text(leaf.as_str()?)?);
            Some(match leaf {
                Json::Sensitive(tag) => text.shown_as(tag.shown.clone(), tag.parts.clone()),
                _ => text,
            })
        });
        masked.unwrap_or_else(|| value.clone())
    }
}
