//! Records, the undo log and reports.

use std::ops::Range;

use async_trait::async_trait;
use backstitch_machine::{Effect, Fetch, Record, Report};
use rusqlite::{Connection, params};

use super::error::SqlResult;
use super::owner::Owners;
use super::sql::{Sql, optional_number, status};
use super::usage::{self, RunUsage};
use super::{Sqlite, pins};
use crate::encoding::{CHUNK_BYTES, decode, signed};
use crate::journal::{EFFECTS_PER_READ, Encoded, EncodedChange, FIRST_EPOCH, RecordPage};
use crate::{Append, Claim, Created, Error, Journal, NewRun, Result, RunKey};

/// A larger write would block an async thread for too long.
const MAX_INLINE_BYTES: usize = 64 << 10;

#[async_trait]
impl Journal for Sqlite {
    async fn create(&self, run: &NewRun, first: &Append) -> Result<Created> {
        first.check_first()?;
        let encoded = Encoded::new(first);
        if first.is_alone && run.header.len() + encoded.bytes() <= MAX_INLINE_BYTES {
            // A pin that has yet to be stored may be large, so it goes to the writer's thread.
            let create_if_pinned = |db: &Connection| {
                if !pins::is_stored(db, &run.pin)? {
                    return Ok(None);
                }
                insert_run(db, &self.owners, run, &encoded).map(Some)
            };
            let outcome = self.writer.try_inline(create_if_pinned);
            if let Some(outcome) = outcome.and_then(SqlResult::transpose) {
                return outcome.map_err(|error| error.into_store_error(&self.path));
            }
        }
        let (owners, run) = (self.owners.clone(), run.clone());
        self.write(move |db| insert_run(db, &owners, &run, &encoded))
            .await
    }

    async fn append(&self, claim: Claim, append: &Append) -> Result<()> {
        let encoded = Encoded::new(append);
        let may_be_inline = append.is_alone && encoded.bytes() <= MAX_INLINE_BYTES;
        let write = move |db: &Connection| append_fenced(db, claim, &encoded);
        if may_be_inline && let Some(outcome) = self.writer.try_inline(&write) {
            return outcome.map_err(|error| error.into_store_error(&self.path));
        }
        self.write(write).await
    }

    async fn records(&self, run: RunKey, range: Range<u64>) -> Result<Vec<Record>> {
        self.read(move |db| read_records(db, run, range)).await
    }

    async fn effects(&self, run: RunKey, fetch: &Fetch) -> Result<(Vec<Effect>, bool)> {
        let fetch = fetch.clone();
        self.read(move |db| read_effects(db, run, &fetch)).await
    }

    async fn header(&self, run: RunKey) -> Result<Option<String>> {
        self.read(move |db| {
            db.value(
                "SELECT lines FROM journal WHERE run = ? AND upto = 0",
                [run],
            )
        })
        .await
    }

    async fn report(&self, run: RunKey) -> Result<Option<Report>> {
        let report = self
            .read(move |db| db.value::<String>("SELECT report FROM runs WHERE key = ?", [run]))
            .await?;
        report
            .map(|report| decode("a run's report", &report))
            .transpose()
    }
}

fn insert_run(
    db: &Connection,
    owners: &Owners,
    run: &NewRun,
    first: &Encoded,
) -> SqlResult<Created> {
    let sql = "SELECT key, epoch FROM runs WHERE tenant = ? AND id = ?";
    let mut existing = db.rows(sql, (&*run.tenant, &*run.id), |row| row.try_into())?;
    if let Some((key, epoch)) = existing.pop() {
        let sql = "SELECT lines = ? FROM journal WHERE run = ? AND upto = 0";
        let has_same_header = db.value(sql, (&run.header, key))? == Some(true);
        return Ok(Created::for_existing(key, epoch, has_same_header));
    }
    if run.is_subject_to_quotas() {
        usage::admit_run(db, &run.tenant)?;
    }
    owners.register()?;
    pins::store(db, &run.pin)?;
    let (status, report) = first
        .report
        .as_ref()
        .map(|(status, report)| (status.as_str(), report))
        .unzip();
    let (owner, due) = match first.release {
        Some(release) => (None, release.due.map(signed)),
        None => (Some(&owners.me), Some(0)),
    };
    db.execute_cached(
        "INSERT OR FAIL INTO runs (tenant, id, is_generated, workflow, status, pin, parent, created, updated, owner, epoch, due, report)
         VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?8, ?9, ?10, ?11, ?12)",
        params![&*run.tenant, &*run.id, run.is_generated, &*run.workflow, status, &*run.pin.document.digest, run.parent, first.time, owner, FIRST_EPOCH, due, report],
    )?;
    let key = db.last_insert_rowid();
    db.execute_cached(
        "INSERT OR FAIL INTO journal VALUES (?, 0, 0, ?)",
        (key, &run.header),
    )?;
    let before = RunUsage {
        tenant: run.tenant.to_string(),
        is_active: false,
        length: 0,
        uncounted: run.header.len() as u64,
    };
    write_rows(db, key, &before, first)?;
    Ok(Created::new(key))
}

