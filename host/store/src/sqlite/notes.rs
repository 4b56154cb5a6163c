//! Notes.

use async_trait::async_trait;
use rusqlite::Connection;

use super::claims::fence;
use super::error::SqlResult;
use super::sql::{Sql, number};
use super::{Sqlite, usage};
use crate::catalog::UsageChange;
use crate::journal::OtherNotes;
use crate::{Claim, NoteKey, Notes, Result, RunKey};

#[async_trait]
impl Notes for Sqlite {
    async fn save_note(&self, claim: Claim, note: NoteKey<'_>, value: Vec<u8>) -> Result<bool> {
        let (step, name) = (note.step.to_owned(), note.name.to_owned());
        self.write(move |db| save(db, claim, &step, &name, &value))
            .await
    }

    async fn note(&self, run: RunKey, note: NoteKey<'_>) -> Result<Option<Vec<u8>>> {
        let key = (run, note.step.to_owned(), note.name.to_owned());
        self.read(move |db| {
            db.value(
                "SELECT value FROM notes WHERE run = ? AND step = ? AND name = ?",
                key,
            )
        })
        .await
    }
}

fn save(db: &Connection, claim: Claim, step: &str, name: &str, value: &[u8]) -> SqlResult<bool> {
    let tenant = fence(db, claim)?;
    let sql = "SELECT count(*) FILTER (WHERE name != ?3), coalesce(sum(length(value)) FILTER (WHERE name != ?3), 0),
                      coalesce(sum(length(value)) FILTER (WHERE name = ?3), 0)
               FROM notes WHERE run = ?1 AND step = ?2";
    let mut found = db.rows(sql, (claim.run, step, name), |row| {
        let others = OtherNotes {
            count: number(row, 0)?,
            bytes: number(row, 1)?,
        };
        Ok((others, row.get::<_, i64>(2)?))
    })?;
    let (others, replaced_bytes) = found.pop().unwrap_or_default();
    if !others.leave_room_for(value) {
        return Ok(false);
    }
    db.execute_cached(
        "REPLACE INTO notes VALUES (?, ?, ?, ?)",
        (claim.run, step, name, value),
    )?;
    usage::add(
        db,
        &tenant,
        UsageChange::bytes(value.len() as i64 - replaced_bytes),
    )?;
    Ok(true)
}
