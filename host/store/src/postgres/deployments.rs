//! The versions of deployed workflows. A lock on the tenant's row makes changes to them take turns.

use std::sync::Arc;

use async_trait::async_trait;
use backstitch_machine::Time;
use tokio_postgres::Row;

use super::database::{column, name, number};
use super::transaction::Transaction;
use super::{Postgres, pins, schedules, usage};
use crate::catalog::{StoredVersion, UsageChange, VersionChanges};
use crate::encoding::signed;
use crate::{Deployments, Pin, Result, Version};

/// The tenant's retired versions, and the current one of a workflow.
const STORED_VERSIONS: &str = "
    SELECT *, (SELECT true FROM runs WHERE runs.pin = versions.pin AND runs.tenant = $1 LIMIT 1) IS NOT NULL
    FROM versions WHERE tenant = $1 AND (NOT is_current OR workflow = $2)";

#[async_trait]
impl Deployments for Postgres {
    async fn deploy(
        &self,
        tenant: &str,
        workflow: &str,
        pin: &Arc<Pin>,
        time: Time,
    ) -> Result<Option<Version>> {
        let outcome = self.deploy_version(tenant, workflow, pin, time).await;
        // An older version's pin may be unused now, or this one's if it was refused. If this fails, the
        // next prune removes them.
        _ = self.remove_unused_pins().await;
        outcome
    }

    async fn withdraw(&self, tenant: &str, workflow: &str) -> Result<bool> {
        // No stored name holds NUL, and the server would refuse it.
        if tenant.contains('\0') || workflow.contains('\0') {
            return Ok(false);
        }
        let transaction = Transaction::begin(&self.database).await?;
        let stored = lock_versions(&transaction, tenant, Some(workflow)).await?;
        let changes = VersionChanges::withdrawal(&stored.unwrap_or_default(), workflow);
        let sql = "DELETE FROM schedules WHERE tenant = $1 AND workflow = $2";
        transaction.rows(sql, &[&tenant, &workflow]).await?;
        apply(&transaction, tenant, &changes).await?;
        transaction.commit().await?;
        _ = self.remove_unused_pins().await;
        Ok(changes.retired.is_some())
    }

    async fn current_version(&self, tenant: &str, workflow: &str) -> Result<Option<Version>> {
        let sql = "SELECT * FROM versions WHERE tenant = $1 AND workflow = $2 AND is_current";
        Ok(self
            .database
            .all(sql, &[&tenant, &workflow], version)
            .await?
            .pop())
    }

    async fn current_versions(&self, tenant: &str) -> Result<Vec<Version>> {
        let sql = "SELECT * FROM versions WHERE tenant = $1 AND is_current ORDER BY workflow";
        self.database.all(sql, &[&tenant], version).await
    }

    async fn versions(&self, tenant: &str, workflow: &str) -> Result<Vec<Version>> {
        let sql = "SELECT * FROM versions WHERE tenant = $1 AND workflow = $2 ORDER BY number DESC";
        self.database.all(sql, &[&tenant, &workflow], version).await
    }
}

impl Postgres {
    async fn deploy_version(
        &self,
        tenant: &str,
        workflow: &str,
        pin: &Pin,
        time: Time,
    ) -> Result<Option<Version>> {
        loop {
            let transaction = Transaction::begin(&self.database).await?;
            let Some(stored) = lock_versions(&transaction, tenant, Some(workflow)).await? else {
                return transaction.roll_back().await.map(|()| None);
            };
            let quota = usage::read(&transaction.rows(usage::SELECT, &[&tenant]).await?)?;
            let (changes, current) =
                match VersionChanges::deployment(&stored, workflow, pin, time, quota) {
                    Ok(planned) => planned,
                    Err(refusal) => return transaction.roll_back().await.and(Err(refusal)),
                };
            if !pins::hold(&transaction, pin).await? {
                // An upload may be slow, and must not keep the tenant locked.
                transaction.roll_back().await?;
                self.upload(pin).await?;
                continue;
            }
            if changes.added.is_some() {
                schedules::renew(&transaction, tenant, &current).await?;
            }
            apply(&transaction, tenant, &changes).await?;
            return transaction.commit().await.map(|()| Some(current));
        }
    }

    pub(super) async fn forget_unused_versions(&self, tenant: &str) -> Result<()> {
        // A server prunes often, and there is seldom a reason to lock the tenant.
        let no_workflow = None::<&str>;
        let stored = self
            .database
            .all(STORED_VERSIONS, &[&tenant, &no_workflow], stored_version)
            .await?;
        if VersionChanges::cleanup(&stored).forgotten.is_empty() {
            return Ok(());
        }
        let transaction = Transaction::begin(&self.database).await?;
        let stored = lock_versions(&transaction, tenant, None).await?;
        let changes = VersionChanges::cleanup(&stored.unwrap_or_default());
        apply(&transaction, tenant, &changes).await?;
        transaction.commit().await
    }
}

/// Locks the tenant and reads [`STORED_VERSIONS`]. `None` if there is no such tenant.
async fn lock_versions(
    transaction: &Transaction<'_>,
    tenant: &str,
    workflow: Option<&str>,
) -> Result<Option<Vec<StoredVersion>>> {
    let lock = "SELECT FROM tenants WHERE name = $1 FOR NO KEY UPDATE";
    if transaction.rows(lock, &[&tenant]).await?.is_empty() {
        return Ok(None);
    }
    let rows = transaction
        .rows(STORED_VERSIONS, &[&tenant, &workflow])
        .await?;
    rows.iter()
        .map(stored_version)
        .collect::<Result<_>>()
        .map(Some)
}

async fn apply(
    transaction: &Transaction<'_>,
    tenant: &str,
    changes: &VersionChanges,
) -> Result<()> {
    if let Some(version) = &changes.retired {
        let sql = "UPDATE versions SET is_current = false WHERE tenant = $1 AND workflow = $2 AND number = $3";
        transaction
            .rows(
                sql,
                &[&tenant, &&*version.workflow, &signed(version.number)],
            )
            .await?;
    }
    for version in &changes.forgotten {
        let sql = "DELETE FROM versions WHERE tenant = $1 AND workflow = $2 AND number = $3";
        transaction
            .rows(
                sql,
                &[&tenant, &&*version.workflow, &signed(version.number)],
            )
            .await?;
    }
    if let Some(version) = &changes.added {
        let sql = "INSERT INTO versions VALUES ($1, $2, $3, $4, $5, true, $6)";
        let (workflow, pin) = (&*version.workflow, &*version.pin);
        let [number, bytes, created] = [version.number, version.bytes, version.created].map(signed);
        transaction
            .rows(sql, &[&tenant, &workflow, &number, &pin, &bytes, &created])
            .await?;
    }
    usage::add(
        transaction,
        tenant,
        UsageChange::bytes(changes.added_bytes()),
    )
    .await
}

fn stored_version(row: &Row) -> Result<StoredVersion> {
    Ok(StoredVersion {
        version: version(row)?,
        has_runs: column(row, 7)?,
    })
}

fn version(row: &Row) -> Result<Version> {
    Ok(Version {
        workflow: name(row, 1)?,
        number: number(row, 2)?,
        pin: name(row, 3)?,
        bytes: number(row, 4)?,
        is_current: column(row, 5)?,
        created: number(row, 6)?,
    })
}
