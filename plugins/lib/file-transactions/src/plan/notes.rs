//! Keeps a plan and old bytes in notes, each of which has a size limit and costs a disk sync.

use backstitch_sdk::{Failure, Result, host};
use serde::{Deserialize, Serialize};

use super::Plan;

/// Half of what a note may hold, to spare memory.
const CHUNK: usize = 8 << 20;

/// A step's notes may come to 1GiB. The rest of that is for its plan.
pub const MAX_BACKUP: u64 = 960 << 20;

pub fn save_plan(plan: &Plan) -> Result<()> {
    let mut bytes = serde_json::to_vec(plan)?;
    // A short chunk marks the end.
    if bytes.len().is_multiple_of(CHUNK) {
        bytes.push(b' ');
    }
    // The first chunk is saved last, so that a plan is stored completely or not at all.
    let mut chunks = bytes.chunks(CHUNK).enumerate().rev();
    chunks.try_for_each(|(index, chunk)| host::save(&format!("plan.{index}"), chunk))
}

pub fn load_plan() -> Result<Option<Plan>> {
    let mut bytes = Vec::new();
    while bytes.len().is_multiple_of(CHUNK) {
        match host::load(&format!("plan.{}", bytes.len() / CHUNK)) {
            Some(chunk) if !chunk.is_empty() => bytes.extend(chunk),
            _ => return Ok(None),
        }
    }
    Ok(Some(serde_json::from_str(str::from_utf8(&bytes)?)?))
}

pub fn forget_plan() -> Result<()> {
    host::save("plan.0", &[])
}

/// How far a plan has got. The disk cannot tell, since other steps may have changed it again.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Stage {
    /// Any of its changes may be there.
    #[default]
    Unfinished,
    Done,
    Undoing,
    Undone,
}

impl Stage {
    pub fn load() -> Result<Self> {
        Ok(host::load_json("stage")?.unwrap_or_default())
    }

    pub fn save(self) -> Result<()> {
        host::save_json("stage", &self)
    }
}

/// Saves old files end to end, so that many small ones share a note.
#[derive(Default)]
pub struct BackupWriter {
    saved: u64,
    pending: Vec<u8>,
}

impl BackupWriter {
    pub fn offset(&self) -> u64 {
        self.saved * CHUNK as u64 + self.pending.len() as u64
    }

    pub fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at(bytes.len().min(CHUNK - self.pending.len()));
            self.pending.extend(now);
            bytes = later;
            if self.pending.len() == CHUNK {
                self.flush()?;
            }
        }
        Ok(())
    }

    /// Saves the last chunk.
    pub fn flush(&mut self) -> Result<()> {
        if !self.pending.is_empty() {
            host::save(&format!("old.{}", self.saved), &self.pending)?;
            self.pending.clear();
            self.saved += 1;
        }
        Ok(())
    }
}

#[derive(Default)]
pub struct BackupReader {
    /// The chunk last loaded, and its number.
    loaded: Option<(u64, Vec<u8>)>,
}

impl BackupReader {
    pub fn stream(
        &mut self,
        mut range: std::ops::Range<u64>,
        sink: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        while !range.is_empty() {
            let (index, start) = (range.start / CHUNK as u64, range.start % CHUNK as u64);
            if self.loaded.as_ref().is_none_or(|it| it.0 != index) {
                self.loaded = host::load(&format!("old.{index}")).map(|chunk| (index, chunk));
            }
            let length = (range.end - range.start).min(CHUNK as u64 - start);
            let part = start as usize..(start + length) as usize;
            let bytes = self.loaded.as_ref().and_then(|it| it.1.get(part));
            let lost = || Failure::new("cannot_undo", "the old bytes are gone from the store");
            sink(bytes.ok_or_else(lost)?)?;
            range.start += length;
        }
        Ok(())
    }
}
