//! Finds, lists and prunes runs.

use async_trait::async_trait;
use backstitch_core::Name;
use backstitch_machine::Time;
use rusqlite::{Connection, Params, Row};

use super::deployments::forget_unused_versions;
use super::error::SqlResult;
use super::owner::Owners;
use super::removal::remove_run;
use super::sql::{Sql, number, status};
use super::{Sqlite, pins, usage};
use crate::catalog::{PruneCandidate, RUNS_PER_PRUNE, UsageChange, runs_to_prune};
use crate::encoding::{FINISHED_STATUSES, signed};
use crate::{Catalog, Filter, Pruned, Result, RunKey, RunRow};

#[async_trait]
impl Catalog for Sqlite {
    async fn run(&self, run: RunKey) -> Result<Option<RunRow>> {
        Ok(self.read(move |db| runs(db, "key = ?", [run])).await?.pop())
    }

    async fn find(&self, tenant: &str, id: &str) -> Result<Option<RunRow>> {
        let key = (tenant.to_owned(), id.to_owned());
        Ok(self
            .read(move |db| runs(db, "tenant = ? AND id = ?", key))
            .await?
            .pop())
    }

    async fn find_by_part(&self, tenant: &str, part: &str, limit: usize) -> Result<Vec<RunRow>> {
        let condition = "tenant = ?1 AND ?2 IN (substr(id, 1, length(?2)), substr(id, -length(?2))) AND is_generated LIMIT ?3";
        let params = (tenant.to_owned(), part.to_owned(), signed(limit as u64));
        self.read(move |db| runs(db, condition, params)).await
    }

    async fn list(&self, filter: &Filter) -> Result<Vec<RunRow>> {
        let filter = filter.clone();
        self.read(move |db| list(db, &filter)).await
    }

    async fn blob(&self, digest: &str) -> Result<Option<Vec<u8>>> {
        let digest = digest.to_owned();
        self.read(move |db| db.value("SELECT bytes FROM blobs WHERE digest = ?", [digest]))
            .await
    }

    async fn prune(&self, tenant: &Name, cutoff: Time) -> Result<Pruned> {
        let (mut runs, mut next) = (0, Some(0));
        while let Some(after) = next {
            let (owners, tenant) = (self.owners.clone(), tenant.clone());
            let (removed, last) = self
                .write(move |db| prune_runs(db, &owners, &tenant, cutoff, after))
                .await?;
            (runs, next) = (runs + removed, last);
        }
        let tenant = tenant.clone();
        let plugins = self.write(move |db| {
            // A server prunes each of its tenants often, and finding unused blobs reads every run.
            if forget_unused_versions(db, &tenant)? || runs > 0 {
                pins::remove_unused(db)
            } else {
                Ok(0)
            }
        });
        Ok(Pruned {
            runs,
            plugins: plugins.await?,
        })
    }
}

fn runs(db: &Connection, condition: &str, params: impl Params) -> SqlResult<Vec<RunRow>> {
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
        status: status(row, 4)?,
        pin: text(5)?.into(),
        parent: row.get(6)?,
        created: number(row, 7)?,
        updated: number(row, 8)?,
    })
}

fn list(db: &Connection, filter: &Filter) -> SqlResult<Vec<RunRow>> {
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
    // The plus disables the tenant's index, which would scan all its runs for one run's children.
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

/// Prunes one page of the runs after `after`. Gives how many it removed, and the page's last key.
fn prune_runs(
    db: &Connection,
    owners: &Owners,
    tenant: &str,
    cutoff: Time,
    after: RunKey,
) -> SqlResult<(u64, Option<RunKey>)> {
    let sql = format!(
        "SELECT key, status, updated, (SELECT key FROM runs AS stored WHERE stored.key = runs.parent), owner
         FROM runs INDEXED BY runs_by_tenant
         WHERE tenant = ? AND key > ? AND updated < ? AND status IN ({}) ORDER BY key LIMIT ?",
        *FINISHED_STATUSES
    );
    let candidates = db.rows(
        &sql,
        (tenant, after, signed(cutoff), RUNS_PER_PRUNE),
        |row| {
            let owner: Option<String> = row.get(4)?;
            Ok(PruneCandidate {
                key: row.get(0)?,
                status: status(row, 1)?,
                updated: number(row, 2)?,
                parent: row.get(3)?,
                is_driven: owner.is_some_and(|owner| owners.is_alive(&owner)),
            })
        },
    )?;
    let removed = runs_to_prune(&candidates, cutoff);
    let mut bytes = 0;
    for run in &removed {
        bytes += remove_run(db, *run)?;
    }
    usage::add(db, tenant, UsageChange::bytes(-bytes))?;
    Ok((removed.len() as u64, candidates.last().map(|run| run.key)))
}
