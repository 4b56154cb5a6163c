//! JSON values that are shared rather than copied.

mod change;
mod map;
mod number;
mod sensitive;
mod table;
mod text;
mod value;

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

pub use map::{Iter, Map};
pub use number::Number;
pub use sensitive::Sensitive;
use serde::de::{DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
pub use table::ValueTable;
pub(crate) use table::is_active as is_table_active;
pub(crate) use text::end_of_string;
pub use text::{from_str, prepare};
pub use value::serialize_exact;

use crate::Name;

/// How deeply lists and maps may nest.
pub const MAX_DEPTH: usize = 100;

/// A JSON value. Cloning, [`size`](Json::size) and [`depth`](Json::depth) take constant time.
#[derive(Clone, Default)]
#[expect(missing_docs, reason = "most variants are JSON's own")]
pub enum Json {
    #[default]
    Null,
    Bool(bool),
    Number(Number),
    String(Arc<str>),
    List(Arc<Measured<Vec<Json>>>),
    Map(Arc<Measured<Map>>),
    /// Only in a run. It is the value inside for every purpose but display.
    Sensitive(Arc<Sensitive>),
}

impl PartialEq for Json {
    fn eq(&self, other: &Self) -> bool {
        match (self.untagged(), other.untagged()) {
            (Self::Null, Self::Null) => true,
            (Self::Bool(a), Self::Bool(b)) => a == b,
            (Self::Number(a), Self::Number(b)) => a == b,
            (Self::String(a), Self::String(b)) => a == b,
            (Self::List(a), Self::List(b)) => a.items == b.items,
            (Self::Map(a), Self::Map(b)) => a.items == b.items,
            _ => false,
        }
    }
}

/// A container that knows its size. Sharing lets a value double at no cost, so limits cannot wait
/// until it is written out.
pub struct Measured<T> {
    items: T,
    size: u64,
    depth: u32,
    has_sensitive: bool,
}

impl<T> Deref for Measured<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.items
    }
}

impl Measured<()> {
    /// From a container's children, each with the bytes that come with it.
    fn of<'a>(children: impl Iterator<Item = (usize, &'a Json)>) -> Self {
        let (mut size, mut depth, mut has_sensitive) = (1_u64, 0, false);
        for (extra, child) in children {
            size = size.saturating_add(child.size().saturating_add(extra as u64));
            depth = depth.max(child.depth());
            has_sensitive |= child.has_sensitive();
        }
        Self {
            items: (),
            size: size.max(2),
            depth: depth as u32 + 1,
            has_sensitive,
        }
    }

    fn holding<T>(self, items: T) -> Arc<Measured<T>> {
        Arc::new(Measured {
            items,
            size: self.size,
            depth: self.depth,
            has_sensitive: self.has_sensitive,
        })
    }
}

/// Why [`Json::parse`] refuses a document that is JSON.
pub(crate) fn too_deep() -> String {
    format!("it nests more than {MAX_DEPTH} levels deep")
}

impl Json {
    /// Reads one JSON document.
    pub fn parse(text: &str) -> Result<Self, String> {
        match from_str::<Self>(text) {
            Ok(value) if value.depth() > MAX_DEPTH => Err(too_deep()),
            Ok(value) => Ok(value),
            Err(error) if error.to_string().starts_with("recursion limit") => Err(too_deep()),
            Err(error) => Err(error.to_string()),
        }
    }

    /// A map with these entries.
    pub fn object<K: Into<Name>>(entries: impl IntoIterator<Item = (K, Json)>) -> Self {
        let entries = entries.into_iter().map(|(key, value)| (key.into(), value));
        Self::from(entries.collect::<Map>())
    }

    /// `{}`.
    pub fn empty_map() -> Self {
        Self::from(Map::new())
    }

    /// The length of this value as compact JSON text, not counting escapes.
    pub fn size(&self) -> u64 {
        match self {
            Self::Null | Self::Bool(true) => 4,
            Self::Bool(false) => 5,
            Self::Number(number) => match number.as_u64() {
                Some(whole) => u64::from(whole.checked_ilog10().unwrap_or(0)) + 1,
                None => number.to_string().len() as u64,
            },
            Self::String(text) => text.len() as u64 + 2,
            Self::List(list) => list.size,
            Self::Map(map) => map.size,
            Self::Sensitive(it) => it.value.size(),
        }
    }

