//! The pool of connections, and statements on it.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use backstitch_core::Name;
use backstitch_machine::Status;
use deadpool::managed::{Manager, Metrics, Object, Pool, RecycleError, RecycleResult};
use deadpool_postgres::ClientWrapper;
use futures::future::{join_all, join3};
use tokio_postgres::Row;
use tokio_postgres::types::{FromSqlOwned, ToSql};

use super::address::Address;
use super::error::{PgError, within};
use super::login::{Session, log_in};
use super::pooler;
use super::statement::Statement;
use crate::{Error, Result};

/// How long an ordinary request may take, and the wait for a connection.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

/// How long one may take that moves plugins or goes through a whole table.
pub const BULK_TIMEOUT: Duration = Duration::from_secs(600);

pub type Params<'a> = &'a [&'a (dyn ToSql + Sync)];

/// What each connection starts with, whatever the server's defaults are.
///
/// An idle transaction belongs to a node that was paused or cut off, and must not keep others waiting.
/// Each statement is planned once, since planning costs more than a step's write. The other settings
/// make that plan find rows by their keys, even if the table was small when it was made.
pub const SESSION_SETTINGS: &str = "
    SET search_path = backstitch;
    SET default_transaction_isolation = 'read committed';
    SET idle_in_transaction_session_timeout = '3s';
    SET enable_seqscan = off;
    SET enable_bitmapscan = off;
    SET enable_hashjoin = off;
    SET enable_mergejoin = off;
    SET enable_material = off;
    SET plan_cache_mode = force_generic_plan;
    SET jit = off;
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

/// Lets the server plan a query for its parameters.
const BEGIN_SEARCH: &str =
    "BEGIN; SET LOCAL plan_cache_mode = auto; SET LOCAL enable_bitmapscan = on";

/// For a transaction that has much to send, since the server counts the time to receive it as idle.
pub const LONG_IDLE_TIMEOUT: &str = "SET LOCAL idle_in_transaction_session_timeout = '1min'";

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
            unused: (sessions.map_err(|error| error.to_store_error(&address.name))?).into(),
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

    pub async fn connection(&self) -> std::result::Result<Connection, PgError> {
        let client = within(REQUEST_TIMEOUT, async { Ok(self.pool.get().await?) }).await?;
        Ok(Connection(client))
    }

    pub async fn rows_within(
        &self,
        limit: Duration,
        sql: &str,
        params: Params<'_>,
    ) -> std::result::Result<Vec<Row>, PgError> {
        let connection = self.connection().await?;
        let outcome = within(limit, async {
            let statement = connection.0.prepare_cached(sql).await?;
            Ok(connection.0.query(&statement, params).await?)
        })
        .await;
        connection.finish(outcome)
    }

    /// Runs the statements as one transaction, and gives the rows of the last.
    ///
    /// They are all sent before any answer is read. So they cost one round trip. If this process
    /// stops while it sends them, the server keeps the locks of the first until its idle timeout.
    pub async fn pipeline(
        &self,
        statements: &[Statement<'_>],
        is_large: bool,
    ) -> std::result::Result<Vec<Row>, PgError> {
        let limit = if is_large {
            BULK_TIMEOUT
        } else {
            REQUEST_TIMEOUT
        };
        let connection = self.connection().await?;
        let outcome = within(limit, send_together(&connection.0, statements, is_large)).await;
        connection.finish(outcome)
    }

    /// Runs one statement, which commits by itself.
    pub async fn execute(&self, sql: &str, params: Params<'_>) -> Result<Vec<Row>> {
        let outcome = self.rows_within(REQUEST_TIMEOUT, sql, params).await;
        outcome.map_err(|error| self.to_store_error(&error))
    }

    /// As [`execute`](Self::execute), for one that may take long.
    pub async fn execute_slow(&self, sql: &str, params: Params<'_>) -> Result<Vec<Row>> {
        let outcome = self.rows_within(BULK_TIMEOUT, sql, params).await;
        outcome.map_err(|error| self.to_store_error(&error))
    }

    /// Runs a query that only reads.
    pub async fn rows(&self, sql: &str, params: Params<'_>) -> Result<Vec<Row>> {
        self.found(self.rows_within(REQUEST_TIMEOUT, sql, params).await)
    }

    /// As [`rows`](Self::rows), for a query whose best index depends on its parameters: one plan for
    /// every tenant and status could scan all runs to find the few of a rare one.
    pub async fn search(&self, limit: Duration, sql: &str, params: Params<'_>) -> Result<Vec<Row>> {
        let search = async {
            let connection = self.connection().await?;
            let outcome = within(limit, async {
                let prepared = [(connection.0.prepare_cached(sql).await?, params.to_vec())];
                send_transaction(&connection.0, BEGIN_SEARCH, &prepared).await
            })
            .await;
            connection.finish(outcome)
        };
        self.found(search.await)
    }

    fn found(&self, outcome: std::result::Result<Vec<Row>, PgError>) -> Result<Vec<Row>> {
        match outcome {
            // A parameter holds NUL. No stored text does, so nothing matches it.
            Err(error) if error.code() == Some("22021") => Ok(Vec::new()),
            outcome => outcome.map_err(|error| self.to_store_error(&error)),
        }
    }

    /// The first column of the first row, unless that is null.
    pub async fn value<T: FromSqlOwned>(&self, sql: &str, params: Params<'_>) -> Result<Option<T>> {
        first(&self.rows(sql, params).await?)
    }

    /// Runs a query that only reads, and converts each row.
    pub async fn all<T>(
        &self,
        sql: &str,
        params: Params<'_>,
        read: fn(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.rows(sql, params).await?.iter().map(read).collect()
    }

    /// Runs a statement that ends in `RETURNING`, and says whether it changed anything.
    pub async fn changes_any(&self, sql: &str, params: Params<'_>) -> Result<bool> {
        Ok(!self.execute(sql, params).await?.is_empty())
    }

    pub fn to_store_error(&self, error: &PgError) -> Error {
        error.to_store_error(&self.name)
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
    type Error = PgError;

    async fn create(&self) -> std::result::Result<ClientWrapper, PgError> {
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

    async fn recycle(&self, client: &mut ClientWrapper, _: &Metrics) -> RecycleResult<PgError> {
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
        outcome: std::result::Result<T, PgError>,
    ) -> std::result::Result<T, PgError> {
        if let Err(error) = &outcome
            && (matches!(error, PgError::Unreachable(_)) || error.code() == Some("25006"))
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

async fn send_together(
    client: &ClientWrapper,
    statements: &[Statement<'_>],
    is_large: bool,
) -> std::result::Result<Vec<Row>, PgError> {
    let mut prepared = Vec::with_capacity(statements.len());
    for Statement { sql, params } in statements {
        let params: Vec<&(dyn ToSql + Sync)> = params.iter().map(|it| &**it as _).collect();
        prepared.push((client.prepare_cached(sql).await?, params));
    }
    if let [(statement, params)] = &prepared[..] {
        return Ok(client.query(statement, params).await?);
    }
    let begin = if is_large {
        &format!("BEGIN; {LONG_IDLE_TIMEOUT}")
    } else {
        "BEGIN"
    };
    send_transaction(client, begin, &prepared).await
}

/// Gives the rows of the last statement.
async fn send_transaction(
    client: &ClientWrapper,
    begin: &str,
    prepared: &[(tokio_postgres::Statement, Vec<&(dyn ToSql + Sync)>)],
) -> std::result::Result<Vec<Row>, PgError> {
    let mut queries = Vec::with_capacity(prepared.len());
    for (statement, params) in prepared {
        queries.push(client.query(statement, params));
    }
    // Each request is queued when it is first polled, which is in this order. If a statement fails,
    // the server takes COMMIT for ROLLBACK.
    let (begun, results, committed) = join3(
        client.batch_execute(begin),
        join_all(queries),
        client.batch_execute("COMMIT"),
    )
    .await;
    begun?;
    let mut results: Vec<_> = results.into_iter().collect::<std::result::Result<_, _>>()?;
    committed?;
    Ok(results.pop().unwrap_or_default())
}

/// Runs a statement that is prepared once for each connection.
pub async fn query(
    client: &ClientWrapper,
    sql: &str,
    params: Params<'_>,
) -> std::result::Result<Vec<Row>, PgError> {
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

pub fn optional_number(row: &Row, index: usize) -> Result<Option<u64>> {
    Ok(column::<Option<i64>>(row, index)?.map(i64::cast_unsigned))
}

pub fn name(row: &Row, index: usize) -> Result<Name> {
    column::<String>(row, index).map(Name::from)
}

pub fn status(row: &Row, index: usize) -> Result<Status> {
    column::<String>(row, index)?
        .parse()
        .map_err(Error::Damaged)
}
