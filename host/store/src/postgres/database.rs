//! The pool of connections, and statements on it.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use deadpool::managed::{Manager, Metrics, Object, Pool, RecycleError, RecycleResult};
use deadpool_postgres::ClientWrapper;
use tokio_postgres::Row;
use tokio_postgres::types::{FromSqlOwned, ToSql};

use super::address::Address;
use super::fault::{Fault, within};
use super::login::{Session, log_in};
use super::pooler;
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
    pool: Pool<Connector>,
    pub name: std::sync::Arc<str>,
}

impl Database {
    /// Fails if the server cannot be reached, or only through a pooler that shares its sessions.
    pub async fn open(address: &Address) -> Result<Self> {
        let sessions = within(REQUEST_TIMEOUT, Box::pin(pooler::check(address))).await;
        let connector = Connector {
            address: address.clone(),
            unused: (sessions.map_err(|fault| fault.explain(&address.name))?).into(),
        };
        let pool = Pool::builder(connector)
            .max_size(address.pool_size)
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
        let outcome = within(limit, async {
            let statement = connection.0.prepare_cached(sql).await?;
            Ok(connection.0.query(&statement, params).await?)
        })
        .await;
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

/// Makes the pool's connections.
pub struct Connector {
    address: Address,
    /// Open already, and not set up yet.
    unused: Mutex<Vec<Session>>,
}

impl Manager for Connector {
    type Type = ClientWrapper;
    type Error = Fault;

    async fn create(&self) -> std::result::Result<ClientWrapper, Fault> {
        let unused = (self.unused.lock().unwrap_or_else(PoisonError::into_inner)).pop();
        let Session { client, task } = match unused.filter(|it| !it.client.is_closed()) {
            Some(session) => session,
            // Boxed, or every request would carry its large state.
            None => Box::pin(log_in(&self.address, None)).await?,
        };
        client.batch_execute(SESSION_SETTINGS).await?;
        let task = tokio::spawn(async { _ = task.join_all().await });
        Ok(ClientWrapper::new(client, task))
    }

    async fn recycle(&self, client: &mut ClientWrapper, _: &Metrics) -> RecycleResult<Fault> {
        match client.is_closed() {
            true => Err(RecycleError::message("it has closed")),
            false => Ok(()),
        }
    }
}

/// A connection that is on loan from the pool.
pub struct Connection(pub Object<Connector>);

impl Connection {
    /// Gives the connection back, unless it has gone silent or leads to what is no longer the primary.
    pub fn finish<T>(
        self,
        outcome: std::result::Result<T, Fault>,
    ) -> std::result::Result<T, Fault> {
        if let Err(fault) = &outcome
            && (matches!(fault, Fault::Unreachable(_)) || fault.code() == Some("25006"))
        {
            self.close();
        }
        outcome
    }

    /// Closes the connection instead of returning it to the pool.
    pub fn close(self) {
        drop(Object::take(self.0));
    }
}

/// Runs a statement that is prepared once for each connection.
pub async fn query(
    client: &ClientWrapper,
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

pub fn number(row: &Row, index: usize) -> Result<u64> {
    column(row, index).map(i64::cast_unsigned)
}