fn append_fenced(db: &Connection, claim: Claim, append: &Encoded) -> SqlResult<()> {
    let sql = "SELECT tenant, status, upto, uncounted FROM runs
               LEFT JOIN journal ON journal.rowid = (SELECT rowid FROM journal WHERE run = ?1 ORDER BY upto DESC LIMIT 1)
               WHERE key = ?1 AND epoch = ?2";
    let mut found = db.rows(sql, (claim.run, claim.epoch), |row| {
        Ok(RunUsage {
            tenant: row.get(0)?,
            is_active: !status(row, 1).is_ok_and(|status| status.is_finished()),
            length: optional_number(row, 2)?.unwrap_or(0),
            uncounted: optional_number(row, 3)?.unwrap_or(0),
        })
    })?;
    let before = found.pop().ok_or(Error::Fenced)?;
    if append.outline.is_new(before.length)? {
        update_row(db, claim.run, append)?;
        write_rows(db, claim.run, &before, append)?;
    }
    Ok(())
}

/// A plain step leaves the run's row alone. Otherwise only the columns that change are named, because
/// SQLite rewrites the index entries of all that are.
fn update_row(db: &Connection, run: RunKey, append: &Encoded) -> SqlResult<usize> {
    let due = append.release.map(|release| release.due.map(signed));
    match (&append.report, due) {
        (None, None) => Ok(0),
        (None, Some(due)) => db.execute_cached("UPDATE runs SET owner = NULL, due = ? WHERE key = ?", (due, run)),
        (Some((status, report)), None) => db.execute_cached(
            "UPDATE OR FAIL runs SET status = ?, report = ?, updated = ? WHERE key = ?",
            (status.as_str(), report, append.time, run),
        ),
        (Some((status, report)), Some(due)) => db.execute_cached(
            "UPDATE OR FAIL runs SET status = ?, report = ?, updated = ?, owner = NULL, due = ? WHERE key = ?",
            (status.as_str(), report, append.time, due, run),
        ),
    }
}

/// Writes all of `append` that is not in the run's row.
fn write_rows(db: &Connection, run: RunKey, before: &RunUsage, append: &Encoded) -> SqlResult<()> {
    let uncounted = usage::charge(db, run, before, append)?;
    for chunk in &append.chunks {
        db.execute_cached(
            "INSERT OR FAIL INTO journal VALUES (?, ?, ?, ?)",
            (run, chunk.upto, uncounted, &chunk.lines),
        )?;
    }
    for change in &append.changes {
        match change {
            EncodedChange::AddEffect {
                position,
                zones,
                effect,
            } => db.execute_cached(
                "REPLACE INTO effects VALUES (?, ?, ?, ?)",
                (run, position, &**zones, effect),
            ),
            EncodedChange::RemoveEffect(position) => db.execute_cached(
                "DELETE FROM effects WHERE run = ? AND position = ?",
                (run, position),
            ),
            EncodedChange::Unlisten(id) => db.execute_cached(
                "DELETE FROM listeners WHERE tenant = ? AND correlation_id = ? AND run = ?",
                (&before.tenant, &**id, run),
            ),
        }?;
    }
    for (signal, refusal) in &append.answers {
        db.execute_cached(
            "UPDATE signals SET is_answered = 1, refusal = ?, event = '' WHERE key = ?",
            (refusal, signal),
        )?;
    }
    if append.outline.frees_locks() {
        db.execute_cached("DELETE FROM locks WHERE run = ?", [run])?;
    }
    Ok(())
}

fn read_records(db: &Connection, run: RunKey, range: Range<u64>) -> SqlResult<Vec<Record>> {
    let mut statement = db.prepare_cached(
        "SELECT upto, lines FROM journal WHERE run = ? AND upto > ? ORDER BY upto",
    )?;
    let mut rows = statement.query((run, signed(range.start)))?;
    let mut page = RecordPage::new(range);
    while !page.is_full()
        && let Some(row) = rows.next()?
    {
        let (upto, lines): (i64, String) = row.try_into()?;
        page.add_row(upto as u64, &lines)?;
    }
    Ok(page.into_records())
}

fn read_effects(db: &Connection, run: RunKey, fetch: &Fetch) -> SqlResult<(Vec<Effect>, bool)> {
    let mut statement = db.prepare_cached(
        "SELECT effect FROM effects WHERE run = ?1 AND position >= ?2 AND position < ?3 AND substr(zones, 1, length(?4)) = ?4
         ORDER BY position DESC",
    )?;
    let mut rows = statement.query((
        run,
        signed(fetch.positions.start),
        signed(fetch.positions.end),
        &*fetch.zones,
    ))?;
    let (mut effects, mut bytes) = (Vec::new(), 0);
    while let Some(row) = rows.next()? {
        if effects.len() == EFFECTS_PER_READ || bytes >= CHUNK_BYTES {
            return Ok((effects, true));
        }
        let text: String = row.get(0)?;
        bytes += text.len();
        effects.push(decode("an entry of the undo log", &text)?);
    }
    Ok((effects, false))
}
