//! The default store: one SQLite file, which several processes can share.
//!
//! Every write runs inside a transaction, which any error rolls back whole. So hot statements say
//! `OR FAIL`, which spares SQLite from preparing to roll back that statement alone.

mod backup;
mod catalog;
mod checkpoints;
mod claims;
mod deployments;
mod error;
mod handover;
mod inbox;
mod journal;
mod notes;
mod open;
mod owner;
mod permits;
mod pins;
mod queue;
mod removal;
mod schedules;
mod segments;
mod sql;
mod tenants;
mod usage;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use checkpoints::Checkpoints;
use error::SqlResult;
pub(crate) use handover::hand_over;
use owner::Owners;
use rusqlite::Connection;
use tokio::sync::Semaphore;
use writer::Writer;

use crate::{Error, Result};

/// Each reader has a page cache of 2 MB.
const MAX_READERS: usize = 4;

/// A store in one SQLite file.
pub struct Sqlite {
    path: Arc<Path>,
    readers: Mutex<Vec<Connection>>,
    reading: Semaphore,
    // Dropped after the readers: the last connection to close folds the log into the file.
    writer: Writer,
    owners: Arc<Owners>,
}

impl Sqlite {
    /// Opens the store at `path`, making it and its folder if need be. This blocks.
    pub fn open(path: impl Into<PathBuf>) -> Result<Self> {
        let given = path.into();
        let open = || -> SqlResult<_> {
            open::create_if_missing(&given)?;
            // Processes that reach the file by different links must see the same owners.
            let path = given.canonicalize()?;
            let writer = Writer::start(open::connect_writer(&path)?, Checkpoints::new(&path))?;
            Ok(Self {
                owners: Owners::new(&path).into(),
                path: path.into(),
                readers: Mutex::default(),
                reading: Semaphore::new(MAX_READERS),
                writer,
            })
        };
        open().map_err(|error| error.into_store_error(&given))
    }

    async fn write<T: Send + 'static>(
        &self,
        write: impl Fn(&Connection) -> SqlResult<T> + Send + 'static,
    ) -> Result<T> {
        self.writer
            .write(write)
            .await
            .map_err(|error| error.into_store_error(&self.path))
    }

    fn idle_readers(&self) -> MutexGuard<'_, Vec<Connection>> {
        self.readers.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Reads on the caller's thread, for the few small rows that every request needs. They are cached,
    /// so a hop to another thread would cost more than the read. In WAL mode no writer blocks a reader.
    async fn read_inline<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Connection) -> SqlResult<T> + Send + 'static,
    ) -> Result<T> {
        let turn = self.reading.try_acquire().ok();
        let Some((_turn, connection)) =
            turn.and_then(|turn| Some((turn, self.idle_readers().pop()?)))
        else {
            return self.read(read).await;
        };
        let value = read(&connection).map_err(|error| error.into_store_error(&self.path))?;
        self.idle_readers().push(connection);
        Ok(value)
    }

    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Connection) -> SqlResult<T> + Send + 'static,
    ) -> Result<T> {
        let _turn = self.reading.acquire().await;
        let (idle, path) = (self.idle_readers().pop(), self.path.clone());
        let outcome = tokio::task::spawn_blocking(move || {
            let connection = idle.map_or_else(|| open::connect(&path), Ok)?;
            Ok((read(&connection)?, connection))
        });
        let outcome = outcome.await.map_err(|error| {
            Error::Unavailable(format!("a read of the store was cut off: {error}"))
        })?;
        let (value, connection) =
            outcome.map_err(|error: error::SqliteError| error.into_store_error(&self.path))?;
        self.idle_readers().push(connection);
        Ok(value)
    }
}
