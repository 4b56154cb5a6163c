//! Reads JSON. serde_json would round a long number, so each is taken out of the text first, and
//! put back as the value is built.

use std::collections::VecDeque;
use std::fmt;

use minijinja::{Error, Value};
use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use crate::number;
use crate::values::invalid;

pub fn fromjson(json: &str) -> Result<Value, Error> {
    read(json.into(), false)
        .map_err(|error| invalid(format!("`fromjson` was not given JSON: {error}")))
}

/// A map's `item` may be deeper than serde_json allows. The engine bounds it.
pub fn scope(json: String) -> Result<Value, String> {
    read(json, true).map_err(|error| format!("the scope is not JSON: {error}"))
}

fn read(json: String, any_depth: bool) -> serde_json::Result<Value> {
    let mut json = json.into_bytes();
    let mut builder = Builder {
        taken: prepare(&mut json),
        numbers: 0,
    };
    let mut reader = serde_json::Deserializer::from_slice(&json);
    if any_depth {
        reader.disable_recursion_limit();
    }
    let value = builder.deserialize(&mut reader)?;
    reader.end().map(|()| value)
}

/// Overwrites each long number by a zero, and gives them with their places among all the numbers.
/// Nothing moves, so an error names the right line and column.
fn prepare(json: &mut [u8]) -> VecDeque<(usize, Value)> {
    let (mut taken, mut numbers, mut at) = (VecDeque::new(), 0, 0);
    while let Some(byte) = json.get(at) {
        let rest = match byte {
            b'"' => {
                at += 1 + mend_string(&mut json[at + 1..]);
                continue;
            }
            b'-' | b'0'..=b'9' => &mut json[at..],
            _ => {
                at += 1;
                continue;
            }
        };
        let is_part = |it: &&u8| matches!(it, b'0'..=b'9' | b'-' | b'+' | b'.' | b'e' | b'E');
        let length = rest.iter().take_while(is_part).count();
        let text = str::from_utf8(&rest[..length]).unwrap_or_default();
        if !number::is_short(text)
            && serde_json::from_str::<IgnoredAny>(text).is_ok()
            && let Some(value) = number::parse(text)
        {
            taken.push_back((numbers, value));
            rest[..length].fill(b' ');
            rest[0] = b'0';
        }
        (numbers, at) = (numbers + 1, at + length);
    }
    taken
}

/// Makes half of a surrogate pair U+FFFD, up to the closing quote. Gives the length with that.
fn mend_string(json: &mut [u8]) -> usize {
    let unit = |json: &[u8], at: usize| {
        let digits = json.get(at..at + 6)?.strip_prefix(b"\\u")?;
        u16::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
    };
    let mut at = 0;
    while let Some(&byte) = json.get(at).filter(|it| **it != b'"') {
        at += match (byte == b'\\').then(|| unit(json, at)) {
            None => 1,
            Some(Some(0xD800..0xDC00)) if matches!(unit(json, at + 6), Some(0xDC00..0xE000)) => 12,
            Some(Some(0xD800..0xE000)) => {
                json[at + 2..at + 6].copy_from_slice(b"fffd");
                6
            }
            Some(_) => 2,
        };
    }
    at + 1
}

struct Builder {
    taken: VecDeque<(usize, Value)>,
    /// How many have been read.
    numbers: usize,
}

impl Builder {
    fn number(&mut self, read: Value) -> Value {
        let taken = self.taken.pop_front_if(|(at, _)| *at == self.numbers);
        self.numbers += 1;
        taken.map_or(read, |(_, value)| value)
    }
}

impl<'de> DeserializeSeed<'de> for &mut Builder {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, reader: D) -> Result<Value, D::Error> {
        reader.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for &mut Builder {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(().into())
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_u64<E>(self, value: u64) -> Result<Value, E> {
        Ok(self.number(value.into()))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Value, E> {
        Ok(self.number(value.into()))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Value, E> {
        Ok(self.number(value.into()))
    }

    fn visit_str<E>(self, value: &str) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Value, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = list.next_element_seed(&mut *self)? {
            items.push(item);
        }
        Ok(items.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Value, A::Error> {
        let mut entries = Vec::new();
        while let Some(key) = map.next_key_seed(&mut *self)? {
            entries.push((key, map.next_value_seed(&mut *self)?));
        }
        Ok(Value::from_pairs(entries))
    }
}
