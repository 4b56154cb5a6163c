//! The queries that take more than a line.

use std::ops::Range;

use backstitch_machine::{Effect, Fetch, Record, Time};
use rusqlite::types::Type;
use rusqlite::{Connection, Params, Row};

use super::owner::Owners;
use super::{Fault, Sql};
use crate::encoding::{CHUNK_BYTES, decode, signed};
use crate::journal::RecordPage;
use crate::model::EFFECTS_PER_READ;
use crate::{Filter, RunKey, RunRow, Signal};

type Result<T> = std::result::Result<T, Fault>;

pub fn runs(db: &Connection, condition: &str, params: impl Params) -> Result<Vec<RunRow>> {
    let sql = format!(
        "SELECT key, tenant, id, workflow, status, pin, parent, created, updated FROM runs WHERE {condition}"
    );
    db.rows(&sql, params, run_row)
}

fn run_row(row: &Row<'_>) -> rusqlite::Result<RunRow> {
    let text = |column| row.get::<_, String>(column);
    Ok(RunRow {
        key: row.get(0)?,
        tenant: text(1)?.into(),
        id: text(2)?.into(),
        workflow: text(3)?.into(),
        status: text(4)?.parse().map_err(|why: String| {
            rusqlite::Error::FromSqlConversionFailure(4, Type::Text, why.into())
        })?,
        pin: text(5)?.into(),
        parent: row.get(6)?,
        created: row.get::<_, i64>(7)? as Time,
        updated: row.get::<_, i64>(8)? as Time,
    })
}

pub fn list(db: &Connection, filter: &Filter) -> Result<Vec<RunRow>> {
    // Only the conditions that apply are written, so that SQLite can choose an index by them.
    let optional = [
        (filter.status.is_some(), "status = ?3 AND"),
        (filter.workflow.is_some(), "workflow = ?4 AND"),
        (filter.parent.is_some(), "parent = ?5 AND"),
    ];
    let optional: Vec<_> = optional
        .iter()
        .filter(|(applies, _)| *applies)
        .map(|(_, condition)| *condition)
        .collect();
    let (status, before) = (
        filter.status.map(|status| status.as_str()),
        filter.before.unwrap_or(RunKey::MAX),
    );
    // The plus keeps it from reading all of a tenant's runs to find one's children.
    let tenant = if filter.parent.is_some() {
        "+tenant"
    } else {
        "tenant"
    };
    runs(
        db,
        &format!(
            "{} {tenant} = ?1 AND key < ?2 ORDER BY key DESC LIMIT ?6",
            optional.join(" ")
        ),
        (
            &*filter.tenant,
            before,
            status,
            filter.workflow.as_deref(),
            filter.parent,
            signed(filter.limit as u64),
        ),
    )
}

pub fn records(db: &Connection, run: RunKey, range: Range<u64>) -> Result<Vec<Record>> {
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

pub fn effects(db: &Connection, run: RunKey, fetch: &Fetch) -> Result<(Vec<Effect>, bool)> {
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

pub fn signals(db: &Connection, owner: &str) -> Result<Vec<Signal>> {
    let rows: Vec<(i64, RunKey, String)> = db.rows(
        "SELECT signals.key, run, event FROM signals CROSS JOIN runs ON runs.key = run WHERE NOT is_answered AND owner = ? ORDER BY 1",
        [owner],
        |row| row.try_into(),
    )?;
    // One that is damaged must not keep the rest from being heard.
    Ok(rows
        .into_iter()
        .filter_map(|(key, run, event)| {
            Some(Signal {
                key,
                run,
                event: decode("a signal", &event).ok()?,
            })
        })
        .collect())
}

pub fn due(db: &Connection, owners: &Owners, now: Time, limit: usize) -> Result<Vec<RunKey>> {
    let mut statement = db.prepare_cached(
        "SELECT key, owner FROM runs WHERE due <= ? AND owner IS NOT ? ORDER BY due",
    )?;
    let mut rows = statement.query((signed(now), &owners.me))?;
    let (mut due, mut alive) = (Vec::new(), std::collections::HashMap::new());
    while due.len() < limit
        && let Some(row) = rows.next()?
    {
        let (run, owner): (RunKey, Option<String>) = row.try_into()?;
        let is_driven = owner.is_some_and(|owner| {
            *alive
                .entry(owner)
                .or_insert_with_key(|owner| owners.is_alive(owner))
        });
        due.extend((!is_driven).then_some(run));
    }
    Ok(due)
}