    /// How many lists and maps lie around the innermost value.
    pub fn depth(&self) -> usize {
        match self {
            Self::List(list) => list.depth as usize,
            Self::Map(map) => map.depth as usize,
            _ => 0,
        }
    }

    /// False for `false`, `null`, `0`, `""`, `[]` and `{}`.
    pub fn is_truthy(&self) -> bool {
        match self {
            Self::Null => false,
            Self::Bool(value) => *value,
            Self::Number(number) => number.as_long().is_some() || number.to_f64() != 0.0,
            Self::String(text) => !text.is_empty(),
            Self::List(list) => !list.is_empty(),
            Self::Map(map) => !map.is_empty(),
            Self::Sensitive(it) => it.value.is_truthy(),
        }
    }

    /// Equality by value, in which `1` and `1.0` are the same.
    pub fn equals(&self, other: &Self) -> bool {
        match (self.untagged(), other.untagged()) {
            (Self::Number(a), Self::Number(b)) => a.equals(b),
            (Self::List(a), Self::List(b)) => {
                a.len() == b.len() && a.iter().zip(b.iter()).all(|(a, b)| a.equals(b))
            }
            (Self::Map(a), Self::Map(b)) => {
                a.len() == b.len()
                    && a.iter()
                        .all(|(key, a)| b.get(key).is_some_and(|b| a.equals(b)))
            }
            _ => self == other,
        }
    }

    /// Whether this is `null`.
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    /// The value under `key`, if this is a map that has it.
    pub fn get(&self, key: &str) -> Option<&Self> {
        self.as_map()?.get(key)
    }

    /// The text, if this is a string.
    pub fn as_str(&self) -> Option<&str> {
        match self.untagged() {
            Self::String(text) => Some(text),
            _ => None,
        }
    }

    /// The number, if this is a whole one that is not negative.
    pub fn as_u64(&self) -> Option<u64> {
        match self.untagged() {
            Self::Number(number) => number.as_u64(),
            _ => None,
        }
    }

    /// The elements, if this is a list.
    pub fn as_list(&self) -> Option<&[Self]> {
        match self {
            Self::List(list) => Some(list),
            _ => None,
        }
    }

    /// The entries, if this is a map.
    pub fn as_map(&self) -> Option<&Map> {
        match self {
            Self::Map(map) => Some(map),
            _ => None,
        }
    }

    /// A map with this one's entries and then `entries`, which win. Anything but a map counts as empty.
    pub fn with<K: Into<Name>>(&self, entries: impl IntoIterator<Item = (K, Json)>) -> Self {
        let mut map = self.as_map().cloned().unwrap_or_default();
        map.extend(entries.into_iter().map(|(key, value)| (key.into(), value)));
        Self::from(map)
    }

    /// This map of defaults with the entries of `given` laid over it.
    pub fn under(&self, given: &Self) -> Self {
        if self.as_map().is_some_and(Map::is_empty) && given.as_map().is_some() {
            return given.clone();
        }
        self.with(
            given
                .as_map()
                .into_iter()
                .flatten()
                .map(|(key, value)| (key.clone(), value.clone())),
        )
    }

    /// Anything of ours that serialises, as a value.
    pub fn of(value: &impl Serialize) -> Self {
        let text = serde_json::to_string(value).expect("our types have string keys");
        let text = prepare(&text);
        let mut reader = serde_json::Deserializer::from_str(&text);
        reader.disable_recursion_limit();
        Self::deserialize(&mut reader).expect("it was just written")
    }

    /// A string as it is, and anything else as JSON.
    pub fn to_text(&self) -> String {
        self.as_str().map_or_else(|| self.to_json(), str::to_owned)
    }

    /// Compact JSON text.
    pub fn to_json(&self) -> String {
        match self {
            Self::Map(map) if map.is_empty() => "{}".into(),
            _ => serde_json::to_string(self).expect("keys are strings, so this cannot fail"),
        }
    }

    /// What kind of value this is, for messages: "a list", "null".
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Bool(_) => "a boolean",
            Self::Number(_) => "a number",
            Self::String(_) => "a string",
            Self::List(_) => "a list",
            Self::Map(_) => "a map",
            Self::Sensitive(it) => it.value.kind(),
        }
    }
}

impl From<Vec<Json>> for Json {
    fn from(items: Vec<Json>) -> Self {
        Self::List(Measured::of(items.iter().map(|item| (",".len(), item))).holding(items))
    }
}

