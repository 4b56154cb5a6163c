//! Masks JSON text, which stays JSON. It is not parsed whole, so that no number is rounded.

use std::borrow::Cow;

use serde_json::value::RawValue;

use crate::Masker;

impl Masker {
    /// Masks the strings, keys and numbers of a JSON document. A string may have been cut short.
    /// Other text is masked as it is.
    pub fn mask_json<'a>(&self, json: &'a str) -> Cow<'a, str> {
        if self.is_empty() {
            return Cow::Borrowed(json);
        }
        if serde_json::from_str::<&RawValue>(json).is_err() {
            return self.mask(json);
        }
        let (mut masked, mut copied, mut at) = (String::new(), 0, 0);
        while let Some(found) =
            json[at..].find(|c: char| c == '"' || c == '-' || c.is_ascii_digit())
        {
            let start = at + found;
            let literal = literal_at(&json[start..]);
            at = start + literal.len();
            // A number, or a string with half of a surrogate pair, is searched as it is written.
            let text = serde_json::from_str::<String>(literal);
            let text = text.as_deref().unwrap_or(literal.trim_matches('"'));
            if let Cow::Owned(text) = self.mask_cut(text) {
                masked.extend([
                    &json[copied..start],
                    &serde_json::Value::from(text).to_string(),
                ]);
                copied = at;
            }
        }
        match copied {
            0 => Cow::Borrowed(json),
            _ => Cow::Owned(masked + &json[copied..]),
        }
    }
}

/// The string or number at the start of `json`, which is the rest of a valid document.
fn literal_at(json: &str) -> &str {
    match serde_json::Deserializer::from_str(json)
        .into_iter::<&RawValue>()
        .next()
    {
        Some(Ok(literal)) => literal.get(),
        _ => json,
    }
}
