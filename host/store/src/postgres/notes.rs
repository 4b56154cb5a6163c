//! Notes. A name is stored as its SHA-256, since `text` cannot hold NUL.

use async_trait::async_trait;

use super::batch::Write;
use super::claims::lock_claimed_runs;
use super::database::{column, number};
use super::statement::{Statement, unnest};
use super::{Postgres, usage};
use crate::journal::OtherNotes;
use crate::{Claim, Error, NoteKey, Notes, Result, RunKey};

#[async_trait]
impl Notes for Postgres {
    async fn save_note(&self, claim: Claim, note: NoteKey<'_>, value: Vec<u8>) -> Result<bool> {
        // Checked first, so that a note that is too large is never sent. A step makes one call at a
        // time, so its notes do not change meanwhile.
        let sql = "SELECT count(*), coalesce(sum(length(value)), 0) FROM notes WHERE run = $1 AND step = $2 AND name <> sha256($3)";
        let name = note.name.as_bytes();
        let read = |row: &_| {
            Ok(OtherNotes {
                count: number(row, 0)?,
                bytes: number(row, 1)?,
            })
        };
        let mut others = self
            .database
            .all(sql, &[&claim.run, &note.step, &name], read)
            .await?;
        if !others
            .pop()
            .is_some_and(|others| others.leave_room_for(&value))
        {
            return Ok(false);
        }
        let write = NoteWrite {
            claim,
            step: note.step.into(),
            name: name.into(),
            value,
        };
        let is_saved = column(&self.notes.write(write).await?, 0)?;
        if is_saved {
            Ok(true)
        } else {
            Err(Error::Fenced)
        }
    }

    async fn note(&self, run: RunKey, note: NoteKey<'_>) -> Result<Option<Vec<u8>>> {
        let sql = "SELECT value FROM notes WHERE run = $1 AND step = $2 AND name = sha256($3)";
        self.database
            .value(sql, &[&run, &note.step, &note.name.as_bytes()])
            .await
    }
}

/// Its row has false if the claim is stale.
pub struct NoteWrite {
    claim: Claim,
    step: String,
    name: Vec<u8>,
    value: Vec<u8>,
}

impl Write for NoteWrite {
    fn target(&self) -> impl Ord {
        (self.claim.run, &self.step, &self.name)
    }

    fn bytes(&self) -> usize {
        self.value.len()
    }

    fn statements<'a>(batch: &[&'a Self]) -> Vec<Statement<'a>> {
        let mut save = Statement::default();
        let given = unnest!(save, batch, |note| [
            run: note.claim.run,
            epoch: note.claim.epoch,
            step: &*note.step,
            name: &*note.name,
            value: &*note.value,
        ]);
        // The tenant is null if the claim is stale.
        let checked = format!(
            "SELECT number, run, step, sha256(name) AS name, value,
                    (SELECT tenant FROM runs WHERE key = given.run AND epoch = given.epoch) AS tenant,
                    (SELECT length(value) FROM notes WHERE run = given.run AND step = given.step AND name = sha256(given.name)) AS replaced
             FROM {given}"
        );
        save.with("checked", &checked);
        save.with(
            "saved",
            "INSERT INTO notes SELECT run, step, name, value FROM checked WHERE tenant IS NOT NULL
             ON CONFLICT (run, step, name) DO UPDATE SET value = excluded.value",
        );
        save.with(
            "counted",
            &usage::add_sql("SELECT tenant, 0, length(value) - coalesce(replaced, 0) FROM checked"),
        );
        vec![
            lock_claimed_runs(&Vec::from_iter(batch.iter().map(|note| note.claim))),
            save.finish("SELECT tenant IS NOT NULL FROM checked ORDER BY number"),
        ]
    }
}
