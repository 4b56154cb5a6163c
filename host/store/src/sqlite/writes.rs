//! The statements that change a store. Each function runs inside a transaction, which any error rolls
//! back whole. `OR FAIL` spares SQLite from preparing to roll one statement back.

use backstitch_machine::{Status, Time};
use rusqlite::{Connection, params};

use super::owner::Owners;
use super::usage::{self, Tab};
use super::{Fault, Sql};
use crate::encoding::{Encoded, EncodedChange, signed};
use crate::model::is_new;
use crate::{Claim, Created, Error, MAX_NOTE_BYTES, MAX_NOTES, NewRun, Pin, RunKey};

type Result<T> = std::result::Result<T, Fault>;

/// Runs removed in one transaction, so that a prune does not hold up those in progress.
const RUNS_PER_PRUNE: i64 = 200;

/// The tables whose rows belong to a run.
pub const RUN_TABLES: [&str; 9] = [
    "snapshots",
    "summaries",
    "segment_steps",
    "journal",
    "effects",
    "notes",
    "listeners",
    "locks",
    "signals",
];

/// The claimed run's tenant.
fn fence(db: &Connection, claim: Claim) -> Result<String> {
    db.value(
        "SELECT tenant FROM runs WHERE key = ? AND epoch = ?",
        (claim.run, claim.epoch),
    )?
    .ok_or(Error::Fenced.into())
}

pub fn create(db: &Connection, owners: &Owners, run: &NewRun, first: &Encoded) -> Result<Created> {
    if let Some(key) = db.value(
        "SELECT key FROM runs WHERE tenant = ? AND id = ?",
        (&*run.tenant, &*run.id),
    )? {
        let repeat = "SELECT 1 FROM runs JOIN journal ON run = key AND upto = 0 WHERE key = ? AND epoch = 1 AND lines = ?";
        let is_repeat = db.value::<i64>(repeat, (key, &run.header))?.is_some();
        return Ok(if is_repeat {
            Created::New(Claim { run: key, epoch: 1 })
        } else {
            Created::Taken(key)
        });
    }
    is_new(first.from, first.count, 0)?;
    if run.parent.is_none() {
        usage::admit_run(db, &run.tenant)?;
    }
    owners.come_alive()?;
    keep_pin(db, &run.pin)?;
    let (status, report) = first
        .report
        .as_ref()
        .map(|(status, report)| (status.as_str(), report))
        .unzip();
    db.change(
        "INSERT OR FAIL INTO runs (tenant, id, is_generated, workflow, status, pin, parent, created, updated, owner, epoch, due, report)
         VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?8, ?9, 1, 0, ?10)",
        params![&*run.tenant, &*run.id, run.is_generated, &*run.workflow, status, &*run.pin.document.digest, run.parent, first.time, owners.me, report],
    )?;
    let key = db.last_insert_rowid();
    db.change(
        "INSERT INTO journal VALUES (?, 0, ?, 0)",
        (key, &run.header),
    )?;
    let tab = Tab {
        tenant: run.tenant.to_string(),
        is_finished: false,
        length: 0,
        uncounted: run.header.len() as u64,
    };
    apply(db, key, &tab, first)?;
    if first.release.is_some() {
        update_row(db, key, first)?;
    }
    Ok(Created::New(Claim { run: key, epoch: 1 }))
}

pub fn has_pin(db: &Connection, pin: &Pin) -> Result<bool> {
    let found: Option<i64> =
        db.value("SELECT 1 FROM pins WHERE pin = ?", [&*pin.document.digest])?;
    Ok(found.is_some())
}

pub fn keep_pin(db: &Connection, pin: &Pin) -> Result<()> {
    if !has_pin(db, pin)? {
        for blob in pin.plugins.iter().chain([&pin.document]) {
            db.change(
                "INSERT INTO blobs VALUES (?, ?) ON CONFLICT DO NOTHING",
                (&*blob.digest, &*blob.bytes),
            )?;
            db.change(
                "INSERT INTO pins VALUES (?, ?) ON CONFLICT DO NOTHING",
                (&*pin.document.digest, &*blob.digest),
            )?;
        }
    }
    Ok(())
}

pub fn claim(db: &Connection, owners: &Owners, run: RunKey) -> Result<Option<Claim>> {
    let owner: Option<String> = db
        .value("SELECT owner FROM runs WHERE key = ?", [run])?
        .flatten();
    if owner.is_some_and(|owner| owner != owners.me && owners.is_alive(&owner)) {
        return Ok(None);
    }
    owners.come_alive()?;
    let epoch = db.value(
        "UPDATE runs SET owner = ?, epoch = epoch + 1, due = 0 WHERE key = ? RETURNING epoch",
        (&owners.me, run),
    )?;
    Ok(epoch.map(|epoch| Claim { run, epoch }))
}

