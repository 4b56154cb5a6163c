//! The text that a machine is saved as. Each line is one of these, in this order:
//!
//! 1. the format and a checksum of the other lines;
//! 2. the table of values, to which the JSON in the other lines refers;
//! 3. the state that tasks share;
//! 4. for each function in progress, `TASK KIND JSON`.

use backstitch_core::json::ValueTable;
use sha2::{Digest, Sha256};

/// Raise this with any change to what is saved. A snapshot is only a cache of its journal, so one
/// of another format needs no migration: the run is replayed instead.
const FORMAT: &str = "snapshot-1";

/// Why a snapshot cannot be used. The run's journal can still be replayed.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum SnapshotError {
    /// Another release wrote it.
    #[error("the snapshot is of another format")]
    OtherFormat,
    /// It is not as it was written.
    #[error("the snapshot does not match its checksum")]
    Damaged,
    /// It does not lead to a state of this workflow.
    #[error("the snapshot does not fit the workflow: {0}")]
    Mismatch(String),
}

/// A snapshot without its first line.
#[derive(Default)]
pub struct Parts<Text> {
    pub values: ValueTable,
    /// With its line break, when it is written.
    pub state: Text,
    pub frames: Text,
}

fn checksum(parts: &[&str]) -> String {
    let hash = (parts.iter()).fold(Sha256::new(), |hash, part| hash.chain_update(part));
    hex::encode(&hash.finalize()[..8])
}

pub fn write(parts: Parts<String>) -> String {
    let values = parts.values.into_text();
    let body = [&values, "\n", &parts.state, &parts.frames];
    let checksum = checksum(&body);
    [&[FORMAT, " ", &checksum, "\n"], &body]
        .map(|it| &it[..])
        .concat()
        .concat()
}

pub fn read(text: &str) -> Result<Parts<&str>, SnapshotError> {
    let (head, body) = text.split_once('\n').ok_or(SnapshotError::Damaged)?;
    match head.split_once(' ') {
        Some((FORMAT, expected)) if expected == checksum(&[body]) => {}
        Some((FORMAT, _)) | None => return Err(SnapshotError::Damaged),
        Some(_) => return Err(SnapshotError::OtherFormat),
    }
    let (values, rest) = body.split_once('\n').ok_or(SnapshotError::Damaged)?;
    let (state, frames) = rest.split_once('\n').ok_or(SnapshotError::Damaged)?;
    Ok(Parts {
        values: ValueTable::from_text(values)?,
        state,
        frames,
    })
}

impl From<serde_json::Error> for SnapshotError {
    fn from(error: serde_json::Error) -> Self {
        Self::Mismatch(error.to_string())
    }
}
