//! Snapshots, summaries and the index of steps by segment.

use std::ops::Range;

use async_trait::async_trait;
use tokio_postgres::Row;

use super::database::{column, first, number};
use super::transaction::Transaction;
use super::{Postgres, usage};
use crate::catalog::UsageChange;
use crate::encoding::{CHUNK_BYTES, signed};
use crate::journal::StoredTexts;
use crate::{Error, NewSegment, Result, RunKey, Seek, Segments, Snapshot};

/// `FOR KEY SHARE` keeps the run from being removed, but holds up neither an append nor a claim.
/// The advisory lock serializes the saves of one run.
const LOCK: &str = "
    SELECT tenant, pg_advisory_xact_lock(hashtext('backstitch segments'), hashint8(key))
    FROM runs WHERE key = $1 FOR KEY SHARE";

const STORED_TEXTS: &str = "
    SELECT coalesce((SELECT length(snapshot) FROM snapshots WHERE run = $1 AND records = $2), 0)::bigint,
           coalesce(max(records), 0), coalesce(max(length(summary)), 0)::bigint
    FROM summaries WHERE run = $1";

const SAVE: &str = "
    WITH snapshot AS (
        INSERT INTO snapshots VALUES ($1, $3, $4, $5)
        ON CONFLICT (run, records) DO UPDATE SET events = excluded.events, snapshot = excluded.snapshot
    ), summary AS (
        INSERT INTO summaries SELECT $1, $3, $6::bytea WHERE $6 IS NOT NULL
        ON CONFLICT (run) DO UPDATE SET records = excluded.records, summary = excluded.summary
    )
    INSERT INTO segment_steps SELECT DISTINCT $1::bigint, step, $3::bigint, $2::bigint FROM unnest($7::bigint[]) AS step
    ON CONFLICT (run, step, upto) DO UPDATE SET start = excluded.start WHERE excluded.start < segment_steps.start";

#[async_trait]
impl Segments for Postgres {
    async fn save_segment(&self, run: RunKey, segment: &NewSegment) -> Result<()> {
        let (start, end) = (signed(segment.records.start), signed(segment.records.end));
        let transaction = Transaction::begin(&self.database).await?;
        if segment.snapshot.len() + segment.summary.len() > CHUNK_BYTES {
            transaction.allow_slow_sends().await?;
        }
        let Some(tenant) = first::<String>(&transaction.rows(LOCK, &[&run]).await?)? else {
            return transaction.roll_back().await;
        };
        let mut stored = StoredTexts::default();
        if let Some(row) = transaction.rows(STORED_TEXTS, &[&run, &end]).await?.first() {
            stored = StoredTexts {
                snapshot_bytes: column(row, 0)?,
                summary_records: number(row, 1)?,
                summary_bytes: column(row, 2)?,
            };
        }
        let write = segment.plan(stored);
        let (events, snapshot) = (signed(segment.events), segment.snapshot.as_bytes());
        let summary = write.replaces_summary.then_some(segment.summary.as_bytes());
        let steps = &segment.steps;
        transaction
            .rows(
                SAVE,
                &[&run, &start, &end, &events, &snapshot, &summary, steps],
            )
            .await?;
        usage::add(&transaction, &tenant, UsageChange::bytes(write.added_bytes)).await?;
        transaction.commit().await
    }

    async fn snapshot(&self, run: RunKey, seek: Seek) -> Result<Option<Snapshot>> {
        let (sql, bound) = match seek {
            Seek::Latest => (
                "SELECT records, events, snapshot, (SELECT summary FROM summaries WHERE run = $1) FROM snapshots
                 WHERE run = $1 AND records <= $2 ORDER BY records DESC LIMIT 1",
                u64::MAX,
            ),
            Seek::Record(records) => (
                "SELECT records, events, snapshot, NULL::bytea FROM snapshots
                 WHERE run = $1 AND records <= $2 ORDER BY records DESC LIMIT 1",
                records,
            ),
            Seek::Event(events) => (
                "SELECT records, events, snapshot, NULL::bytea FROM snapshots
                 WHERE run = $1 AND events <= $2 ORDER BY events DESC, records DESC LIMIT 1",
                events,
            ),
        };
        let rows = self
            .database
            .execute_slow(sql, &[&run, &signed(bound)])
            .await?;
        rows.first().map(read_snapshot).transpose()
    }

    async fn segments_with(&self, run: RunKey, step: i64) -> Result<Vec<Range<u64>>> {
        let sql =
            "SELECT start, upto FROM segment_steps WHERE run = $1 AND step = $2 ORDER BY upto";
        let rows = self.database.rows(sql, &[&run, &step]).await?;
        let range = |row| Ok(number(row, 0)?..number(row, 1)?);
        rows.iter().map(range).collect()
    }
}

/// The texts are stored as bytes, because `text` cannot hold NUL.
fn read_snapshot(row: &Row) -> Result<Snapshot> {
    let text = |bytes| {
        String::from_utf8(bytes)
            .map_err(|_| Error::Damaged("a snapshot in the store is damaged".into()))
    };
    Ok(Snapshot {
        records: number(row, 0)?,
        events: number(row, 1)?,
        text: text(column(row, 2)?)?,
        summary: column::<Option<Vec<u8>>>(row, 3)?.map(text).transpose()?,
    })
}