pub fn append(db: &Connection, claim: Claim, append: &Encoded) -> Result<()> {
    let tab = tab_of(db, claim)?;
    if is_new(append.from, append.count, tab.length)? {
        update_row(db, claim.run, append)?;
        apply(db, claim.run, &tab, append)?;
    }
    Ok(())
}

/// Fences, as [`fence`] does.
fn tab_of(db: &Connection, claim: Claim) -> Result<Tab> {
    let sql = "SELECT tenant, status, upto, uncounted FROM runs LEFT JOIN journal ON run = key
               WHERE key = ? AND epoch = ? ORDER BY upto DESC LIMIT 1";
    let mut found = db.rows(sql, (claim.run, claim.epoch), |row| {
        let status = row.get_ref(1)?.as_str()?.parse();
        let number = |column| {
            row.get(column)
                .map(|it: Option<i64>| it.unwrap_or(0) as u64)
        };
        Ok(Tab {
            tenant: row.get(0)?,
            is_finished: status.is_ok_and(Status::is_finished),
            length: number(2)?,
            uncounted: number(3)?,
        })
    })?;
    found.pop().ok_or(Error::Fenced.into())
}

/// Names only the columns that change, since SQLite rewrites the index entries of all that are named.
fn update_row(db: &Connection, run: RunKey, append: &Encoded) -> Result<usize> {
    let due = append.release.map(|release| release.due.map(signed));
    match (&append.report, due) {
        (None, None) => Ok(0),
        (None, Some(due)) => db.change("UPDATE runs SET owner = NULL, due = ? WHERE key = ?", (due, run)),
        (Some((status, report)), None) => db.change(
            "UPDATE OR FAIL runs SET status = ?, report = ?, updated = ? WHERE key = ?",
            (status.as_str(), report, append.time, run),
        ),
        (Some((status, report)), Some(due)) => db.change(
            "UPDATE OR FAIL runs SET status = ?, report = ?, updated = ?, owner = NULL, due = ? WHERE key = ?",
            (status.as_str(), report, append.time, due, run),
        ),
    }
}

/// Writes all of `append` that is not in the run's row.
fn apply(db: &Connection, run: RunKey, tab: &Tab, append: &Encoded) -> Result<()> {
    let uncounted = usage::charge(db, run, tab, append)?;
    for chunk in &append.chunks {
        db.change(
            "INSERT INTO journal VALUES (?, ?, ?, ?)",
            (run, chunk.upto, &chunk.lines, uncounted),
        )?;
    }
    for change in &append.changes {
        match change {
            EncodedChange::AddEffect {
                position,
                zones,
                effect,
            } => db.change(
                "REPLACE INTO effects VALUES (?, ?, ?, ?)",
                (run, position, &**zones, effect),
            ),
            EncodedChange::RemoveEffect(position) => db.change(
                "DELETE FROM effects WHERE run = ? AND position = ?",
                (run, position),
            ),
            EncodedChange::Unlisten(id) => db.change(
                "DELETE FROM listeners WHERE tenant = ? AND correlation_id = ?",
                (&tab.tenant, &**id),
            ),
        }?;
    }
    for (signal, refusal) in &append.answers {
        db.change(
            "UPDATE signals SET is_answered = 1, refusal = ?, event = '' WHERE key = ?",
            (refusal, signal),
        )?;
    }
    if append
        .report
        .as_ref()
        .is_some_and(|(status, _)| status.is_finished())
    {
        db.change("DELETE FROM locks WHERE run = ?", [run])?;
    }
    Ok(())
}

pub fn listen(db: &Connection, claim: Claim, id: &str) -> Result<bool> {
    let tenant = fence(db, claim)?;
    db.change(
        "INSERT INTO listeners VALUES (?, ?, ?) ON CONFLICT DO NOTHING",
        (&tenant, id, claim.run),
    )?;
    Ok(db.value(
        "SELECT run FROM listeners WHERE tenant = ? AND correlation_id = ?",
        (&tenant, id),
    )? == Some(claim.run))
}

pub fn unlisten_all(db: &Connection, claim: Claim) -> Result<()> {
    fence(db, claim)?;
    db.change("DELETE FROM listeners WHERE run = ?", [claim.run])
        .map(drop)
}

