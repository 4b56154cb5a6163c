//! Tenants, tokens, deployed workflows and their schedules. The SQL is in `001_tenants.sql`.

use std::sync::Arc;

use async_trait::async_trait;
use backstitch_core::Name;
use backstitch_machine::Time;
use tokio_postgres::Row;
use tokio_postgres::types::ToSql;

use super::Postgres;
use super::database::{Params, column, first};
use crate::encoding::signed;
use crate::*;

fn name(row: &Row, index: usize) -> Result<Name> {
    column::<String>(row, index).map(Name::from)
}

fn number(row: &Row, index: usize) -> Result<u64> {
    column(row, index).map(i64::cast_unsigned)
}

fn optional(row: &Row, index: usize) -> Result<Option<u64>> {
    Ok(column::<Option<i64>>(row, index)?.map(i64::cast_unsigned))
}

/// From the first five columns.
fn tenant(row: &Row) -> Result<Tenant> {
    Ok(Tenant {
        name: name(row, 0)?,
        settings: column(row, 1)?,
        ceilings: Ceilings {
            active_runs: optional(row, 2)?,
            stored_bytes: optional(row, 3)?,
        },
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

fn cursor(row: &Row) -> Result<Cursor> {
    Ok(Cursor {
        tenant: name(row, 0)?,
        workflow: name(row, 1)?,
        pin: name(row, 2)?,
        position: Position {
            next: optional(row, 3)?,
            last: optional(row, 4)?,
            is_owed: column(row, 5)?,
        },
    })
}

impl Postgres {
    async fn all<T>(
        &self,
        sql: &str,
        params: Params<'_>,
        read: fn(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.database
            .rows(sql, params)
            .await?
            .iter()
            .map(read)
            .collect()
    }

    /// Whether a statement that ends in `RETURNING` changed anything.
    async fn changes(&self, sql: &str, params: Params<'_>) -> Result<bool> {
        Ok(!self.database.change(sql, params).await?.is_empty())
    }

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
        self.changes(
            sql,
            &[&&*tenant.name, &tenant.settings, &runs, &bytes, last],
        )
        .await
    }

    pub(super) async fn standing(&self, name: &str) -> Result<(Ceilings, Usage)> {
        let mut found = self
            .all("SELECT * FROM standing WHERE name = $1", &[&name], |row| {
                let usage = Usage {
                    active_runs: number(row, 5)?,
                    stored_bytes: number(row, 6)?,
                };
                Ok((tenant(row)?.ceilings, usage))
            })
            .await?;
        Ok(found.pop().unwrap_or_default())
    }
}

#[async_trait]
impl Tenancy for Postgres {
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
            .all("SELECT * FROM tenants WHERE name = $1", &[&name], tenant)
            .await?
            .pop())
    }

    async fn tenants(&self) -> Result<Vec<Tenant>> {
        self.all("SELECT * FROM tenants ORDER BY name", &[], tenant)
            .await
    }

    async fn remove_tenant(&self, name: &str, force: bool) -> Result<Removal> {
        let rows = self
            .database
            .bulk("SELECT remove_tenant($1, $2)", &[&name, &force])
            .await?;
        Ok(match first::<i64>(&rows)? {
            None => Removal::Unknown,
            Some(0) => self.prune_blobs().await.map(|_| Removal::Removed)?,
            Some(active) => Removal::Busy(active as u64),
        })
    }

    async fn usage(&self, tenant: &str) -> Result<Usage> {
        Ok(self.standing(tenant).await?.1)
    }

    async fn add_token(&self, token: &Token) -> Result<bool> {
        let sql = "INSERT INTO tokens SELECT $1, $2, name, $4, $5, $6 FROM tenants WHERE name = $3 RETURNING 1";
        let [id, hash, tenant] = [&*token.id, &*token.hash, &*token.tenant];
        self.changes(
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
            .all(sql, &[&hash], |row| Ok((token(row)?, tenant(row)?)))
            .await?
            .pop())
    }

    async fn tokens(&self, tenant: Option<&str>) -> Result<Vec<Token>> {
        let sql =
            "SELECT * FROM tokens WHERE tenant = coalesce($1, tenant) ORDER BY tenant, created, id";
        self.all(sql, &[&tenant], token).await
    }

    async fn revoke_token(&self, id: &str) -> Result<bool> {
        self.changes("DELETE FROM tokens WHERE id = $1 RETURNING 1", &[&id])
            .await
    }

    async fn deploy(
        &self,
        tenant: &str,
        workflow: &str,
        pin: &Arc<Pin>,
        time: Time,
    ) -> Result<Option<Version>> {
        let params: Params = &[
            &tenant,
            &workflow,
            &&*pin.document.digest,
            &signed(pin.bytes()),
            &signed(time),
        ];
        let outcome = loop {
            match self
                .database
                .change("SELECT * FROM deploy($1, $2, $3, $4, $5)", params)
                .await
            {
                Ok(rows) if !rows.is_empty() && first::<String>(&rows)?.is_none() => {
                    self.upload(pin).await?
                }
                outcome => break outcome,
            }
        };
        // Those of an older version, or of this one if it was refused. Failing that, a later prune will.
        _ = self.prune_blobs().await;
        outcome?.first().map(version).transpose()
    }

    async fn withdraw(&self, tenant: &str, workflow: &str) -> Result<bool> {
        let was_deployed = self
            .database
            .value("SELECT withdraw($1, $2)", &[&tenant, &workflow])
            .await?;
        _ = self.prune_blobs().await;
        Ok(was_deployed == Some(true))
    }

    async fn current_version(&self, tenant: &str, workflow: &str) -> Result<Option<Version>> {
        let sql = "SELECT * FROM versions WHERE tenant = $1 AND workflow = $2 AND is_current";
        Ok(self.all(sql, &[&tenant, &workflow], version).await?.pop())
    }

    async fn current_versions(&self, tenant: &str) -> Result<Vec<Version>> {
        let sql = "SELECT * FROM versions WHERE tenant = $1 AND is_current ORDER BY workflow";
        self.all(sql, &[&tenant], version).await
    }

    async fn versions(&self, tenant: &str, workflow: &str) -> Result<Vec<Version>> {
        let sql = "SELECT * FROM versions WHERE tenant = $1 AND workflow = $2 ORDER BY number DESC";
        self.all(sql, &[&tenant, &workflow], version).await
    }
}

#[async_trait]
impl Schedules for Postgres {
    async fn due_schedules(&self, now: Time) -> Result<Vec<Cursor>> {
        let sql = "SELECT * FROM schedules WHERE CASE WHEN is_owed THEN 0 ELSE next END <= $1";
        self.all(sql, &[&signed(now)], cursor).await
    }

    async fn move_schedule(&self, from: &Cursor, to: Position) -> Result<bool> {
        let sql = "UPDATE schedules SET next = $1, last = $2, is_owed = $3
                   WHERE tenant = $4 AND workflow = $5 AND pin = $6 AND next IS NOT DISTINCT FROM $7 AND is_owed = $8
                   RETURNING 1";
        let [next, last, old_next] =
            [to.next, to.last, from.position.next].map(|time| time.map(signed));
        let [tenant, workflow, pin] = [&*from.tenant, &*from.workflow, &*from.pin];
        self.changes(
            sql,
            &[
                &next,
                &last,
                &to.is_owed,
                &tenant,
                &workflow,
                &pin,
                &old_next,
                &from.position.is_owed,
            ],
        )
        .await
    }
}
