//! An append as text, ready for a database. It is made on the caller's thread, not the writer's.

use backstitch_core::Name;
use backstitch_machine::{Change, Refusal, Status};

use super::append::{Append, Outline, Release};
use crate::SignalKey;
use crate::encoding::{CHUNK_BYTES, encode, signed};

pub(crate) struct Encoded {
    pub outline: Outline,
    pub chunks: Vec<Chunk>,
    pub changes: Vec<EncodedChange>,
    /// Each signal that is answered, with the reason if it is refused.
    pub answers: Vec<(SignalKey, Option<String>)>,
    pub report: Option<(Status, String)>,
    pub time: i64,
    pub release: Option<Release>,
}

/// One row of the journal: records as JSON Lines.
pub(crate) struct Chunk {
    /// How many records the journal has up to the end of these.
    pub upto: i64,
    pub lines: String,
}

pub(crate) enum EncodedChange {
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
            outline: append.outline(),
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
