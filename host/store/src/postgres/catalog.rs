//! Finds, lists and prunes runs.

use async_trait::async_trait;
use backstitch_core::Name;
use backstitch_machine::Time;
use tokio_postgres::Row;
use tokio_postgres::types::ToSql;

use super::database::{
    BULK_TIMEOUT, Database, Params, REQUEST_TIMEOUT, column, first, name, number, status,
};
use super::removal::remove_runs;
use super::transaction::Transaction;
use super::{Postgres, usage};
use crate::catalog::{PruneCandidate, RUNS_PER_PRUNE, UsageChange, runs_to_prune};
use crate::encoding::{FINISHED_STATUSES, signed};
use crate::{Catalog, Filter, Pruned, Result, RunKey, RunRow};

#[async_trait]
impl Catalog for Postgres {
    async fn run(&self, run: RunKey) -> Result<Option<RunRow>> {
        let sql = select_runs("key = $1");
        Ok(self.database.all(&sql, &[&run], run_row).await?.pop())
    }

    async fn find(&self, tenant: &str, id: &str) -> Result<Option<RunRow>> {
        let sql = select_runs("tenant = $1 AND id = $2");
        Ok(self
            .database
            .all(&sql, &[&tenant, &id], run_row)
            .await?
            .pop())
    }

    async fn find_by_part(&self, tenant: &str, part: &str, limit: usize) -> Result<Vec<RunRow>> {
        let condition = "tenant = $1 AND $2::text IN (left(id, length($2)), right(id, length($2))) AND is_generated LIMIT $3";
        search_runs(
            &self.database,
            condition,
            &[&tenant, &part, &signed(limit as u64)],
        )
        .await
    }

    async fn list(&self, filter: &Filter) -> Result<Vec<RunRow>> {
        list(&self.database, filter).await
    }

    async fn blob(&self, digest: &str) -> Result<Option<Vec<u8>>> {
        let sql = "SELECT bytes FROM blobs WHERE digest = $1";
        first(&self.database.execute_slow(sql, &[&digest]).await?)
    }

    async fn prune(&self, tenant: &Name, cutoff: Time) -> Result<Pruned> {
        let sql = format!(
            "SELECT ARRAY(SELECT key FROM runs WHERE tenant = $1 AND key > $2 AND updated < $3 AND status IN ({})
                          ORDER BY key LIMIT {RUNS_PER_PRUNE})",
            *FINISHED_STATUSES
        );
        let (tenant, mut runs, mut after) = (&**tenant, 0, 0);
        loop {
            let rows = self
                .database
                .search(BULK_TIMEOUT, &sql, &[&tenant, &after, &signed(cutoff)])
                .await?;
            let page: Vec<RunKey> = first(&rows)?.unwrap_or_default();
            let Some(last) = page.last() else { break };
            after = *last;
            runs += prune_page(&self.database, tenant, cutoff, &page).await?;
        }
        self.forget_unused_versions(tenant).await?;
        usage::merge_closed_connections(&self.database).await;
        Ok(Pruned {
            runs,
            plugins: self.remove_unused_pins().await?,
        })
    }
}

/// Gives how many of the runs it removed. One that is being written is left for the next prune.
async fn prune_page(
    database: &Database,
    tenant: &str,
    cutoff: Time,
    page: &[RunKey],
) -> Result<u64> {
    let transaction = Transaction::begin(database).await?;
    let lock = "SELECT ARRAY(SELECT key FROM runs WHERE key = ANY ($1) FOR UPDATE SKIP LOCKED)";
    let locked: Vec<RunKey> = first(&transaction.rows(lock, &[&page]).await?)?.unwrap_or_default();
    let sql = "SELECT key, status, updated, (SELECT key FROM runs AS stored WHERE stored.key = runs.parent) AS parent,
                      EXISTS (SELECT FROM owners WHERE owners.key = owner AND expires >= clock_timestamp())
               FROM runs WHERE key = ANY ($1) ORDER BY key";
    let mut candidates = Vec::new();
    for row in &transaction.rows(sql, &[&locked]).await? {
        candidates.push(PruneCandidate {
            key: column(row, 0)?,
            status: status(row, 1)?,
            updated: number(row, 2)?,
            parent: column(row, 3)?,
            is_driven: column(row, 4)?,
        });
    }
    let expired = runs_to_prune(&candidates, cutoff);
    let (removed, bytes) = remove_runs(&transaction, &expired).await?;
    usage::add(&transaction, tenant, UsageChange::bytes(-bytes)).await?;
    transaction.commit().await?;
    Ok(removed)
}

fn select_runs(condition: &str) -> String {
    format!(
        "SELECT key, tenant, id, workflow, status, pin, parent, created, updated FROM runs WHERE {condition}"
    )
}

async fn search_runs(db: &Database, condition: &str, params: Params<'_>) -> Result<Vec<RunRow>> {
    let rows = db
        .search(REQUEST_TIMEOUT, &select_runs(condition), params)
        .await?;
    rows.iter().map(run_row).collect()
}

async fn list(db: &Database, filter: &Filter) -> Result<Vec<RunRow>> {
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
    search_runs(
        db,
        &format!("{} ORDER BY key DESC LIMIT $1", tests.join(" AND ")),
        &params,
    )
    .await
}

fn run_row(row: &Row) -> Result<RunRow> {
    Ok(RunRow {
        key: column(row, 0)?,
        tenant: name(row, 1)?,
        id: name(row, 2)?,
        workflow: name(row, 3)?,
        status: status(row, 4)?,
        pin: name(row, 5)?,
        parent: column(row, 6)?,
        created: number(row, 7)?,
        updated: number(row, 8)?,
    })
}
