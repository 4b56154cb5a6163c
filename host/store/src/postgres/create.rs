//! Creates runs, in one round trip for a whole batch.
//!
//! The statement inserts a run only if nothing is in its way: its id is free, its pin is stored, and
//! its tenant has room for it and for those before it in the batch. If not, the rules decide why.

use std::sync::Arc;

use super::batch::Write;
use super::database::column;
use super::lease::Owner;
use super::run_rows::{self, RunRows};
use super::statement::{Statement, unnest};
use super::{Postgres, pins, usage};
use crate::catalog::UsageChange;
use crate::encoding::signed;
use crate::journal::{Encoded, FIRST_EPOCH};
use crate::{Append, Created, NewRun, Result};

impl Postgres {
    pub(super) async fn create_run(&self, run: &NewRun, first: &Append) -> Result<Created> {
        first.check_first()?;
        let encoded = Arc::new(Encoded::new(first));
        loop {
            let owner = self.owner().await?;
            let write = CreateWrite {
                run: run.clone(),
                owner,
                first: encoded.clone(),
            };
            let created = match column(&self.creates.write(write).await?, 0)? {
                Some(key) => Some(Created::new(key)),
                None => self.resolve_existing(run, owner).await?,
            };
            if let Some(created) = created {
                if let (Created::New(claim), None) = (&created, first.release) {
                    self.lease().hold(owner, *claim);
                }
                return Ok(created);
            }
            if run.is_subject_to_quotas() {
                let rows = self.database.rows(usage::SELECT, &[&&*run.tenant]).await?;
                let (ceilings, usage) = usage::read(&rows)?;
                ceilings.admit_run(usage)?;
            }
            self.upload(&run.pin).await?;
        }
    }

    /// The outcome, if a stored run has the id.
    async fn resolve_existing(&self, run: &NewRun, owner: Owner) -> Result<Option<Created>> {
        let sql = "SELECT key, epoch, EXISTS (SELECT FROM journal WHERE run = key AND upto = 0 AND lines = $3)
                   FROM runs WHERE tenant = $1 AND id = $2";
        let rows = self
            .database
            .execute_slow(sql, &[&&*run.tenant, &&*run.id, &run.header])
            .await?;
        let Some(row) = rows.first() else {
            return Ok(None);
        };
        let created = Created::for_existing(column(row, 0)?, column(row, 1)?, column(row, 2)?);
        if let Created::New(claim) = created {
            // The first try may have been made under a lease that has run out since.
            let sql = "UPDATE runs SET owner = CASE WHEN owner IS NOT NULL THEN $3::bigint END
                       WHERE key = $1 AND epoch = $2 RETURNING 1";
            if !self
                .database
                .changes_any(sql, &[&claim.run, &claim.epoch, &owner])
                .await?
            {
                return Ok(Some(Created::Taken(claim.run)));
            }
        }
        Ok(Some(created))
    }
}

/// Its row has the new run's key, or null if something was in its way.
pub struct CreateWrite {
    run: NewRun,
    owner: Owner,
    first: Arc<Encoded>,
}

impl CreateWrite {
    fn usage(&self) -> UsageChange {
        UsageChange {
            runs: self.first.outline.added_runs(false),
            bytes: (self.run.header.len() + self.first.journal_bytes()) as i64,
        }
    }
}

impl Write for CreateWrite {
    fn target(&self) -> impl Ord {
        (&self.run.tenant, &self.run.id)
    }

    fn bytes(&self) -> usize {
        self.run.header.len() + self.first.bytes()
    }

    fn statements<'a>(batch: &[&'a Self]) -> Vec<Statement<'a>> {
        let mut statement = Statement::default();
        insert_runs(&mut statement, batch);
        let rows = batch.iter().map(|write| RunRows {
            header: Some(&write.run.header),
            append: &write.first,
            usage: write.usage(),
        });
        run_rows::add_to(&mut statement, &Vec::from_iter(rows));
        let is_handed_over =
            |write: &&Self| write.first.release.is_some_and(|it| it.due == Some(0));
        let results = if batch.iter().any(is_handed_over) {
            "SELECT unnest(keys), pg_notify('backstitch_work', '') FROM accepted"
        } else {
            "SELECT unnest(keys) FROM accepted"
        };
        vec![lock_pins_and_tenants(batch), statement.finish(results)]
    }
}

