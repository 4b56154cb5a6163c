//! What each tenant uses: the sum of its rows in the table `usage`.
//!
//! Each connection adds to a row of its own. With one row, all of a tenant's writes would wait for
//! each other's commits.

use tokio_postgres::Row;

use super::database::{Database, number, optional_number};
use super::transaction::Transaction;
use crate::catalog::UsageChange;
use crate::{Ceilings, Result, Usage};

/// The query whose row [`read`] takes. Its parameter is the tenant.
pub const SELECT: &str = "SELECT max_active_runs, max_stored_bytes, active_runs, stored_bytes FROM tenant_usage WHERE name = $1";

/// A tenant that does not exist has no ceilings and no usage.
pub fn read(rows: &[Row]) -> Result<(Ceilings, Usage)> {
    let Some(row) = rows.first() else {
        return Ok(Default::default());
    };
    let usage = Usage {
        active_runs: number(row, 2)?,
        stored_bytes: number(row, 3)?,
    };
    Ok((read_ceilings(row, 0)?, usage))
}

/// From the column `first` and the next.
pub fn read_ceilings(row: &Row, first: usize) -> Result<Ceilings> {
    Ok(Ceilings {
        active_runs: optional_number(row, first)?,
        stored_bytes: optional_number(row, first + 1)?,
    })
}

/// The SQL that adds the rows of `changes`, a query that gives a tenant, runs and bytes.
pub fn add_sql(changes: &str) -> String {
    format!(
        "INSERT INTO usage SELECT tenant, pg_backend_pid(), sum(runs), sum(bytes)
         FROM ({changes}) AS changes (tenant, runs, bytes) WHERE tenant <> '' GROUP BY tenant
         ON CONFLICT (tenant, connection) DO UPDATE
         SET active_runs = usage.active_runs + excluded.active_runs, stored_bytes = usage.stored_bytes + excluded.stored_bytes"
    )
}

pub async fn add(transaction: &Transaction<'_>, tenant: &str, change: UsageChange) -> Result<()> {
    if change.affects(tenant) {
        let sql = add_sql("SELECT $1::text, $2::bigint, $3::bigint");
        transaction
            .rows(&sql, &[&tenant, &change.runs, &change.bytes])
            .await?;
    }
    Ok(())
}

/// Moves the rows of closed connections into this connection's, so that the table stays small. The
/// sums do not change, so a failure is ignored: the user may be one that can only read.
pub async fn merge_closed_connections(database: &Database) {
    // The lock on the tenant keeps this from leaving a row behind one that is being removed.
    let closed = "SELECT tenant, connection FROM usage JOIN tenants ON name = tenant
                  WHERE connection NOT IN (SELECT pid FROM pg_stat_activity)";
    if database
        .rows(closed, &[])
        .await
        .is_ok_and(|rows| !rows.is_empty())
    {
        let sql = format!(
            "WITH closed AS (
                 DELETE FROM usage
                 WHERE (tenant, connection) IN ({closed} FOR KEY SHARE OF tenants SKIP LOCKED FOR UPDATE OF usage SKIP LOCKED)
                 RETURNING tenant, active_runs, stored_bytes)
             {}",
            add_sql("TABLE closed")
        );
        _ = database.execute(&sql, &[]).await;
    }
}
