//! Serialises data together with a table of the [`Json`] values in it.
//!
//! Plain JSON would write a shared value once for each use, drop the tags of sensitive values, and
//! nest too deeply to be read back. Here each value is written as a [`Slot`], and the table is flat.
//! serde cannot pass state to a `Serialize` impl, so the table in use is kept in a thread-local.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use serde::de::{DeserializeOwned, Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Json, Number, Plain};
use crate::Name;

/// A value of up to this many bytes is written in place, since an entry would cost more.
const MAX_INLINE_BYTES: u64 = 64;

thread_local! {
    static ACTIVE: RefCell<Option<ValueTable>> = const { RefCell::new(None) };
}

/// The large or tagged values of some serialised data, each stored once.
#[derive(Default)]
pub struct ValueTable {
    /// Holding them also keeps their addresses from being reused.
    values: Vec<Json>,
    /// One for each value, while writing. An entry refers only to earlier ones.
    entries: Vec<Entry>,
    by_address: HashMap<usize, usize>,
}

/// Written as `[value]`, or as the number of an entry.
enum Slot {
    Inline(Json),
    Entry(usize),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Entry {
    Text(Name),
    /// A long number, as it is written.
    Number(String),
    List(Vec<Slot>),
    Map(Vec<(Name, Slot)>),
    Sensitive(Slot, Name, Vec<Name>),
}

impl ValueTable {
    /// Appends `data` to `text` as one line of JSON, and adds its values to the table.
    pub fn write(&mut self, text: &mut String, data: &impl Serialize) {
        let line = self.activate(|| serde_json::to_string(data));
        text.push_str(&line.expect("our types have string keys"));
        text.push('\n');
    }

    /// The table as one line of JSON, without a line break.
    pub fn into_text(self) -> String {
        serde_json::to_string(&self.entries).expect("entries have no maps")
    }

    /// Reads what [`into_text`](Self::into_text) gave.
    pub fn from_text(text: &str) -> serde_json::Result<Self> {
        let mut table = Self::default();
        for entry in super::from_str::<Vec<Entry>>(text)? {
            let value = table.value_of_entry(entry).ok_or_else(missing_entry)?;
            table.values.push(value);
        }
        Ok(table)
    }

    /// Reads a line that [`write`](Self::write) gave.
    pub fn read<T: DeserializeOwned>(&mut self, line: &str) -> serde_json::Result<T> {
        self.activate(|| super::from_str(line))
    }

    fn activate<T>(&mut self, action: impl FnOnce() -> T) -> T {
        /// Also on a panic, or the thread would go on writing every value as a slot.
        struct Deactivate<'a>(&'a mut ValueTable);
        impl Drop for Deactivate<'_> {
            fn drop(&mut self) {
                *self.0 = ACTIVE.take().unwrap_or_default();
            }
        }
        ACTIVE.set(Some(std::mem::take(self)));
        let _guard = Deactivate(self);
        action()
    }

    fn slot_of(&mut self, value: &Json) -> Slot {
        let address = match value {
            Json::Sensitive(it) => Arc::as_ptr(it).addr(),
            _ if value.size() <= MAX_INLINE_BYTES && !value.has_sensitive() => {
                return Slot::Inline(value.clone());
            }
            Json::String(text) => Arc::as_ptr(text).addr(),
            Json::List(items) => Arc::as_ptr(items).addr(),
            Json::Map(entries) => Arc::as_ptr(entries).addr(),
            Json::Number(number) if let Some(long) = number.as_long() => long.as_ptr().addr(),
            Json::Null | Json::Bool(_) | Json::Number(_) => return Slot::Inline(value.clone()),
        };
        if let Some(number) = self.by_address.get(&address) {
            return Slot::Entry(*number);
        }
        let entry = match value {
            Json::Sensitive(it) => {
                Entry::Sensitive(self.slot_of(&it.value), it.shown.clone(), it.parts.clone())
            }
            Json::List(items) => Entry::List(items.iter().map(|it| self.slot_of(it)).collect()),
            Json::Map(entries) => {
                let slots = (entries.iter()).map(|(key, it)| (key.clone(), self.slot_of(it)));
                Entry::Map(slots.collect())
            }
            Json::String(text) => Entry::Text(text.clone()),
            Json::Number(number) => Entry::Number(number.to_string()),
            Json::Null | Json::Bool(_) => unreachable!("these have no address"),
        };
        self.by_address.insert(address, self.values.len());
        self.values.push(value.clone());
        self.entries.push(entry);
        Slot::Entry(self.values.len() - 1)
    }

    fn value_of(&self, slot: Slot) -> Option<Json> {
        match slot {
            Slot::Inline(value) => Some(value),
            Slot::Entry(number) => self.values.get(number).cloned(),
        }
    }

    fn value_of_entry(&self, entry: Entry) -> Option<Json> {
        match entry {
            Entry::Text(text) => Some(Json::String(text)),
            Entry::Number(text) => Number::parse(&text).map(Json::Number),
            Entry::List(slots) => slots.into_iter().map(|it| self.value_of(it)).collect(),
            Entry::Map(slots) => {
                let entries = (slots.into_iter()).map(|(key, it)| Some((key, self.value_of(it)?)));
                entries.collect::<Option<Vec<_>>>().map(Json::object)
            }
            Entry::Sensitive(slot, shown, parts) => {
                Some(self.value_of(slot)?.shown_as(shown, parts))
            }
        }
    }
}