impl From<Map> for Json {
    fn from(items: Map) -> Self {
        let children = (items.iter()).map(|(key, value)| (key.len() + r#""":,"#.len(), value));
        Self::Map(Measured::of(children).holding(items))
    }
}

impl FromIterator<Json> for Json {
    fn from_iter<I: IntoIterator<Item = Json>>(items: I) -> Self {
        Self::from(Vec::from_iter(items))
    }
}

impl From<bool> for Json {
    fn from(value: bool) -> Self {
        Self::Bool(value)
    }
}

impl From<u64> for Json {
    fn from(value: u64) -> Self {
        Self::Number(value.into())
    }
}

impl From<&str> for Json {
    fn from(text: &str) -> Self {
        Self::String(text.into())
    }
}

impl From<String> for Json {
    fn from(text: String) -> Self {
        Self::String(text.into())
    }
}

impl fmt::Display for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.to_json())
    }
}

impl fmt::Debug for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Json {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        table::serialize(self, serializer)
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        table::deserialize(deserializer)
    }
}

/// A value as ordinary JSON, also while a [`ValueTable`] is in use.
struct Plain<T>(T);

impl Serialize for Plain<&Json> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Json::Null => serializer.serialize_unit(),
            Json::Bool(value) => serializer.serialize_bool(*value),
            Json::Number(number) => number.serialize(serializer),
            Json::String(text) => serializer.serialize_str(text),
            Json::List(items) => serializer.collect_seq(items.iter().map(Plain)),
            Json::Map(entries) => {
                serializer.collect_map(entries.iter().map(|(key, value)| (key, Plain(value))))
            }
            Json::Sensitive(it) => Plain(&it.value).serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Plain<Json> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(JsonVisitor).map(Plain)
    }
}

struct JsonVisitor;

impl<'de> Visitor<'de> for JsonVisitor {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Json, E> {
        Ok(Json::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Json, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Json, E> {
        Ok(Json::Number(value.into()))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Json, E> {
        Ok(value.into())
    }

    fn visit_f64<E>(self, value: f64) -> Result<Json, E> {
        Ok(Number::from_f64(value).map_or(Json::Null, Json::Number))
    }

    fn visit_str<E>(self, text: &str) -> Result<Json, E> {
        Ok(text::stood_for(text).map_or_else(|| text.into(), Json::Number))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Json, A::Error> {
        let items = std::iter::from_fn(|| access.next_element().transpose());
        items.map(|item| item.map(|Plain(it)| it)).collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Json, A::Error> {
        let mut entries = Map::new();
        while let Some(key) = access.next_key_seed(KeyVisitor)? {
            entries.insert(key, access.next_value::<Plain<Json>>()?.0);
        }
        Ok(entries.into())
    }
}

/// Serde's own way to a [`Name`] copies it twice.
struct KeyVisitor;

impl<'de> DeserializeSeed<'de> for KeyVisitor {
    type Value = Name;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Name, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for KeyVisitor {
    type Value = Name;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string")
    }

    fn visit_str<E>(self, text: &str) -> Result<Name, E> {
        Ok(text.into())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    #[test]
    fn values_keep_their_order_and_digits() {
        let text = r#"{"z":18446744073709551615,"a":-9223372036854775808,"f":0.1,"e":[],"m":{},"s":"","n":null,"l":[false,0]}"#;
        let value = Json::parse(text).unwrap();
        assert_eq!(value.to_json(), text);
        assert_eq!(value.size(), text.len() as u64);
        assert_eq!(Json::from(&Value::from(&value)).to_json(), text);
    }

    #[test]
    fn nesting_is_refused_just_past_the_limit_and_far_past_it() {
        let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
        assert_eq!(Json::parse(&nested(MAX_DEPTH)).unwrap().depth(), MAX_DEPTH);
        for depth in [MAX_DEPTH + 1, 100_000] {
            assert!(
                Json::parse(&nested(depth))
                    .unwrap_err()
                    .contains("100 levels")
            );
        }
    }

    #[test]
    fn a_doubling_value_is_measured_without_being_walked() {
        let doubled = (0..80).fold(Json::from("x"), |value, _| {
            vec![value.clone(), value].into()
        });
        assert_eq!(doubled.size(), u64::MAX);
    }
}
