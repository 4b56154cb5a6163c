//! Notes.

use async_trait::async_trait;

use super::{Memory, claimed};
use crate::journal::OtherNotes;
use crate::{Claim, NoteKey, Notes, Result, RunKey};

#[async_trait]
impl Notes for Memory {
    async fn save_note(&self, claim: Claim, note: NoteKey<'_>, value: Vec<u8>) -> Result<bool> {
        let mut tables = self.tables();
        let notes = claimed(&mut tables.runs, claim)?
            .notes
            .entry(note.step.into())
            .or_default();
        let mut others = OtherNotes::default();
        for (_, other) in notes.iter().filter(|(name, _)| *name != note.name) {
            others.count += 1;
            others.bytes += other.len() as u64;
        }
        let fits = others.leave_room_for(&value);
        if fits {
            notes.insert(note.name.into(), value);
        }
        Ok(fits)
    }

    async fn note(&self, run: RunKey, note: NoteKey<'_>) -> Result<Option<Vec<u8>>> {
        Ok(self
            .read(run, |run| run.notes.get(note.step)?.get(note.name).cloned())
            .flatten())
    }
}
