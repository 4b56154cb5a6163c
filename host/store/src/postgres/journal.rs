//! Reads records, the undo log and reports. The writes are in `create` and `append`.

use std::ops::Range;

use async_trait::async_trait;
use backstitch_machine::{Effect, Fetch, Record, Report};

use super::Postgres;
use super::database::{Database, column, number};
use crate::encoding::{CHUNK_BYTES, decode, signed};
use crate::journal::{EFFECTS_PER_READ, RecordPage};
use crate::{Append, Claim, Created, Journal, NewRun, Result, RunKey};

/// Rows of the journal that one read looks at. Most hold a few hundred bytes.
const ROWS_PER_READ: u64 = 1024;

#[async_trait]
impl Journal for Postgres {
    async fn create(&self, run: &NewRun, first: &Append) -> Result<Created> {
        self.create_run(run, first).await
    }

    async fn append(&self, claim: Claim, append: &Append) -> Result<()> {
        self.append_fenced(claim, append).await
    }

    async fn records(&self, run: RunKey, range: Range<u64>) -> Result<Vec<Record>> {
        read_records(&self.database, run, range).await
    }

    async fn effects(&self, run: RunKey, fetch: &Fetch) -> Result<(Vec<Effect>, bool)> {
        read_effects(&self.database, run, fetch).await
    }

    async fn header(&self, run: RunKey) -> Result<Option<String>> {
        self.database
            .value(
                "SELECT lines FROM journal WHERE run = $1 AND upto = 0",
                &[&run],
            )
            .await
    }

    async fn report(&self, run: RunKey) -> Result<Option<Report>> {
        let report: Option<String> = self
            .database
            .value("SELECT report FROM runs WHERE key = $1", &[&run])
            .await?;
        report
            .map(|report| decode("a run's report", &report))
            .transpose()
    }
}

async fn read_records(db: &Database, run: RunKey, range: Range<u64>) -> Result<Vec<Record>> {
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

async fn read_effects(db: &Database, run: RunKey, fetch: &Fetch) -> Result<(Vec<Effect>, bool)> {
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
