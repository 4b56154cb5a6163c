//! A transaction that takes several round trips, for writes that are not on a hot path.

use tokio_postgres::Row;

use super::database::{
    BULK_TIMEOUT, Connection, Database, LONG_IDLE_TIMEOUT, Params, REQUEST_TIMEOUT, query,
};
use super::error::within;
use crate::Result;

/// If it is dropped before it ends, its connection is closed, which rolls it back.
pub struct Transaction<'a> {
    database: &'a Database,
    /// `None` once the transaction has ended.
    connection: Option<Connection>,
}

impl<'a> Transaction<'a> {
    pub async fn begin(database: &'a Database) -> Result<Self> {
        let connection = database.connection().await;
        let transaction = Self {
            database,
            connection: Some(connection.map_err(|error| database.to_store_error(&error))?),
        };
        transaction.command("BEGIN").await?;
        Ok(transaction)
    }

    /// Gives the client longer between statements, so that it can send a large value.
    pub async fn allow_slow_sends(&self) -> Result<()> {
        self.command(LONG_IDLE_TIMEOUT).await
    }

    pub async fn rows(&self, sql: &str, params: Params<'_>) -> Result<Vec<Row>> {
        let outcome = within(BULK_TIMEOUT, query(&self.connection().0, sql, params)).await;
        outcome.map_err(|error| self.database.to_store_error(&error))
    }

    pub async fn commit(self) -> Result<()> {
        self.end("COMMIT").await
    }

    pub async fn roll_back(self) -> Result<()> {
        self.end("ROLLBACK").await
    }

    async fn end(mut self, sql: &str) -> Result<()> {
        self.command(sql).await?;
        self.connection = None;
        Ok(())
    }

    async fn command(&self, sql: &str) -> Result<()> {
        let request = async { Ok(self.connection().0.batch_execute(sql).await?) };
        let outcome = within(REQUEST_TIMEOUT, request).await;
        outcome.map_err(|error| self.database.to_store_error(&error))
    }

    fn connection(&self) -> &Connection {
        let connection = self.connection.as_ref();
        connection.expect("ending a transaction consumes it")
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take() {
            connection.close();
        }
    }
}