fn missing_entry<E: Error>() -> E {
    E::custom("a value refers to an entry that is not in the table")
}

/// Whether this thread is reading or writing with a [`ValueTable`].
pub(crate) fn is_active() -> bool {
    ACTIVE.with_borrow(Option::is_some)
}

pub(super) fn serialize<S: Serializer>(value: &Json, serializer: S) -> Result<S::Ok, S::Error> {
    match ACTIVE.with_borrow_mut(|table| Some(table.as_mut()?.slot_of(value))) {
        Some(slot) => slot.serialize(serializer),
        None => Plain(value).serialize(serializer),
    }
}

pub(super) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Json, D::Error> {
    if !is_active() {
        return Plain::deserialize(deserializer).map(|Plain(value)| value);
    }
    let slot = Slot::deserialize(deserializer)?;
    (ACTIVE.with_borrow(|table| table.as_ref()?.value_of(slot))).ok_or_else(missing_entry)
}

impl Serialize for Slot {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Inline(value) => [Plain(value)].serialize(serializer),
            Self::Entry(number) => number.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Slot {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(SlotVisitor)
    }
}

struct SlotVisitor;

impl<'de> Visitor<'de> for SlotVisitor {
    type Value = Slot;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the number of an entry, or a list of one value")
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<Slot, E> {
        (number.try_into().map(Slot::Entry)).map_err(|_| missing_entry())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Slot, A::Error> {
        let Plain(value) =
            (access.next_element()?).ok_or_else(|| Error::invalid_length(0, &self))?;
        Ok(Slot::Inline(value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Failure;

    /// Gives the copy, and the bytes that it took.
    fn round_trip<T: Serialize + DeserializeOwned>(data: &T) -> (T, usize) {
        let (mut table, mut line) = (ValueTable::default(), String::new());
        table.write(&mut line, data);
        let table = table.into_text();
        let copy = ValueTable::from_text(&table).unwrap().read(&line).unwrap();
        (copy, table.len() + line.len())
    }

    #[test]
    fn values_come_back_as_they_were() {
        let long = "1234567890".repeat(8);
        let text = format!(
            r#"{{"z":[{long},-0.0,1.0,1e300,0.1234567890123456789012],"a":"{long}\n","e":{{}},"n":null}}"#
        );
        let data = (Json::parse(&text).unwrap(), Some(Json::Null), None::<Json>);
        let (copy, _) = round_trip(&data);
        assert_eq!(copy.0.to_json(), data.0.to_json());
        assert_eq!(copy, data);
    }

    #[test]
    fn a_shared_value_is_written_once() {
        let doubled = (0..80).fold(Json::from("x".repeat(1000)), |value, _| {
            vec![value.clone(), value].into()
        });
        let (copies, bytes) = round_trip(&vec![doubled; 100]);
        assert_eq!((copies[99].size(), copies[99].depth()), (u64::MAX, 80));
        assert!(bytes < 4000, "{bytes}");

        let long = Json::parse(&"7".repeat(1000)).unwrap();
        let (copies, bytes) = round_trip(&vec![long.clone(); 100]);
        assert!(copies[99] == long && bytes < 2000, "{bytes}");
    }

    #[test]
    fn a_value_past_the_parser_s_depth_limit_is_read() {
        let deep = (0..300).fold(Json::Null, |value, _| vec![value].into());
        assert_eq!(round_trip(&deep).0.depth(), 300);
    }

    #[test]
    fn tags_are_kept_only_with_a_table() {
        let pin = Json::from("4711").hidden();
        let failure = Failure {
            details: Json::object([("pin", pin.clone())]),
            ..Failure::saying("code", &pin)
        };
        let shown = r#"{"code":"code","message":"***","details":{"pin":"***"}}"#;
        assert_eq!(round_trip(&failure).0.to_value().shown().to_json(), shown);

        let plain = r#"{"code":"code","message":"4711","details":{"pin":"4711"}}"#;
        assert_eq!(serde_json::to_string(&failure).unwrap(), plain);
        let forged = r#"{"code":"c","message":"m","tag":{"value":1,"shown":"x","parts":[]}}"#;
        let forged: Failure = serde_json::from_str(forged).unwrap();
        assert!(forged.tag.is_none());
    }

    #[test]
    fn a_reference_to_a_missing_entry_is_an_error() {
        assert!(ValueTable::from_text(r#"[{"list":[0]}]"#).is_err());
        assert!(ValueTable::default().read::<Json>("0").is_err());
    }
}