/// Keeps a prune from removing the pins. A tenant with a quota of runs is locked too, so that nodes
/// count its runs one after another.
fn lock_pins_and_tenants<'a>(batch: &[&'a CreateWrite]) -> Statement<'a> {
    let mut statement = Statement::default();
    let runs = batch.iter().map(|write| &write.run);
    let pins = statement.array(runs.clone().map(|run| &*run.pin.document.digest));
    let tenants = statement.array(
        runs.filter(|run| run.is_subject_to_quotas())
            .map(|run| &*run.tenant),
    );
    statement.finish(&format!(
        "SELECT (SELECT count(pg_advisory_xact_lock_shared({})) FROM unnest({pins}) AS pin), count(*)
         FROM (SELECT FROM tenants WHERE name = ANY ({tenants}) AND max_active_runs IS NOT NULL
               ORDER BY name FOR NO KEY UPDATE) AS locked",
        pins::LOCK_KEY
    ))
}

/// Defines `accepted`.
fn insert_runs<'a>(statement: &mut Statement<'a>, batch: &[&'a CreateWrite]) {
    // Each write, with what those before it may add to its tenant's usage. `None` if no quota applies.
    let mut rows = Vec::with_capacity(batch.len());
    for of_tenant in batch.chunk_by(|a, b| a.run.tenant == b.run.tenant) {
        let mut ahead = UsageChange::default();
        for write in of_tenant {
            rows.push((*write, write.run.is_subject_to_quotas().then_some(ahead)));
            let usage = write.usage();
            ahead.runs += usage.runs;
            ahead.bytes += usage.bytes;
        }
    }
    let given = unnest!(statement, rows, |row| [
        tenant: &*row.0.run.tenant,
        id: &*row.0.run.id,
        is_generated: row.0.run.is_generated,
        workflow: &*row.0.run.workflow,
        pin: &*row.0.run.pin.document.digest,
        parent: row.0.run.parent,
        status: row.0.first.outline.status.map(|status| status.as_str()),
        report: row.0.first.report.as_ref().map(|(_, report)| &**report),
        created: row.0.first.time,
        owner: row.0.first.release.is_none().then_some(row.0.owner),
        due: row.0.first.release.map_or(Some(0), |release| release.due).map(signed),
        runs_ahead: row.1.map(|ahead| ahead.runs),
        bytes_ahead: row.1.map(|ahead| ahead.bytes),
    ]);
    statement.with("new_runs", &format!("SELECT * FROM {given}"));
    let insert = format!(
        "INSERT INTO runs (tenant, id, is_generated, workflow, status, pin, parent, created, updated, owner, epoch, due, report)
         SELECT tenant, id, is_generated, workflow, status, pin, parent, created, created, owner, {FIRST_EPOCH}, due, report
         FROM new_runs
         WHERE (SELECT true FROM pins WHERE pins.pin = new_runs.pin LIMIT 1)
           AND (SELECT active_runs + runs_ahead >= max_active_runs OR stored_bytes + bytes_ahead >= max_stored_bytes
                FROM tenant_usage
                WHERE name = new_runs.tenant AND coalesce(max_active_runs, max_stored_bytes) IS NOT NULL) IS NOT TRUE
         ON CONFLICT (tenant, id) DO NOTHING
         RETURNING tenant, id, key"
    );
    statement.with("inserted", &insert);
    statement.with(
        "accepted",
        "SELECT array_agg(key ORDER BY number) AS keys, array_agg(tenant ORDER BY number) AS tenants
         FROM new_runs LEFT JOIN inserted USING (tenant, id)",
    );
}
