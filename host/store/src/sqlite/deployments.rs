//! The versions of deployed workflows.

use std::sync::Arc;

use async_trait::async_trait;
use backstitch_machine::Time;
use rusqlite::{Connection, Params, Row};

use super::error::SqlResult;
use super::sql::{Sql, number};
use super::{Sqlite, pins, schedules, usage};
use crate::catalog::{StoredVersion, UsageChange, VersionChanges};
use crate::encoding::signed;
use crate::{Deployments, Pin, Result, Version};

const VERSION: &str = "workflow, number, pin, bytes, is_current, created";

#[async_trait]
impl Deployments for Sqlite {
    async fn deploy(
        &self,
        tenant: &str,
        workflow: &str,
        pin: &Arc<Pin>,
        time: Time,
    ) -> Result<Option<Version>> {
        let (tenant, workflow, pin) = (tenant.to_owned(), workflow.to_owned(), pin.clone());
        self.write(move |db| deploy(db, &tenant, &workflow, &pin, time))
            .await
    }

    async fn withdraw(&self, tenant: &str, workflow: &str) -> Result<bool> {
        let (tenant, workflow) = (tenant.to_owned(), workflow.to_owned());
        self.write(move |db| withdraw(db, &tenant, &workflow)).await
    }

    async fn current_version(&self, tenant: &str, workflow: &str) -> Result<Option<Version>> {
        let (tenant, workflow) = (tenant.to_owned(), workflow.to_owned());
        self.read_inline(move |db| current_version(db, &tenant, &workflow))
            .await
    }

    async fn current_versions(&self, tenant: &str) -> Result<Vec<Version>> {
        let tenant = tenant.to_owned();
        self.read(move |db| versions(db, "is_current ORDER BY workflow", [tenant]))
            .await
    }

    async fn versions(&self, tenant: &str, workflow: &str) -> Result<Vec<Version>> {
        let key = (tenant.to_owned(), workflow.to_owned());
        self.read(move |db| versions(db, "workflow = ? ORDER BY number DESC", key))
            .await
    }
}

fn deploy(
    db: &Connection,
    tenant: &str,
    workflow: &str,
    pin: &Pin,
    time: Time,
) -> SqlResult<Option<Version>> {
    let sql = "SELECT max_active_runs, max_stored_bytes FROM tenants WHERE name = ?";
    let Some(ceilings) = db
        .rows(sql, [tenant], |row| usage::read_ceilings(row, 0))?
        .pop()
    else {
        return Ok(None);
    };
    // Reading the versions scans the tenant's runs, which a repeated deployment need not pay for.
    let current = current_version(db, tenant, workflow)?;
    if current
        .as_ref()
        .is_some_and(|it| it.pin == pin.document.digest)
    {
        return Ok(current);
    }
    let stored = stored_versions(db, tenant, Some(workflow))?;
    let quota = (ceilings, usage::exact(db, tenant)?);
    let (changes, current) = VersionChanges::deployment(&stored, workflow, pin, time, quota)?;
    if changes.added.is_some() {
        pins::store(db, pin)?;
        schedules::renew(db, tenant, &current)?;
    }
    if apply(db, tenant, &changes)? {
        pins::remove_unused(db)?;
    }
    Ok(Some(current))
}

fn withdraw(db: &Connection, tenant: &str, workflow: &str) -> SqlResult<bool> {
    let changes =
        VersionChanges::withdrawal(&stored_versions(db, tenant, Some(workflow))?, workflow);
    let sql = "DELETE FROM schedules WHERE tenant = ? AND workflow = ?";
    db.execute_cached(sql, (tenant, workflow))?;
    if apply(db, tenant, &changes)? {
        pins::remove_unused(db)?;
    }
    Ok(changes.retired.is_some())
}

/// Says whether there were any.
pub fn forget_unused_versions(db: &Connection, tenant: &str) -> SqlResult<bool> {
    let changes = VersionChanges::cleanup(&stored_versions(db, tenant, None)?);
    apply(db, tenant, &changes)
}

/// The tenant's retired versions, and the current one of `workflow`.
fn stored_versions(
    db: &Connection,
    tenant: &str,
    workflow: Option<&str>,
) -> SqlResult<Vec<StoredVersion>> {
    let sql = format!(
        "SELECT {VERSION}, pin IN (SELECT pin FROM runs WHERE tenant = ?1)
         FROM versions WHERE tenant = ?1 AND (NOT is_current OR workflow = ?2)"
    );
    db.rows(&sql, (tenant, workflow), |row| {
        Ok(StoredVersion {
            version: read_version(row)?,
            has_runs: row.get(6)?,
        })
    })
}

/// Says whether a version was forgotten, which may leave blobs unused.
fn apply(db: &Connection, tenant: &str, changes: &VersionChanges) -> SqlResult<bool> {
    if let Some(version) = &changes.retired {
        let sql =
            "UPDATE versions SET is_current = 0 WHERE tenant = ? AND workflow = ? AND number = ?";
        db.execute_cached(sql, (tenant, &*version.workflow, signed(version.number)))?;
    }
    for version in &changes.forgotten {
        let sql = "DELETE FROM versions WHERE tenant = ? AND workflow = ? AND number = ?";
        db.execute_cached(sql, (tenant, &*version.workflow, signed(version.number)))?;
    }
    if let Some(version) = &changes.added {
        let [number, bytes, created] = [version.number, version.bytes, version.created].map(signed);
        db.execute_cached(
            "INSERT INTO versions VALUES (?, ?, ?, ?, ?, 1, ?)",
            (
                tenant,
                &*version.workflow,
                number,
                &*version.pin,
                bytes,
                created,
            ),
        )?;
    }
    usage::add(db, tenant, UsageChange::bytes(changes.added_bytes()))?;
    Ok(!changes.forgotten.is_empty())
}

fn current_version(db: &Connection, tenant: &str, workflow: &str) -> SqlResult<Option<Version>> {
    Ok(versions(db, "workflow = ? AND is_current", (tenant, workflow))?.pop())
}

fn versions(db: &Connection, rest: &str, params: impl Params) -> SqlResult<Vec<Version>> {
    let sql = format!("SELECT {VERSION} FROM versions WHERE tenant = ? AND {rest}");
    db.rows(&sql, params, read_version)
}

fn read_version(row: &Row<'_>) -> rusqlite::Result<Version> {
    Ok(Version {
        workflow: row.get(0)?,
        number: number(row, 1)?,
        pin: row.get(2)?,
        bytes: number(row, 3)?,
        is_current: row.get(4)?,
        created: number(row, 5)?,
    })
}
