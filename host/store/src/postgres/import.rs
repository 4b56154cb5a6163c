//! Moves a SQLite store into an empty PostgreSQL one.

use std::path::PathBuf;

use rusqlite::Connection;
use rusqlite::types::ValueRef;
use sha2::{Digest, Sha256};
use tokio_postgres::binary_copy::BinaryCopyInWriter;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Transaction};

use super::Postgres;
use super::database::LONG_IDLE_TIMEOUT;
use super::error::PgError;
use super::statement::Values;
use crate::sqlite::hand_over;
use crate::{Error, Result};

/// Each table, with the query that gives its columns from SQLite. One named `hashed` is stored as its SHA-256.
#[rustfmt::skip]
const TABLES: &[(&str, &str)] = &[
    ("runs", "key, tenant, id, is_generated, workflow, status, pin, parent, created, updated, NULL, epoch, due, report FROM runs"),
    ("journal", "run, upto, lines FROM journal"),
    ("effects", "run, position, zones, effect FROM effects"),
    ("snapshots", "run, records, events, snapshot FROM snapshots"),
    ("summaries", "run, records, summary FROM summaries"),
    ("segment_steps", "run, step, upto, start FROM segment_steps"),
    ("notes", "run, step, name AS hashed, value FROM notes"),
    ("listeners", "tenant, correlation_id AS hashed, run FROM listeners"),
    ("locks", "tenant, key AS hashed, turn, run FROM locks"),
    ("signals", "key, run, is_answered, refusal, event FROM signals"),
    ("blobs", "digest, bytes FROM blobs"),
    ("pins", "pin, blob FROM pins"),
    ("tenants", "name, settings, max_active_runs, max_stored_bytes, created FROM tenants"),
    ("usage", "name, 0, active_runs, stored_bytes FROM usage"),
    ("tokens", "id, hash, tenant, label, is_read_only, created FROM tokens"),
    ("versions", "tenant, workflow, number, pin, bytes, is_current, created FROM versions"),
    ("schedules", "tenant, workflow, pin, next, last, is_owed FROM schedules"),
];

/// What [`Postgres::import`] moved.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Imported {
    /// Runs, finished or not.
    pub runs: u64,
    /// Tenants.
    pub tenants: u64,
}

impl Postgres {
    /// Moves all of the SQLite store at `path` here, after which that store drives no run. If this
    /// fails, neither has changed, except that an older file has been migrated as when it is opened.
    /// This store must be empty, and no run of that one may have a driver.
    pub async fn import(&self, path: PathBuf) -> Result<Imported> {
        let (database, runtime) = (self.database.clone(), tokio::runtime::Handle::current());
        let work = move || {
            hand_over(&path, &database.name, |source| {
                let copied = async {
                    copy(source, &mut database.connection().await?.0, &database.name).await
                };
                runtime
                    .block_on(copied)
                    .map_err(|error| database.to_store_error(&error))
            })
        };
        let outcome = tokio::task::spawn_blocking(work).await;
        outcome.map_err(|error| Error::Unavailable(format!("the move was cut off: {error}")))?
    }
}

impl From<rusqlite::Error> for PgError {
    fn from(error: rusqlite::Error) -> Self {
        Error::Damaged(format!(
            "the SQLite store cannot be read ({error}); nothing was moved"
        ))
        .into()
    }
}

async fn copy(
    source: &Connection,
    client: &mut Client,
    name: &str,
) -> std::result::Result<Imported, PgError> {
    let transaction = client.transaction().await?;
    transaction
        .batch_execute(&format!(
            "{LONG_IDLE_TIMEOUT}; LOCK runs, tenants, blobs IN EXCLUSIVE MODE; DELETE FROM usage"
        ))
        .await?;
    let contents = "SELECT EXISTS (SELECT FROM runs) OR EXISTS (SELECT FROM tenants) OR EXISTS (SELECT FROM blobs)";
    if transaction.query_one(contents, &[]).await?.try_get(0)? {
        return Err(Error::Unusable(format!(
            "the store {name} is not empty, so nothing was moved; give it a new database"
        ))
        .into());
    }
    let mut imported = Imported {
        runs: 0,
        tenants: 0,
    };
    for (table, query) in TABLES {
        let rows = copy_table(source, &transaction, table, query).await?;
        match *table {
            "runs" => imported.runs = rows,
            "tenants" => imported.tenants = rows,
            _ => {}
        }
    }
    // The key of a run that was pruned may still be some child's `parent`, so none is used again.
    for table in ["runs", "signals"] {
        let sql = "SELECT coalesce(max(seq), 0) + 1 FROM sqlite_sequence WHERE name = ?";
        let next: i64 = source.query_row(sql, [table], |row| row.get(0))?;
        transaction
            .execute(
                "SELECT setval(pg_get_serial_sequence($1, 'key'), $2, false)",
                &[&table, &next],
            )
            .await?;
    }
    transaction
        .batch_execute("ANALYZE runs, journal, effects")
        .await?;
    transaction.commit().await?;
    Ok(imported)
}

async fn copy_table(
    source: &Connection,
    transaction: &Transaction<'_>,
    table: &str,
    query: &str,
) -> std::result::Result<u64, PgError> {
    let shape = transaction.prepare(&format!("TABLE {table}")).await?;
    let types: Vec<_> = shape
        .columns()
        .iter()
        .map(|column| column.type_().clone())
        .collect();
    let sink = transaction
        .copy_in(&format!("COPY {table} FROM STDIN BINARY"))
        .await?;
    let mut writer = std::pin::pin!(BinaryCopyInWriter::new(sink, &types));
    let mut statement = source.prepare(&format!("SELECT {query}"))?;
    let hashed = statement.column_index("hashed").ok();
    let mut rows = statement.query([])?;
    while let Some(row) = rows.next()? {
        let mut values = Values::new();
        for (index, kind) in types.iter().enumerate() {
            values.push(match *kind {
                Type::BOOL => Box::new(row.get::<_, bool>(index)?),
                Type::INT8 => Box::new(row.get::<_, Option<i64>>(index)?),
                Type::TEXT => Box::new(row.get::<_, String>(index)?),
                _ => Box::new(match row.get_ref(index)? {
                    ValueRef::Text(text) if hashed == Some(index) => {
                        Some(Sha256::digest(text).to_vec())
                    }
                    ValueRef::Text(bytes) | ValueRef::Blob(bytes) => Some(bytes.to_vec()),
                    _ => None,
                }),
            });
        }
        writer
            .as_mut()
            .write_raw(values.iter().map(|value| &**value as &(dyn ToSql + Sync)))
            .await?;
    }
    Ok(writer.finish().await?)
}
