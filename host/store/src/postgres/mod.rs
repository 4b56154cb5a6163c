//! The store that many machines can share: a schema in a PostgreSQL database.
//!
//! Sessions are READ COMMITTED, where a statement sees the rows that were committed when it began,
//! but for a row that it locks, which it sees as it is then. So a statement that must see all that
//! was written before it got a lock comes after the statement that takes the lock.

mod address;
mod append;
mod batch;
mod catalog;
mod claims;
mod create;
mod database;
mod deployments;
mod error;
mod heartbeat;
mod import;
mod inbox;
mod journal;
mod lease;
mod login;
mod migrate;
mod notes;
mod permits;
mod pins;
mod pooler;
mod removal;
mod run_rows;
mod schedules;
mod segments;
mod sequences;
mod statement;
mod tenants;
mod transaction;
mod usage;

use std::time::Duration;

use address::Address;
use append::AppendWrite;
use batch::Batcher;
use claims::ClaimWrite;
use create::CreateWrite;
use database::{BULK_TIMEOUT, Database};
use error::{PgError, within};
use heartbeat::Heartbeat;
pub use import::Imported;
use lease::{Lease, Owner};
use notes::NoteWrite;

use crate::Result;

/// How long a claim waits for this process to have a lease.
const LEASE_TIMEOUT: Duration = Duration::from_secs(5);

/// A store in the schema `backstitch` of a PostgreSQL database.
pub struct Postgres {
    database: Database,
    appends: Batcher<AppendWrite>,
    creates: Batcher<CreateWrite>,
    claims: Batcher<ClaimWrite>,
    notes: Batcher<NoteWrite>,
    heartbeat: Heartbeat,
    /// Held during an upload, so that runs that start together do not each send the same plugins.
    uploading: tokio::sync::Mutex<()>,
}

impl Postgres {
    /// Whether `location` is a URL for this store.
    pub fn is_url(location: &str) -> bool {
        location.starts_with("postgres://") || location.starts_with("postgresql://")
    }

    /// Where `url` leads, once libpq's variables and defaults are filled in. It holds no password.
    pub fn name_of(url: &str) -> Result<String> {
        Ok(Address::parse(url)?.name)
    }

    /// Opens the store at `url`, making its tables if need be.
    pub async fn connect(url: &str) -> Result<Self> {
        let address = Address::parse(url)?;
        let database = Database::open(&address).await?;
        let migrated = async {
            let mut connection = database.connection().await?;
            migrate::migrate(&mut connection.0, &address.name).await?;
            sequences::catch_up(&connection.0).await
        };
        within(BULK_TIMEOUT, migrated)
            .await
            .map_err(|error| database.to_store_error(&error))?;
        usage::merge_closed_connections(&database).await;
        Ok(Self {
            // One batch gathers while the other waits for the disk; more would only make them smaller.
            appends: Batcher::start(database.clone(), 2),
            creates: Batcher::start(database.clone(), 1),
            claims: Batcher::start(database.clone(), 1),
            notes: Batcher::start(database.clone(), 2),
            heartbeat: Heartbeat::start(address)?,
            uploading: tokio::sync::Mutex::default(),
            database,
        })
    }

    fn lease(&self) -> &Lease {
        &self.heartbeat.shared.lease
    }

    /// The owner key under which to claim runs.
    async fn owner(&self) -> Result<Owner> {
        let owner = tokio::time::timeout(LEASE_TIMEOUT, self.lease().next_owner()).await;
        owner.map_err(|_| {
            self.database
                .to_store_error(&PgError::Unreachable("no lease could be had".into()))
        })
    }
}