pub fn take_lock(db: &Connection, claim: Claim, key: &str) -> Result<bool> {
    db.change(
        "INSERT INTO locks (tenant, key, run) SELECT ?1, ?2, ?3 WHERE NOT EXISTS (SELECT 1 FROM locks WHERE tenant = ?1 AND key = ?2)",
        (fence(db, claim)?, key, claim.run),
    )?;
    Ok(db
        .value::<i64>(
            "SELECT 1 FROM locks WHERE run = ? AND key = ?",
            (claim.run, key),
        )?
        .is_some())
}

pub fn lend_locks(db: &Connection, claim: Claim, child: RunKey) -> Result<()> {
    fence(db, claim)?;
    db.change(
        "INSERT OR IGNORE INTO locks (tenant, key, run)
         SELECT tenant, key, ?2 FROM locks AS held
         WHERE run = ?1
           AND turn = (SELECT max(turn) FROM locks WHERE tenant = held.tenant AND key = held.key)
           AND (SELECT status FROM runs WHERE key = ?2) NOT IN ('failed', 'undone')",
        (claim.run, child),
    )?;
    Ok(())
}

pub fn save_note(
    db: &Connection,
    claim: Claim,
    step: &str,
    name: &str,
    value: &[u8],
) -> Result<bool> {
    fence(db, claim)?;
    let fits = db.value(
        "SELECT count(*) < ? AND total(length(value)) + ? <= ? FROM notes WHERE run = ? AND step = ? AND name != ?",
        (signed(MAX_NOTES), value.len() as i64, signed(MAX_NOTE_BYTES), claim.run, step, name),
    )? == Some(true);
    if fits {
        db.change(
            "REPLACE INTO notes VALUES (?, ?, ?, ?)",
            (claim.run, step, name, value),
        )?;
    }
    Ok(fits)
}

/// Removes some of the runs after `after` that a prune should. Gives how many, and the last key that
/// it looked at. A parent is older than its children, so it is decided first.
pub fn prune_runs(
    db: &Connection,
    owners: &Owners,
    tenant: &str,
    cutoff: Time,
    after: RunKey,
) -> Result<(u64, Option<RunKey>)> {
    let candidates: Vec<(RunKey, Option<String>, Option<RunKey>)> = db.rows(
        "SELECT key, owner, parent FROM runs INDEXED BY runs_by_tenant
         WHERE tenant = ? AND key > ? AND updated < ? AND status IN ('succeeded', 'failed', 'undone', 'cancelled')
         ORDER BY key LIMIT ?",
        (tenant, after, signed(cutoff), RUNS_PER_PRUNE),
        |row| row.try_into(),
    )?;
    let mut removed = 0;
    for (run, owner, parent) in &candidates {
        let has_parent = db
            .value::<i64>("SELECT 1 FROM runs WHERE key = ?", [parent])?
            .is_some();
        if !has_parent && !owner.as_ref().is_some_and(|owner| owners.is_alive(owner)) {
            let cached = "SELECT (SELECT coalesce(sum(octet_length(snapshot)), 0) FROM snapshots WHERE run = ?1)
                               + (SELECT coalesce(sum(octet_length(summary)), 0) FROM summaries WHERE run = ?1)";
            usage::add_bytes(db, tenant, -db.value::<i64>(cached, [run])?.unwrap_or(0))?;
            for table in RUN_TABLES {
                db.change(&format!("DELETE FROM {table} WHERE run = ?"), [run])?;
            }
            removed += db.change("DELETE FROM runs WHERE key = ?", [run])? as u64;
        }
    }
    Ok((removed, candidates.last().map(|(run, ..)| *run)))
}

/// Removes the blobs that nothing holds, and gives the space back. Says how many were plugins.
pub fn prune_blobs(db: &Connection) -> Result<u64> {
    db.change(
        "DELETE FROM blobs WHERE digest IN (SELECT pin FROM pins EXCEPT SELECT pin FROM versions EXCEPT SELECT pin FROM runs)",
        [],
    )?;
    db.change(
        "DELETE FROM pins WHERE pin NOT IN (SELECT digest FROM blobs)",
        [],
    )?;
    let plugins = db.change(
        "DELETE FROM blobs WHERE digest NOT IN (SELECT blob FROM pins)",
        [],
    )?;
    // The pragma frees one page for each row that is asked of it.
    db.rows("PRAGMA incremental_vacuum", [], |_| Ok(()))?;
    Ok(plugins as u64)
}
