//! Tenants, tokens and deployed workflows.

use std::sync::Arc;

use async_trait::async_trait;
use backstitch_machine::Time;
use rusqlite::{Connection, Params, Row, params};

use super::usage::usage;
use super::writes::{RUN_TABLES, keep_pin, prune_blobs};
use super::{Fault, Sql, Sqlite};
use crate::encoding::signed;
use crate::{Ceilings, Pin, Removal, Result, Tenancy, Tenant, Token, Usage, Version};

type Outcome<T> = std::result::Result<T, Fault>;

const TENANT: &str = "name, settings, max_active_runs, max_stored_bytes, tenants.created";
const TOKEN: &str = "id, hash, tenant, label, is_read_only, tokens.created";

pub fn number(row: &Row<'_>, column: usize) -> rusqlite::Result<u64> {
    Ok(row.get::<_, i64>(column)? as u64)
}

/// From the third and fourth columns.
pub fn ceilings(row: &Row<'_>) -> rusqlite::Result<Ceilings> {
    let ceiling = |column| {
        Ok::<_, rusqlite::Error>(row.get::<_, Option<i64>>(column)?.map(i64::cast_unsigned))
    };
    Ok(Ceilings {
        active_runs: ceiling(2)?,
        stored_bytes: ceiling(3)?,
    })
}

fn read_tenant(row: &Row<'_>) -> rusqlite::Result<Tenant> {
    Ok(Tenant {
        name: row.get(0)?,
        settings: row.get(1)?,
        ceilings: ceilings(row)?,
        created: number(row, 4)?,
    })
}

fn read_token(row: &Row<'_>, first: usize) -> rusqlite::Result<Token> {
    Ok(Token {
        id: row.get(first)?,
        hash: row.get(first + 1)?,
        tenant: row.get(first + 2)?,
        label: row.get(first + 3)?,
        is_read_only: row.get(first + 4)?,
        created: number(row, first + 5)?,
    })
}

fn tenants(db: &Connection, rest: &str, params: impl Params) -> Outcome<Vec<Tenant>> {
    db.rows(
        &format!("SELECT {TENANT} FROM tenants {rest}"),
        params,
        read_tenant,
    )
}

fn tokens(db: &Connection, rest: &str, params: impl Params) -> Outcome<Vec<Token>> {
    db.rows(
        &format!("SELECT {TOKEN} FROM tokens {rest}"),
        params,
        |row| read_token(row, 0),
    )
}

fn versions(db: &Connection, rest: &str, params: impl Params) -> Outcome<Vec<Version>> {
    let sql = format!(
        "SELECT workflow, number, pin, bytes, is_current, created FROM versions WHERE tenant = ? AND {rest}"
    );
    db.rows(&sql, params, |row| {
        Ok(Version {
            workflow: row.get(0)?,
            number: number(row, 1)?,
            pin: row.get(2)?,
            bytes: number(row, 3)?,
            is_current: row.get(4)?,
            created: number(row, 5)?,
        })
    })
}

fn current_version(db: &Connection, tenant: &str, workflow: &str) -> Outcome<Option<Version>> {
    Ok(versions(db, "workflow = ? AND is_current", (tenant, workflow))?.pop())
}

/// Says whether there were any.
pub fn forget_unused_versions(db: &Connection, tenant: &str) -> Outcome<bool> {
    let sql = "DELETE FROM versions WHERE tenant = ?1 AND NOT is_current AND pin NOT IN (SELECT pin FROM runs WHERE tenant = ?1)";
    Ok(db.change(sql, [tenant])? > 0)
}

fn tidy_versions(db: &Connection, tenant: &str) -> Outcome<()> {
    if forget_unused_versions(db, tenant)? {
        prune_blobs(db)?;
    }
    Ok(())
}

fn retire(db: &Connection, tenant: &str, workflow: &str) -> Outcome<bool> {
    let sql = "UPDATE versions SET is_current = 0 WHERE tenant = ? AND workflow = ? AND is_current";
    Ok(db.change(sql, (tenant, workflow))? > 0)
}

fn deploy(
    db: &Connection,
    tenant: &str,
    workflow: &str,
    pin: &Pin,
    time: Time,
) -> Outcome<Option<Version>> {
    let sql = format!("SELECT {TENANT} FROM tenants WHERE name = ?");
    let Some(ceilings) = db.rows(&sql, [tenant], ceilings)?.pop() else {
        return Ok(None);
    };
    let before = usage(db, tenant)?;
    let digest = &*pin.document.digest;
    if current_version(db, tenant, workflow)?.is_none_or(|current| &*current.pin != digest) {
        retire(db, tenant, workflow)?;
        keep_pin(db, pin)?;
        db.change(
            "INSERT INTO versions SELECT ?1, ?2, coalesce(max(number), 0) + 1, ?3, ?4, 1, ?5 FROM versions WHERE tenant = ?1 AND workflow = ?2",
            (tenant, workflow, digest, signed(pin.bytes()), signed(time)),
        )?;
        tidy_versions(db, tenant)?;
        ceilings.admit_version(before.stored_bytes, usage(db, tenant)?.stored_bytes)?;
    }
    current_version(db, tenant, workflow)
}

