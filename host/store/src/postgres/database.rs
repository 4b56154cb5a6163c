//! The pool of connections, and statements on it.

use std::time::Duration;

use deadpool_postgres::{Client, GenericClient, Hook, HookError, Manager, Pool};
use tokio_postgres::Row;
use tokio_postgres::types::{FromSqlOwned, ToSql};

use super::address::Address;
use super::fault::{Fault, within};
use crate::{Error, Result};

/// How long an ordinary request may take, and the wait for a connection.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

/// How long one may take that moves plugins or goes through a whole table.
pub const BULK_TIMEOUT: Duration = Duration::from_secs(600);

pub type Params<'a> = &'a [&'a (dyn ToSql + Sync)];

/// What each connection starts with, whatever the server's defaults are.
///
/// A transaction that is idle is one whose node was paused or cut off, and must not keep others
/// waiting. Every statement has an index, which a plan that was cached while its table was small would
/// not use.
pub const SESSION_SETTINGS: &str = "
    SET search_path = backstitch;
    SET default_transaction_isolation = 'read committed';
    SET idle_in_transaction_session_timeout = '3s';
    SET enable_seqscan = off;
    SET jit = off;
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

/// For a transaction that has much to send, and holds up no run meanwhile.
pub const PATIENT: &str = "SET LOCAL idle_in_transaction_session_timeout = '1min'";

#[derive(Clone)]
pub struct Database {
    pool: Pool,
    pub name: std::sync::Arc<str>,
}

impl Database {
    pub fn new(address: &Address) -> Result<Self> {
        let pool = Pool::builder(Manager::new(address.config.clone(), address.tls.clone()))
            .max_size(address.pool_size)
            .post_create(Hook::async_fn(|client, _| {
                Box::pin(async move {
                    client
                        .batch_execute(SESSION_SETTINGS)
                        .await
                        .map_err(HookError::Backend)
                })
            }))
            .build()
            .map_err(|error| Error::Unavailable(error.to_string()))?;
        Ok(Self {
            pool,
            name: address.name.as_str().into(),
        })
    }

    pub async fn connection(&self) -> std::result::Result<Connection, Fault> {
        let client = within(REQUEST_TIMEOUT, async { Ok(self.pool.get().await?) }).await?;
        Ok(Connection(client))
    }

    pub async fn rows_within(
        &self,
        limit: Duration,
        sql: &str,
        params: Params<'_>,
    ) -> std::result::Result<Vec<Row>, Fault> {
        let connection = self.connection().await?;
        let outcome = within(limit, query(&connection.0, sql, params)).await;
        connection.finish(outcome)
    }

    /// Runs one statement, which commits by itself.
    pub async fn change(&self, sql: &str, params: Params<'_>) -> Result<Vec<Row>> {
        let outcome = self.rows_within(REQUEST_TIMEOUT, sql, params).await;
        outcome.map_err(|fault| self.explain(&fault))
    }

    /// As [`change`](Self::change), for one that may take long.
    pub async fn bulk(&self, sql: &str, params: Params<'_>) -> Result<Vec<Row>> {
        let outcome = self.rows_within(BULK_TIMEOUT, sql, params).await;
        outcome.map_err(|fault| self.explain(&fault))
    }

    pub async fn rows(&self, sql: &str, params: Params<'_>) -> Result<Vec<Row>> {
        match self.rows_within(REQUEST_TIMEOUT, sql, params).await {
            // A parameter holds NUL, as no stored text does.
            Err(fault) if fault.code() == Some("22021") => Ok(Vec::new()),
            outcome => outcome.map_err(|fault| self.explain(&fault)),
        }
    }

    /// The first column of the first row, unless that is null.
    pub async fn value<T: FromSqlOwned>(&self, sql: &str, params: Params<'_>) -> Result<Option<T>> {
        first(&self.rows(sql, params).await?)
    }

    pub fn explain(&self, fault: &Fault) -> Error {
        fault.explain(&self.name)
    }
}

/// A connection that is on loan from the pool.
pub struct Connection(pub Client);

impl Connection {
    /// Gives the connection back, unless it has gone silent or leads to what is no longer the primary.
    pub fn finish<T>(
        self,
        outcome: std::result::Result<T, Fault>,
    ) -> std::result::Result<T, Fault> {
        if let Err(fault) = &outcome
            && (matches!(fault, Fault::Unreachable(_)) || fault.code() == Some("25006"))
        {
            drop(Client::take(self.0));
        }
        outcome
    }
}

/// Runs a statement that is prepared once for each connection.
pub async fn query(
    client: &impl GenericClient,
    sql: &str,
    params: Params<'_>,
) -> std::result::Result<Vec<Row>, Fault> {
    let statement = client.prepare_cached(sql).await?;
    Ok(client.query(&statement, params).await?)
}

pub fn column<T: FromSqlOwned>(row: &Row, index: usize) -> Result<T> {
    row.try_get(index).map_err(|error| {
        Error::Damaged(format!(
            "a table of the store has been altered ({error}); restore it from a backup"
        ))
    })
}

/// The first column of the first row, unless that is null.
pub fn first<T: FromSqlOwned>(rows: &[Row]) -> Result<Option<T>> {
    rows.first().map_or(Ok(None), |row| column(row, 0))
}
