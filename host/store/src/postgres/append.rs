//! Appends to runs, in one round trip for a whole batch.
//!
//! The rules need the run's state, and reading it first would cost a round trip. So a write is planned
//! for the state that its run is nearly always in. The statement applies it only if that was right,
//! and gives the real state, for which it can be planned again.
//!
//! The fence is a lock on the run's row, taken only if its epoch is the claim's. A claim that commits
//! first is seen, because PostgreSQL tests a row again once it has locked it. A claim that comes later
//! cannot have the row until the append has committed.

use std::sync::Arc;

use super::Postgres;
use super::batch::Write;
use super::claims::lock_claimed_runs;
use super::database::{column, number};
use super::run_rows::{self, RUN, RunRows};
use super::statement::{Statement, unnest};
use crate::catalog::UsageChange;
use crate::encoding::{FINISHED_STATUSES, signed};
use crate::journal::Encoded;
use crate::{Append, Claim, Error, Result};

impl Postgres {
    pub(super) async fn append_fenced(&self, claim: Claim, append: &Append) -> Result<()> {
        let outcome = self.write_once(claim, Encoded::new(append).into()).await;
        // If a release did not arrive, the heartbeat sees that nothing holds the run, and frees it.
        if append.release.is_some() || outcome == Err(Error::Fenced) {
            self.lease().forget(claim);
        }
        outcome
    }

    async fn write_once(&self, claim: Claim, append: Arc<Encoded>) -> Result<()> {
        let mut was_active = true;
        loop {
            let write = AppendWrite {
                claim,
                append: append.clone(),
                was_active,
            };
            let row = self.appends.write(write).await?;
            let is_applied = column::<Option<bool>>(&row, 0)?.ok_or(Error::Fenced)?;
            if is_applied || !append.outline.is_new(number(&row, 1)?)? {
                return Ok(());
            }
            was_active = column(&row, 2)?;
        }
    }
}

/// Its row says whether it was applied, or has null if the claim is stale. Then come the journal's
/// length and whether the run was active, as they were before the write.
pub struct AppendWrite {
    claim: Claim,
    append: Arc<Encoded>,
    /// The state that it is planned for.
    was_active: bool,
}

impl Write for AppendWrite {
    fn target(&self) -> impl Ord {
        self.claim.run
    }

    fn bytes(&self) -> usize {
        self.append.bytes()
    }

    fn statements<'a>(batch: &[&'a Self]) -> Vec<Statement<'a>> {
        let mut statement = Statement::default();
        check_and_lock(&mut statement, batch);
        let rows = batch.iter().map(|write| RunRows {
            header: None,
            append: &write.append,
            usage: UsageChange {
                runs: write.append.outline.added_runs(write.was_active),
                bytes: write.append.journal_bytes() as i64,
            },
        });
        run_rows::add_to(&mut statement, &Vec::from_iter(rows));

        let matching = |test: fn(&Encoded) -> bool| {
            let numbered = (1_i64..).zip(batch.iter().map(|write| &*write.append));
            Vec::from_iter(numbered.filter(|(_, append)| test(append)))
        };
        let changed = matching(|append| append.report.is_some() || append.release.is_some());
        if !changed.is_empty() {
            update_runs(&mut statement, &changed);
        }
        let mut statements = Vec::new();
        let finished = matching(|append| append.outline.frees_locks());
        if !finished.is_empty() {
            // The rows are locked first, so that the delete sees a loan that committed during the wait.
            statements.push(lock_claimed_runs(&Vec::from_iter(
                batch.iter().map(|write| write.claim),
            )));
            let given = unnest!(statement, finished, |row| [write: row.0]);
            let sql =
                format!("DELETE FROM locks WHERE run = ANY (ARRAY(SELECT {RUN} FROM {given}))");
            statement.with("unlocked", &sql);
        }
        // Commits that notify are serialized, so only one that hands a run to another node does.
        let handed_over =
            matching(|append| append.release.is_some_and(|release| release.due == Some(0)));
        let notify = if handed_over.is_empty() {
            ""
        } else {
            ", pg_notify('backstitch_work', '')"
        };
        let results =
            format!("SELECT is_applied, length, is_active{notify} FROM checked ORDER BY number");
        statements.push(statement.finish(&results));
        statements
    }
}

/// Defines `checked`, with a row for each write, and `accepted`.
fn check_and_lock<'a>(statement: &mut Statement<'a>, batch: &[&'a AppendWrite]) {
    let given = unnest!(statement, batch, |write| [
        run: write.claim.run,
        epoch: write.claim.epoch,
        expected_length: (write.append.outline.count > 0).then_some(signed(write.append.outline.from)),
        was_active: write.append.outline.status.map(|_| write.was_active),
    ]);
    let checked = format!(
        "SELECT number, run, tenant, length, is_active,
                length = coalesce(expected_length, length) AND is_active = coalesce(was_active, is_active) AS is_applied
         FROM {given} LEFT JOIN LATERAL (
             SELECT tenant, status NOT IN ({}) AS is_active,
                    coalesce((SELECT upto FROM journal WHERE run = given.run ORDER BY upto DESC LIMIT 1), 0) AS length
             FROM runs WHERE key = given.run AND epoch = given.epoch FOR NO KEY UPDATE
         ) AS stored ON true",
        *FINISHED_STATUSES
    );
    statement.with("checked", &checked);
    statement.with(
        "accepted",
        "SELECT array_agg(CASE WHEN is_applied THEN run END ORDER BY number) AS keys, array_agg(tenant ORDER BY number) AS tenants
         FROM checked",
    );
}

/// Writes the rows of the runs that have a new report or are released.
fn update_runs<'a>(statement: &mut Statement<'a>, changed: &[(i64, &'a Encoded)]) {
    let given = unnest!(statement, changed, |row| [
        write: row.0,
        status: row.1.outline.status.map(|status| status.as_str()),
        report: row.1.report.as_ref().map(|(_, report)| &**report),
        time: row.1.time,
        is_released: row.1.release.is_some(),
        due: row.1.release.and_then(|release| release.due).map(signed),
    ]);
    let sql = format!(
        "UPDATE runs SET
             status  = coalesce(given.status, runs.status),
             report  = coalesce(given.report, runs.report),
             updated = CASE WHEN given.report IS NULL THEN updated ELSE given.time END,
             owner   = CASE WHEN is_released THEN NULL ELSE owner END,
             due     = CASE WHEN is_released THEN given.due ELSE runs.due END
         FROM {given} WHERE key = {RUN}"
    );
    statement.with("updated_runs", &sql);
}