fn remove_tenant(db: &Connection, name: &str, force: bool) -> Outcome<Removal> {
    let active_runs = usage(db, name)?.active_runs;
    if active_runs > 0 && !force {
        return Ok(Removal::Busy(active_runs));
    }
    let mut removed = db.change("DELETE FROM tenants WHERE name = ?", [name])?;
    for table in RUN_TABLES {
        let sql =
            format!("DELETE FROM {table} WHERE run IN (SELECT key FROM runs WHERE tenant = ?)");
        db.change(&sql, [name])?;
    }
    for table in ["runs", "tokens", "versions", "schedules"] {
        removed += db.change(&format!("DELETE FROM {table} WHERE tenant = ?"), [name])?;
    }
    prune_blobs(db)?;
    Ok(if removed > 0 {
        Removal::Removed
    } else {
        Removal::Unknown
    })
}

impl Sqlite {
    /// `sql` is given the tenant's name, ceilings and settings, and then `last`.
    async fn write_tenant(
        &self,
        sql: &'static str,
        tenant: &Tenant,
        last: rusqlite::types::Value,
    ) -> Result<bool> {
        let Tenant {
            name,
            settings,
            ceilings,
            ..
        } = tenant.clone();
        let (runs, bytes) = (
            ceilings.active_runs.map(signed),
            ceilings.stored_bytes.map(signed),
        );
        self.write(move |db| Ok(db.change(sql, params![&*name, runs, bytes, settings, last])? > 0))
            .await
    }
}

#[async_trait]
impl Tenancy for Sqlite {
    async fn add_tenant(&self, tenant: &Tenant) -> Result<bool> {
        let sql = "INSERT OR IGNORE INTO tenants (name, max_active_runs, max_stored_bytes, settings, created)
                   SELECT ?1, ?2, ?3, ?4, ?5 WHERE NOT EXISTS (SELECT 1 FROM runs WHERE tenant = ?1)";
        self.write_tenant(sql, tenant, signed(tenant.created).into())
            .await
    }

    async fn change_tenant(&self, tenant: &Tenant, expected: &str) -> Result<bool> {
        let sql = "UPDATE tenants SET max_active_runs = ?2, max_stored_bytes = ?3, settings = ?4 WHERE name = ?1 AND settings = ?5";
        self.write_tenant(sql, tenant, expected.to_owned().into())
            .await
    }

    async fn tenant(&self, name: &str) -> Result<Option<Tenant>> {
        let name = name.to_owned();
        self.read(move |db| Ok(tenants(db, "WHERE name = ?", [name])?.pop()))
            .await
    }

    async fn tenants(&self) -> Result<Vec<Tenant>> {
        self.read(|db| tenants(db, "ORDER BY name", [])).await
    }

    async fn remove_tenant(&self, name: &str, force: bool) -> Result<Removal> {
        let name = name.to_owned();
        self.write(move |db| remove_tenant(db, &name, force)).await
    }

    async fn usage(&self, tenant: &str) -> Result<Usage> {
        let tenant = tenant.to_owned();
        self.read(move |db| usage(db, &tenant)).await
    }

    async fn add_token(&self, token: &Token) -> Result<bool> {
        let token = token.clone();
        self.write(move |db| {
            let added = db.change(
                "INSERT INTO tokens SELECT ?, ?, name, ?, ?, ? FROM tenants WHERE name = ?",
                params![
                    &*token.hash,
                    &*token.id,
                    token.label,
                    token.is_read_only,
                    signed(token.created),
                    &*token.tenant
                ],
            )?;
            Ok(added > 0)
        })
        .await
    }

    async fn token(&self, hash: &str) -> Result<Option<(Token, Tenant)>> {
        let hash = hash.to_owned();
        self.look_up(move |db| {
            let sql = format!(
                "SELECT {TENANT}, {TOKEN} FROM tokens JOIN tenants ON name = tenant WHERE hash = ?"
            );
            let both = |row: &Row<'_>| Ok((read_token(row, 5)?, read_tenant(row)?));
            Ok(db.rows(&sql, [hash], both)?.pop())
        })
        .await
    }

    async fn tokens(&self, tenant: Option<&str>) -> Result<Vec<Token>> {
        let tenant = tenant.map(str::to_owned);
        let rest = "WHERE tenant = coalesce(?, tenant) ORDER BY tenant, created, id";
        self.read(move |db| tokens(db, rest, [tenant])).await
    }

    async fn revoke_token(&self, id: &str) -> Result<bool> {
        let id = id.to_owned();
        self.write(move |db| Ok(db.change("DELETE FROM tokens WHERE id = ?", [&id])? > 0))
            .await
    }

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
        self.write(move |db| {
            let sql = "DELETE FROM schedules WHERE tenant = ? AND workflow = ?";
            db.change(sql, (&tenant, &workflow))?;
            let was_deployed = retire(db, &tenant, &workflow)?;
            tidy_versions(db, &tenant).map(|()| was_deployed)
        })
        .await
    }

    async fn current_version(&self, tenant: &str, workflow: &str) -> Result<Option<Version>> {
        let (tenant, workflow) = (tenant.to_owned(), workflow.to_owned());
        self.look_up(move |db| current_version(db, &tenant, &workflow))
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
