//! Snapshots, summaries and the index of steps by segment.

use std::ops::Range;

use async_trait::async_trait;
use rusqlite::{Connection, Row};

use super::error::SqlResult;
use super::sql::{Sql, number};
use super::{Sqlite, usage};
use crate::catalog::UsageChange;
use crate::encoding::signed;
use crate::journal::StoredTexts;
use crate::{NewSegment, Result, RunKey, Seek, Segments, Snapshot};

#[async_trait]
impl Segments for Sqlite {
    async fn save_segment(&self, run: RunKey, segment: &NewSegment) -> Result<()> {
        let segment = segment.clone();
        self.write(move |db| save(db, run, &segment)).await
    }

    async fn snapshot(&self, run: RunKey, seek: Seek) -> Result<Option<Snapshot>> {
        let (sql, bound) = match seek {
            Seek::Latest => (
                "SELECT records, events, snapshot, summary FROM summaries CROSS JOIN snapshots USING (run, records)
                 WHERE run = ? AND records <= ?",
                u64::MAX,
            ),
            Seek::Record(records) => (
                "SELECT records, events, snapshot, NULL FROM snapshots
                 WHERE run = ? AND records <= ? ORDER BY records DESC LIMIT 1",
                records,
            ),
            Seek::Event(events) => (
                "SELECT records, events, snapshot, NULL FROM snapshots
                 WHERE run = ? AND events <= ? ORDER BY events DESC, records DESC LIMIT 1",
                events,
            ),
        };
        self.read(move |db| Ok(db.rows(sql, (run, signed(bound)), read_snapshot)?.pop()))
            .await
    }

    async fn segments_with(&self, run: RunKey, step: i64) -> Result<Vec<Range<u64>>> {
        let sql = "SELECT start, upto FROM segment_steps WHERE run = ? AND step = ? ORDER BY upto";
        self.read(move |db| db.rows(sql, (run, step), |row| Ok(number(row, 0)?..number(row, 1)?)))
            .await
    }
}

fn read_snapshot(row: &Row<'_>) -> rusqlite::Result<Snapshot> {
    Ok(Snapshot {
        records: number(row, 0)?,
        events: number(row, 1)?,
        text: row.get(2)?,
        summary: row.get(3)?,
    })
}

fn save(db: &Connection, run: RunKey, segment: &NewSegment) -> SqlResult<()> {
    let (start, end) = (signed(segment.records.start), signed(segment.records.end));
    let sql = "SELECT tenant, coalesce((SELECT octet_length(snapshot) FROM snapshots WHERE run = ?1 AND records = ?2), 0),
                      coalesce(records, 0), coalesce(octet_length(summary), 0)
               FROM runs LEFT JOIN summaries ON run = key WHERE key = ?1";
    let mut found = db.rows(sql, (run, end), |row| {
        let stored = StoredTexts {
            snapshot_bytes: row.get(1)?,
            summary_records: number(row, 2)?,
            summary_bytes: row.get(3)?,
        };
        Ok((row.get::<_, String>(0)?, stored))
    })?;
    let Some((tenant, stored)) = found.pop() else {
        return Ok(());
    };
    let write = segment.plan(stored);
    db.execute_cached(
        "REPLACE INTO snapshots VALUES (?, ?, ?, ?)",
        (run, end, signed(segment.events), &segment.snapshot),
    )?;
    if write.replaces_summary {
        db.execute_cached(
            "REPLACE INTO summaries VALUES (?, ?, ?)",
            (run, end, &segment.summary),
        )?;
    }
    for step in &segment.steps {
        db.execute_cached(
            "INSERT INTO segment_steps VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE SET start = min(start, excluded.start)",
            (run, step, end, start),
        )?;
    }
    usage::add(db, &tenant, UsageChange::bytes(write.added_bytes))
}
