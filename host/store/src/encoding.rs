//! A write as text, ready for a database. It is made on the caller's thread, not the writer's.

use backstitch_core::Name;
use backstitch_machine::{Change, Refusal, Status, Time};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Append, Error, Release, Result, SignalKey};

/// A row of the journal ends once it is this long, and so does a read.
pub const CHUNK_BYTES: usize = 1 << 20;

/// How deeply stored JSON may nest. A value may have 100 levels, but an entry of the undo log holds
/// one inside another, and templates that take three levels for each of theirs.
const MAX_DEPTH: usize = 400;

pub struct Encoded {
    pub from: u64,
    pub count: u64,
    pub chunks: Vec<Chunk>,
    pub changes: Vec<EncodedChange>,
    /// With the reason for each refusal.
    pub answers: Vec<(SignalKey, Option<String>)>,
    pub report: Option<(Status, String)>,
    pub time: i64,
    pub release: Option<Release>,
}

/// Records as JSON Lines.
pub struct Chunk {
    /// How many records the journal has up to the end of these.
    pub upto: i64,
    pub lines: String,
}

pub enum EncodedChange {
    AddEffect {
        position: i64,
        zones: Name,
        effect: String,
    },
    RemoveEffect(i64),
    Unlisten(Name),
}

impl Encoded {
    pub fn new(append: &Append) -> Self {
        let mut chunks: Vec<Chunk> = Vec::new();
        for (number, record) in (append.from + 1..).zip(&append.records) {
            let (upto, line) = (signed(number), encode(record));
            match chunks
                .last_mut()
                .filter(|chunk| chunk.lines.len() < CHUNK_BYTES)
            {
                Some(chunk) => {
                    chunk.lines.extend(["\n", &line]);
                    chunk.upto = upto;
                }
                None => chunks.push(Chunk { upto, lines: line }),
            }
        }
        let changes = append.changes.iter().map(|change| match change {
            Change::AddEffect(effect) => EncodedChange::AddEffect {
                position: signed(effect.position),
                zones: effect.zones.clone(),
                effect: encode(effect),
            },
            Change::RemoveEffect(position) => EncodedChange::RemoveEffect(signed(*position)),
            Change::Unlisten(id) => EncodedChange::Unlisten(id.clone()),
        });
        Self {
            from: append.from,
            count: append.records.len() as u64,
            chunks,
            changes: changes.collect(),
            answers: append
                .answers
                .iter()
                .map(|(key, answer)| (*key, answer.clone().err().map(|Refusal(why)| why)))
                .collect(),
            report: append
                .report
                .as_ref()
                .map(|report| (report.status, encode(report))),
            time: signed(append.time),
            release: append.release,
        }
    }

    /// What its records add to their tenant's usage.
    pub fn journal_bytes(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.lines.len()).sum()
    }

    /// About how large it is.
    pub fn bytes(&self) -> usize {
        let changes = self.changes.iter().map(|change| match change {
            EncodedChange::AddEffect { effect, .. } => effect.len(),
            EncodedChange::RemoveEffect(_) | EncodedChange::Unlisten(_) => 0,
        });
        let report = self.report.iter().map(|(_, report)| report.len());
        self.journal_bytes() + changes.chain(report).sum::<usize>()
    }
}

/// Databases have no unsigned integers. A time past the last that they can hold is never reached.
pub fn signed(number: Time) -> i64 {
    i64::try_from(number).unwrap_or(i64::MAX)
}

pub fn encode(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("our types have string keys")
}

pub fn decode<T: DeserializeOwned>(what: &str, text: &str) -> Result<T> {
    let text = &*backstitch_core::json::prepare(text);
    let read_deep = |error| match depth_of(text) {
        ..=MAX_DEPTH => {
            let mut reader = serde_json::Deserializer::from_str(text);
            reader.disable_recursion_limit();
            T::deserialize(&mut reader).and_then(|value| reader.end().map(|()| value))
        }
        _ => Err(error),
    };
    // The reader's own message may quote what it found, which may be sensitive.
    serde_json::from_str(text)
        .or_else(read_deep)
        .map_err(|error| {
            Error::Damaged(format!(
                "{what} in the store is damaged at byte {}",
                error.column()
            ))
        })
}

/// How deeply the brackets of `json` nest, outside its strings.
fn depth_of(json: &str) -> usize {
    let (mut depth, mut deepest, mut is_in_string) = (0_usize, 0, false);
    let mut bytes = json.bytes();
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => is_in_string = !is_in_string,
            b'\\' => _ = bytes.next(),
            b'[' | b'{' if !is_in_string => depth += 1,
            b']' | b'}' if !is_in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}

#[cfg(test)]
mod tests {
    use backstitch_core::Json;

    use super::*;

    #[test]
    fn deep_values_are_read_up_to_the_limit() {
        let nested = |depth| "[".repeat(depth) + r#""[\"[""# + &"]".repeat(depth);
        let read = |depth| decode::<Json>("it", &nested(depth)).map(|value| value.depth());
        assert_eq!(read(MAX_DEPTH), Ok(MAX_DEPTH));
        for depth in [MAX_DEPTH + 1, 1_000_000] {
            assert!(matches!(read(depth), Err(Error::Damaged(_))));
        }
    }
}
