//! The queries that take more than a line.

use std::ops::Range;

use backstitch_machine::{Effect, Fetch, Record, Time};
use tokio_postgres::Row;
use tokio_postgres::types::ToSql;

use super::database::{Database, Params, column, number};
use super::lease::Owner;
use crate::encoding::{CHUNK_BYTES, decode, signed};
use crate::journal::RecordPage;
use crate::model::EFFECTS_PER_READ;
use crate::{Error, Filter, Result, RunKey, RunRow, Signal};

/// Rows of the journal that one read looks at. Most hold a few hundred bytes.
const ROWS_PER_READ: u64 = 1024;

pub async fn runs(db: &Database, condition: &str, params: Params<'_>) -> Result<Vec<RunRow>> {
    let sql = format!(
        "SELECT key, tenant, id, workflow, status, pin, parent, created, updated FROM runs WHERE {condition}"
    );
    db.rows(&sql, params).await?.iter().map(run_row).collect()
}

fn run_row(row: &Row) -> Result<RunRow> {
    let text = |index| column::<String>(row, index);
    Ok(RunRow {
        key: column(row, 0)?,
        tenant: text(1)?.into(),
        id: text(2)?.into(),
        workflow: text(3)?.into(),
        status: text(4)?.parse().map_err(Error::Damaged)?,
        pin: text(5)?.into(),
        parent: column(row, 6)?,
        created: column::<i64>(row, 7)? as Time,
        updated: column::<i64>(row, 8)? as Time,
    })
}

pub async fn list(db: &Database, filter: &Filter) -> Result<Vec<RunRow>> {
    let (tenant, limit) = (&*filter.tenant, signed(filter.limit as u64));
    let (status, workflow) = (
        filter.status.map(|status| status.as_str()),
        filter.workflow.as_deref(),
    );
    // Only the conditions that apply are written, so that each combination has a plan of its own.
    let conditions: [(bool, &str, &(dyn ToSql + Sync)); _] = [
        (true, "tenant =", &tenant),
        (status.is_some(), "status =", &status),
        (workflow.is_some(), "workflow =", &workflow),
        (filter.parent.is_some(), "parent =", &filter.parent),
        (filter.before.is_some(), "key <", &filter.before),
    ];
    let (mut tests, mut params) = (Vec::new(), vec![&limit as &(dyn ToSql + Sync)]);
    for (applies, test, value) in conditions {
        if applies {
            params.push(value);
            tests.push(format!("{test} ${}", params.len()));
        }
    }
    runs(
        db,
        &format!("{} ORDER BY key DESC LIMIT $1", tests.join(" AND ")),
        &params,
    )
    .await
}

pub async fn records(db: &Database, run: RunKey, range: Range<u64>) -> Result<Vec<Record>> {
    // Only the rows that the page needs are sent. A row's size is known without reading its text.
    let sql = "SELECT upto, lines FROM (
                   SELECT upto, lines, lag(upto, 1, 0::bigint) OVER oldest AS start,
                          sum(octet_length(lines)) OVER oldest - octet_length(lines) AS bytes_before
                   FROM (SELECT upto, lines FROM journal WHERE run = $1 AND upto > $2 ORDER BY upto LIMIT $4) AS next
                   WINDOW oldest AS (ORDER BY upto)
               ) AS sized WHERE start < $3 AND bytes_before < $5 ORDER BY upto";
    let (start, end) = (signed(range.start), signed(range.end));
    let limit = signed(range.end.saturating_sub(range.start).min(ROWS_PER_READ));
    let bytes = CHUNK_BYTES as i64;
    let mut page = RecordPage::new(range);
    for row in db.rows(sql, &[&run, &start, &end, &limit, &bytes]).await? {
        if !page.is_full() {
            page.add_row(number(&row, 0)?, &column::<String>(&row, 1)?)?;
        }
    }
    Ok(page.into_records())
}

pub async fn effects(db: &Database, run: RunKey, fetch: &Fetch) -> Result<(Vec<Effect>, bool)> {
    // An entry that does not fit comes as null, which says that there are more.
    let sql = "SELECT CASE WHEN row_number() OVER newest <= $5 AND sum(octet_length(effect)) OVER newest - octet_length(effect) < $6
                      THEN effect END
               FROM effects WHERE run = $1 AND position >= $2 AND position < $3 AND starts_with(zones, $4)
               WINDOW newest AS (ORDER BY position DESC) ORDER BY position DESC LIMIT $5 + 1";
    let (start, end) = (signed(fetch.positions.start), signed(fetch.positions.end));
    let (count, bytes) = (EFFECTS_PER_READ as i64, CHUNK_BYTES as i64);
    let mut effects = Vec::new();
    for row in db
        .rows(sql, &[&run, &start, &end, &&*fetch.zones, &count, &bytes])
        .await?
    {
        match column::<Option<String>>(&row, 0)? {
            Some(text) => effects.push(decode("an entry of the undo log", &text)?),
            None => return Ok((effects, true)),
        }
    }
    Ok((effects, false))
}

pub async fn signals(db: &Database, owner: Option<Owner>) -> Result<Vec<Signal>> {
    let sql = "SELECT key, run, event FROM signals
               WHERE NOT is_answered AND (SELECT owner FROM runs WHERE runs.key = run) = $1 ORDER BY key";
    let mut signals = Vec::new();
    for row in db.rows(sql, &[&owner]).await? {
        // One that is damaged must not keep the rest from being heard.
        if let Ok(event) = decode("a signal", &column::<String>(&row, 2)?) {
            signals.push(Signal {
                key: column(&row, 0)?,
                run: column(&row, 1)?,
                event,
            });
        }
    }
    Ok(signals)
}

pub async fn due(db: &Database, now: Time, limit: usize) -> Result<Vec<RunKey>> {
    let sql = "(SELECT key FROM runs
                WHERE owner IS NOT NULL AND owner <> ALL (ARRAY(SELECT key FROM owners WHERE expires >= clock_timestamp()))
                LIMIT $2)
               UNION ALL
               (SELECT key FROM runs WHERE owner IS NULL AND due <= $1 ORDER BY due LIMIT $2)
               LIMIT $2";
    let rows = db.rows(sql, &[&signed(now), &signed(limit as u64)]).await?;
    rows.iter().map(|row| column(row, 0)).collect()
}
