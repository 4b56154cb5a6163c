//! Values that a plugin saves during a call, for its retries and its undo.

use async_trait::async_trait;

use crate::{Claim, Result, RunKey};

/// How many notes one step may keep.
pub const MAX_NOTES: u64 = 10_000;

/// How many bytes they may come to.
pub const MAX_NOTE_BYTES: u64 = 1 << 30;

/// The notes of each step of a run.
#[async_trait]
pub trait Notes: Send + Sync {
    /// Stores or replaces the note. False if its step would pass [`MAX_NOTES`] or [`MAX_NOTE_BYTES`].
    async fn save_note(&self, claim: Claim, note: NoteKey<'_>, value: Vec<u8>) -> Result<bool>;

    /// A note that was saved.
    async fn note(&self, run: RunKey, note: NoteKey<'_>) -> Result<Option<Vec<u8>>>;
}

/// Names a note within its run.
#[derive(Clone, Copy, Debug)]
pub struct NoteKey<'a> {
    /// The step's idempotency key.
    pub step: &'a str,
    /// The name that the plugin chose.
    pub name: &'a str,
}

/// A step's notes, apart from the one that is being saved.
#[derive(Clone, Copy, Default)]
pub(crate) struct OtherNotes {
    pub count: u64,
    pub bytes: u64,
}

impl OtherNotes {
    pub fn leave_room_for(self, value: &[u8]) -> bool {
        self.count < MAX_NOTES && self.bytes + value.len() as u64 <= MAX_NOTE_BYTES
    }
}
