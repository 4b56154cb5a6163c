//! Tenants and their tokens.

use async_trait::async_trait;
use rusqlite::{Connection, Params, Row, params};

use super::error::SqlResult;
use super::removal::remove_runs_of;
use super::sql::{Sql, number};
use super::{Sqlite, pins, usage};
use crate::encoding::signed;
use crate::{Removal, Result, Tenant, Tenants, Token, Tokens, Usage};

const TENANT: &str = "name, settings, max_active_runs, max_stored_bytes, tenants.created";

const TOKEN: &str = "id, hash, tenant, label, is_read_only, tokens.created";

#[async_trait]
impl Tenants for Sqlite {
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
        self.read(move |db| usage::exact(db, &tenant)).await
    }
}

#[async_trait]
impl Tokens for Sqlite {
    async fn add_token(&self, token: &Token) -> Result<bool> {
        let token = token.clone();
        self.write(move |db| {
            let added = db.execute_cached(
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
        self.read_inline(move |db| {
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
        self.write(move |db| Ok(db.execute_cached("DELETE FROM tokens WHERE id = ?", [&id])? > 0))
            .await
    }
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
        self.write(move |db| {
            Ok(db.execute_cached(sql, params![&*name, runs, bytes, settings, last])? > 0)
        })
        .await
    }
}

fn read_tenant(row: &Row<'_>) -> rusqlite::Result<Tenant> {
    Ok(Tenant {
        name: row.get(0)?,
        settings: row.get(1)?,
        ceilings: usage::read_ceilings(row, 2)?,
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

fn tenants(db: &Connection, rest: &str, params: impl Params) -> SqlResult<Vec<Tenant>> {
    db.rows(
        &format!("SELECT {TENANT} FROM tenants {rest}"),
        params,
        read_tenant,
    )
}

fn tokens(db: &Connection, rest: &str, params: impl Params) -> SqlResult<Vec<Token>> {
    db.rows(
        &format!("SELECT {TOKEN} FROM tokens {rest}"),
        params,
        |row| read_token(row, 0),
    )
}

fn remove_tenant(db: &Connection, name: &str, force: bool) -> SqlResult<Removal> {
    if let Some(refusal) = Removal::refusal(usage::exact(db, name)?, force) {
        return Ok(refusal);
    }
    let mut removed = db.execute_cached("DELETE FROM tenants WHERE name = ?", [name])?;
    removed += remove_runs_of(db, name)?;
    for table in ["tokens", "versions", "schedules"] {
        removed += db.execute_cached(&format!("DELETE FROM {table} WHERE tenant = ?"), [name])?;
    }
    pins::remove_unused(db)?;
    Ok(if removed > 0 {
        Removal::Removed
    } else {
        Removal::Unknown
    })
}
