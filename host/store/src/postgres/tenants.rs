//! Tenants and their tokens.

use async_trait::async_trait;
use tokio_postgres::Row;
use tokio_postgres::types::ToSql;

use super::database::{column, first, name, number};
use super::removal::remove_runs;
use super::transaction::Transaction;
use super::{Postgres, usage};
use crate::encoding::signed;
use crate::{Ceilings, Removal, Result, RunKey, Tenant, Tenants, Token, Tokens, Usage};

#[async_trait]
impl Tenants for Postgres {
    async fn add_tenant(&self, tenant: &Tenant) -> Result<bool> {
        let sql = "INSERT INTO tenants SELECT $1, $2, $3, $4, $5 WHERE NOT EXISTS (SELECT FROM runs WHERE tenant = $1)
                   ON CONFLICT DO NOTHING RETURNING 1";
        self.write_tenant(sql, tenant, &signed(tenant.created))
            .await
    }

    async fn change_tenant(&self, tenant: &Tenant, expected: &str) -> Result<bool> {
        let sql = "UPDATE tenants SET settings = $2, max_active_runs = $3, max_stored_bytes = $4
                   WHERE name = $1 AND settings = $5 RETURNING 1";
        self.write_tenant(sql, tenant, &expected).await
    }

    async fn tenant(&self, name: &str) -> Result<Option<Tenant>> {
        Ok(self
            .database
            .all("SELECT * FROM tenants WHERE name = $1", &[&name], tenant)
            .await?
            .pop())
    }

    async fn tenants(&self) -> Result<Vec<Tenant>> {
        self.database
            .all("SELECT * FROM tenants ORDER BY name", &[], tenant)
            .await
    }

    async fn remove_tenant(&self, name: &str, force: bool) -> Result<Removal> {
        let transaction = Transaction::begin(&self.database).await?;
        let lock = "SELECT FROM tenants WHERE name = $1 FOR UPDATE";
        let exists = !transaction.rows(lock, &[&name]).await?.is_empty();
        let (_, usage) = usage::read(&transaction.rows(usage::SELECT, &[&name]).await?)?;
        if let Some(refusal) = Removal::refusal(usage, force) {
            return transaction.roll_back().await.map(|()| refusal);
        }
        // A child may be created meanwhile. Each run is locked before it is removed, or a write that
        // committed during the removal would leave rows behind.
        let lock_runs =
            "SELECT ARRAY(SELECT key FROM runs WHERE tenant = $1 ORDER BY key FOR UPDATE)";
        let mut runs = 0;
        while let Some(keys) = first::<Vec<RunKey>>(&transaction.rows(lock_runs, &[&name]).await?)?
            && !keys.is_empty()
        {
            runs += remove_runs(&transaction, &keys).await?.0;
        }
        // Its tokens, versions and schedules follow by their foreign keys.
        let remove = "WITH counted AS (DELETE FROM usage WHERE tenant = $1) DELETE FROM tenants WHERE name = $1";
        transaction.rows(remove, &[&name]).await?;
        transaction.commit().await?;
        if !exists && runs == 0 {
            return Ok(Removal::Unknown);
        }
        self.remove_unused_pins().await?;
        Ok(Removal::Removed)
    }

    async fn usage(&self, tenant: &str) -> Result<Usage> {
        let (_, usage) = usage::read(&self.database.rows(usage::SELECT, &[&tenant]).await?)?;
        Ok(usage)
    }
}

#[async_trait]
impl Tokens for Postgres {
    async fn add_token(&self, token: &Token) -> Result<bool> {
        let sql = "INSERT INTO tokens SELECT $1, $2, name, $4, $5, $6 FROM tenants WHERE name = $3 RETURNING 1";
        let [id, hash, tenant] = [&*token.id, &*token.hash, &*token.tenant];
        self.database
            .changes_any(
                sql,
                &[
                    &id,
                    &hash,
                    &tenant,
                    &token.label,
                    &token.is_read_only,
                    &signed(token.created),
                ],
            )
            .await
    }

    async fn token(&self, hash: &str) -> Result<Option<(Token, Tenant)>> {
        let sql = "SELECT * FROM tenants JOIN tokens ON tenant = name WHERE hash = $1";
        Ok(self
            .database
            .all(sql, &[&hash], |row| Ok((token(row)?, tenant(row)?)))
            .await?
            .pop())
    }

    async fn tokens(&self, tenant: Option<&str>) -> Result<Vec<Token>> {
        let sql =
            "SELECT * FROM tokens WHERE tenant = coalesce($1, tenant) ORDER BY tenant, created, id";
        self.database.all(sql, &[&tenant], token).await
    }

    async fn revoke_token(&self, id: &str) -> Result<bool> {
        self.database
            .changes_any("DELETE FROM tokens WHERE id = $1 RETURNING 1", &[&id])
            .await
    }
}

impl Postgres {
    /// `sql` is given the tenant's name, settings and ceilings, and then `last`.
    async fn write_tenant(
        &self,
        sql: &str,
        tenant: &Tenant,
        last: &(dyn ToSql + Sync),
    ) -> Result<bool> {
        let Ceilings {
            active_runs,
            stored_bytes,
        } = tenant.ceilings;
        let [runs, bytes] = [active_runs, stored_bytes].map(|most| most.map(signed));
        self.database
            .changes_any(
                sql,
                &[&&*tenant.name, &tenant.settings, &runs, &bytes, last],
            )
            .await
    }
}

/// From the first five columns.
fn tenant(row: &Row) -> Result<Tenant> {
    Ok(Tenant {
        name: name(row, 0)?,
        settings: column(row, 1)?,
        ceilings: usage::read_ceilings(row, 2)?,
        created: number(row, 4)?,
    })
}

/// From the last six columns.
fn token(row: &Row) -> Result<Token> {
    let start = row.len() - 6;
    Ok(Token {
        id: name(row, start)?,
        hash: name(row, start + 1)?,
        tenant: name(row, start + 2)?,
        label: column(row, start + 3)?,
        is_read_only: column(row, start + 4)?,
        created: number(row, start + 5)?,
    })
}
