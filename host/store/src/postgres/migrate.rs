//! Brings a store's format up to date.

use tokio_postgres::{Client, GenericClient};

use super::database::LONG_IDLE_TIMEOUT;
use super::error::PgError;
use crate::Error;

/// Number `n` leads from format `n` to format `n + 1`. One that has been released never changes.
const MIGRATIONS: &[&str] = &[
    concat!(
        include_str!("migrations/001_runs.sql"),
        include_str!("migrations/001_tenants.sql"),
        include_str!("migrations/001_writes.sql")
    ),
    include_str!("migrations/002_batches.sql"),
    include_str!("migrations/003_starts.sql"),
    // An older release would also misread this format's records and headers.
    include_str!("migrations/004_keys.sql"),
    concat!(
        include_str!("migrations/005_tables.sql"),
        include_str!("migrations/005_segments.sql")
    ),
];

/// All or nothing, and one process at a time. A store that is up to date is only read.
pub async fn migrate(client: &mut Client, store: &str) -> Result<(), PgError> {
    if format_of(client, store).await? == MIGRATIONS.len() {
        return Ok(());
    }
    let transaction = client.transaction().await?;
    transaction
        .batch_execute(&format!(
            "{LONG_IDLE_TIMEOUT}; SELECT pg_advisory_xact_lock(hashtext('backstitch format'), 0)"
        ))
        .await?;
    // Another process may have got there first.
    let format = format_of(&transaction, store).await?;
    if format == 0 {
        // `IF NOT EXISTS` would need the right to make a schema even where one was made for us.
        transaction
            .batch_execute(
                "DO $$ BEGIN
                     IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'backstitch') THEN CREATE SCHEMA backstitch; END IF;
                 END $$;
                 CREATE TABLE backstitch.store_format (version integer NOT NULL);
                 INSERT INTO store_format VALUES (0)",
            )
            .await?;
    }
    for migration in &MIGRATIONS[format..] {
        transaction.batch_execute(migration).await?;
    }
    transaction
        .execute(
            "UPDATE store_format SET version = $1",
            &[&(MIGRATIONS.len() as i32)],
        )
        .await?;
    Ok(transaction.commit().await?)
}

/// 0 where there is no store yet.
async fn format_of(client: &impl GenericClient, store: &str) -> Result<usize, PgError> {
    let refuse = |why: String| Err(Error::Unusable(format!("the store {store} {why}")).into());
    let found = client
        .query_one(
            "SELECT current_setting('server_encoding'), count(*), count(*) FILTER (WHERE relname = 'store_format')
             FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace WHERE nspname = 'backstitch'",
            &[],
        )
        .await?;
    match (found.try_get(0)?, found.try_get(1)?, found.try_get(2)?) {
        ("UTF8", 0_i64, _) => return Ok(0),
        ("UTF8", _, 1_i64) => {}
        ("UTF8", ..) => {
            return refuse("has some other program's tables in its schema `backstitch`; give --store another database".into());
        }
        (encoding, ..) => {
            return refuse(format!(
                "has the encoding {encoding}; make one with `createdb --encoding UTF8 --template template0`"
            ));
        }
    }
    let row = client
        .query_one("SELECT version FROM backstitch.store_format", &[])
        .await?;
    let (format, known) = (row.try_get::<_, i32>(0)? as usize, MIGRATIONS.len());
    if format > known {
        return refuse(format!(
            "has format {format}, and this version of Backstitch reads formats up to {known}; upgrade Backstitch"
        ));
    }
    Ok(format)
}
