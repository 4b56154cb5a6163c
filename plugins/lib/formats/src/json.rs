//! JSON that stays text, so that its numbers keep every digit.

use std::borrow::Cow;
use std::fmt;

use backstitch_sdk::mend_surrogates;
use indexmap::IndexMap;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::{Error as _, IgnoredAny, MapAccess, Visitor};
use serde::ser::SerializeStruct;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

/// The name by which serde_json knows to read or write a value as text. Its own `RawValue` refuses
/// data that has this for a key.
const RAW: &str = "$serde_json::private::RawValue";

/// Any value. One that was deserialized has no space between its tokens.
#[derive(Clone)]
pub struct Json(Form);

#[derive(Clone)]
enum Form {
    /// Decoded at once, so that a large file's content is not in memory twice.
    String(String),
    Text(String),
}

/// A map whose values stay text.
pub type Members = IndexMap<String, Json>;

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
        reader.deserialize_newtype_struct(RAW, Compacter)
    }
}

struct Compacter;

impl<'de> Visitor<'de> for Compacter {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut raw: A) -> Result<Json, A::Error> {
        raw.next_key::<IgnoredAny>()?;
        let text: &str = raw.next_value()?;
        if text.starts_with('"') {
            let string = serde_json::from_str(text).map_err(A::Error::custom)?;
            return Ok(Json(Form::String(string)));
        }
        let mut compact = String::with_capacity(text.len());
        compact.extend(tokens(text).map(|(_, token)| token));
        Ok(Json(Form::Text(compact)))
    }
}

impl Serialize for Json {
    fn serialize<S: Serializer>(&self, writer: S) -> Result<S::Ok, S::Error> {
        let mut raw = writer.serialize_struct(RAW, 1)?;
        raw.serialize_field(RAW, &self.get())?;
        raw.end()
    }
}

impl JsonSchema for Json {
    fn schema_name() -> Cow<'static, str> {
        "Json".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        true.into()
    }
}

impl Json {
    /// Checks another program's JSON, in which half of a surrogate pair becomes U+FFFD.
    pub fn new(text: Cow<'_, str>) -> serde_json::Result<Self> {
        serde_json::from_str::<IgnoredAny>(&text)?;
        Ok(Self(Form::Text(match mend_surrogates(&text) {
            Cow::Owned(mended) => mended,
            Cow::Borrowed(_) => text.into_owned(),
        })))
    }

    /// As JSON.
    pub fn get(&self) -> Cow<'_, str> {
        match &self.0 {
            Form::String(string) => Value::from(&**string).to_string().into(),
            Form::Text(text) => text.trim_ascii().into(),
        }
    }

    /// Whether this is `null`.
    pub fn is_null(&self) -> bool {
        self.starting('n').is_some()
    }

    /// Whether this is a list or a map.
    pub fn is_nested(&self) -> bool {
        self.starting('[').or(self.starting('{')).is_some()
    }

    /// The content, if this was deserialized from a string.
    pub fn string(&self) -> Option<&str> {
        match &self.0 {
            Form::String(string) => Some(string),
            Form::Text(_) => None,
        }
    }

    /// The items, if this is a list.
    pub fn items(&self) -> Option<Vec<Self>> {
        serde_json::from_str(self.starting('[')?).ok()
    }

    /// The members, if this is a map.
    pub fn members(&self) -> Option<Members> {
        serde_json::from_str(self.starting('{')?).ok()
    }

    fn starting(&self, first: char) -> Option<&str> {
        match &self.0 {
            Form::String(_) => None,
            Form::Text(text) => Some(text.trim_ascii()).filter(|it| it.starts_with(first)),
        }
    }

    /// A string as it is, and anything else as JSON.
    pub fn text(&self) -> Cow<'_, str> {
        self.string().map_or_else(|| self.get(), Cow::Borrowed)
    }

    /// With each item and member on a line of its own, indented by two spaces.
    pub fn indented(&self) -> String {
        let json = self.get();
        let (mut text, mut depth, mut previous) = (String::new(), 0, "");
        for (_, token) in tokens(&json) {
            let (opened, closes) = (matches!(previous, "[" | "{"), matches!(token, "]" | "}"));
            depth = depth + usize::from(opened) - usize::from(closes);
            if opened != closes || previous == "," {
                text.push('\n');
                text.extend(std::iter::repeat_n("  ", depth));
            } else if previous == ":" {
                text.push(' ');
            }
            text += token;
            previous = token;
        }
        text
    }
}

/// Turns `//` and `/* */` comments and trailing commas into spaces. Nothing moves, so an error
/// names the right line and column.
pub fn without_comments(text: &str) -> String {
    let mut bytes = Vec::from(text);
    let mut blank = |at: usize, length: usize| {
        let bytes = bytes[at..][..length].iter_mut();
        bytes.filter(|it| **it != b'\n').for_each(|it| *it = b' ');
    };
    let (mut previous, mut comma) = ("[", None);
    for (at, token) in tokens(text) {
        if token.starts_with("//") || token.starts_with("/*") {
            blank(at, token.len());
            continue;
        }
        if let Some(comma) = comma.filter(|_| matches!(token, "]" | "}")) {
            blank(comma, 1);
        }
        comma = (token == "," && !matches!(previous, "[" | "{")).then_some(at);
        previous = token;
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// The strings, comments, words and punctuation of any text, each with its offset.
fn tokens(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let mut rest = text;
    std::iter::from_fn(move || {
        rest = rest.trim_ascii_start();
        let is_mark = |it: &u8| b"[]{},:\"/".contains(it) || it.is_ascii_whitespace();
        let length = match rest.as_bytes() {
            [] => return None,
            [b'"', content @ ..] => {
                let mut is_escaped = false;
                let end = content.iter().position(|byte| {
                    let is_end = *byte == b'"' && !is_escaped;
                    is_escaped = *byte == b'\\' && !is_escaped;
                    is_end
                });
                end.map(|end| end + 2)
            }
            [b'/', b'/', ..] => rest.find(['\n', '\r']),
            // A comment that is never closed may hide a cut, so it stays for the parser to refuse.
            [b'/', b'*', ..] => Some(rest[2..].find("*/")? + 4),
            [first, ..] if is_mark(first) => Some(1),
            word => word.iter().position(is_mark),
        };
        let (at, token) = (
            text.len() - rest.len(),
            &rest[..length.unwrap_or(rest.len())],
        );
        rest = &rest[token.len()..];
        Some((at, token))
    })
}
