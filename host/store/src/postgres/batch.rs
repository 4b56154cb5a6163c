//! Batched commits: writes of one kind that queue up while others are under way share a round trip
//! and a commit.

use std::sync::Arc;

use futures::future::join_all;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio_postgres::Row;
use tokio_postgres::error::SqlState;

use super::database::Database;
use super::error::PgError;
use super::statement::Statement;
use crate::{Error, Result};

/// Bounds how long a batch keeps its rows locked.
const MAX_BATCH: usize = 256;

/// The most that a batch holds. A larger write goes by itself, so that others neither wait for it to
/// be sent, nor stay locked for the longer time that it is given.
const MAX_SHARED_BYTES: usize = 1 << 20;

/// One kind of write.
pub trait Write: Send + Sync + Sized + 'static {
    /// What it writes. A batch has one write for each target, and is sorted by target, so that two
    /// batches cannot deadlock.
    fn target(&self) -> impl Ord;

    /// About how large it is.
    fn bytes(&self) -> usize;

    /// The statements of the batch's transaction. The last gives a row for each write, in order.
    fn statements<'a>(batch: &[&'a Self]) -> Vec<Statement<'a>>;
}

type Job<W> = (W, oneshot::Sender<Result<Row>>);

pub struct Batcher<W> {
    database: Database,
    jobs: mpsc::UnboundedSender<Job<W>>,
}

impl<W: Write> Batcher<W> {
    /// Up to `lanes` batches are under way at once.
    pub fn start(database: Database, lanes: usize) -> Self {
        let (jobs, mut queue) = mpsc::unbounded_channel();
        let batcher = Self {
            database: database.clone(),
            jobs,
        };
        tokio::spawn(async move {
            let lanes = Arc::new(Semaphore::new(lanes));
            while let Ok(lane) = lanes.clone().acquire_owned().await {
                let (database, mut batch) = (database.clone(), Vec::new());
                if queue.recv_many(&mut batch, MAX_BATCH).await == 0 {
                    return;
                }
                tokio::spawn(async move {
                    commit(&database, batch).await;
                    drop(lane);
                });
            }
        });
        batcher
    }

    /// Gives its row once it is committed.
    pub async fn write(&self, write: W) -> Result<Row> {
        if write.bytes() > MAX_SHARED_BYTES {
            return commit_alone(&self.database, &write).await;
        }
        let (reply, outcome) = oneshot::channel();
        _ = self.jobs.send((write, reply));
        outcome.await.map_err(|_| unanswered())?
    }
}

fn unanswered() -> Error {
    Error::Unavailable("the store's writer gave no answer".into())
}

/// Commits the jobs in as few batches as keep the writes to one target apart and in order.
async fn commit<W: Write>(database: &Database, mut jobs: Vec<Job<W>>) {
    jobs.sort_by(|(a, _), (b, _)| a.target().cmp(&b.target()));
    while !jobs.is_empty() {
        let mut batch: Vec<Job<W>> = Vec::with_capacity(jobs.len());
        let (mut bytes, mut is_full) = (0, false);
        for job in std::mem::take(&mut jobs) {
            // Once one does not fit, none is added, which keeps each target's writes in order.
            is_full |= bytes + job.0.bytes() > MAX_SHARED_BYTES && !batch.is_empty();
            let is_repeat = (batch.last()).is_some_and(|(last, _)| last.target() == job.0.target());
            if is_full || is_repeat {
                jobs.push(job);
            } else {
                bytes += job.0.bytes();
                batch.push(job);
            }
        }
        commit_batch(database, batch).await;
    }
}

async fn commit_batch<W: Write>(database: &Database, batch: Vec<Job<W>>) {
    if batch.len() > 1 {
        let writes: Vec<_> = batch.iter().map(|(write, _)| write).collect();
        match send(database, &writes).await {
            Ok(rows) => {
                for ((_, reply), row) in batch.into_iter().zip(rows) {
                    _ = reply.send(Ok(row));
                }
                return;
            }
            Err(error) if error.code().is_none() => {
                let error = database.to_store_error(&error);
                for (_, reply) in batch {
                    _ = reply.send(Err(error.clone()));
                }
                return;
            }
            // The server refused a write. Each is sent alone, so that it does not fail the others.
            Err(_) => {}
        }
    }
    join_all(batch.into_iter().map(|(write, reply)| async move {
        _ = reply.send(commit_alone(database, &write).await);
    }))
    .await;
}

async fn commit_alone<W: Write>(database: &Database, write: &W) -> Result<Row> {
    let mut rows = send(database, &[write]).await;
    // An earlier try of this write committed while the statement waited for a lock. A new statement
    // sees that, and does not write it again.
    if rows
        .as_ref()
        .is_err_and(|error| error.code() == Some(SqlState::UNIQUE_VIOLATION.code()))
    {
        rows = send(database, &[write]).await;
    }
    rows.map_err(|error| database.to_store_error(&error))?
        .pop()
        .ok_or_else(unanswered)
}

async fn send<W: Write>(
    database: &Database,
    batch: &[&W],
) -> std::result::Result<Vec<Row>, PgError> {
    let is_large = batch.iter().map(|write| write.bytes()).sum::<usize>() > MAX_SHARED_BYTES;
    database.pipeline(&W::statements(batch), is_large).await
}
