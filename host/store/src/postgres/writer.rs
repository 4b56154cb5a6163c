//! Batched commits: writes of one kind that queue up while others are under way share one statement.

use std::sync::Arc;

use futures::future::join_all;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio_postgres::Row;
use tokio_postgres::types::ToSql;

use super::database::{BULK_TIMEOUT, Database, REQUEST_TIMEOUT};
use super::fault::Fault;
use crate::{Error, Result};

/// Bounds how long a batch keeps its rows locked.
const MAX_BATCH: usize = 256;

/// A larger write goes by itself, so that others do not wait for it to be sent.
const MAX_SHARED_BYTES: usize = 1 << 20;

pub type Values<'a> = Vec<Box<dyn ToSql + Send + Sync + 'a>>;

/// One kind of write.
pub trait Write: Send + Sync + Sized + 'static {
    /// Makes a batch of them, and gives a row for each, in order.
    const SQL: &str;

    /// Whether two with the same target can be in one batch.
    const MAY_SHARE_TARGET: bool = true;

    /// The row that it locks. Every batch goes in this order, so that two cannot deadlock.
    fn target(&self) -> impl Ord;

    /// About how large it is.
    fn bytes(&self) -> usize;

    /// The statement's parameters.
    fn columns<'a>(batch: &[&'a Self]) -> Values<'a>;
}

type Job<W> = (W, oneshot::Sender<Result<Row>>);

pub struct Writer<W> {
    database: Database,
    jobs: mpsc::UnboundedSender<Job<W>>,
}

impl<W: Write> Writer<W> {
    /// It has up to `lanes` batches under way.
    pub fn start(database: Database, lanes: usize) -> Self {
        let (jobs, mut queue) = mpsc::unbounded_channel();
        let writer = Self {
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
        writer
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

async fn commit<W: Write>(database: &Database, mut batch: Vec<Job<W>>) {
    batch.sort_by(|(a, _), (b, _)| a.target().cmp(&b.target()));
    let writes: Vec<_> = batch.iter().map(|(write, _)| write).collect();
    let is_apart = |pair: &[&W]| W::MAY_SHARE_TARGET || pair[0].target() != pair[1].target();
    if writes.len() > 1 && writes.windows(2).all(is_apart) {
        match send(database, &writes).await {
            Ok(rows) => {
                return (batch.into_iter().zip(rows))
                    .for_each(|((_, reply), row)| _ = reply.send(Ok(row)));
            }
            Err(fault) if fault.code().is_none() => {
                let error = database.explain(&fault);
                return (batch.into_iter())
                    .for_each(|(_, reply)| _ = reply.send(Err(error.clone())));
            }
            // The server refused one of them, and one run's trouble is not the others'.
            Err(_) => {}
        }
    }
    join_all(batch.into_iter().map(|(write, reply)| async move {
        _ = reply.send(commit_alone(database, &write).await);
    }))
    .await;
}

async fn commit_alone<W: Write>(database: &Database, write: &W) -> Result<Row> {
    let rows = send(database, &[write]).await;
    rows.map_err(|fault| database.explain(&fault))?
        .pop()
        .ok_or_else(unanswered)
}

/// One statement costs one round trip, and the server holds its locks for no longer than it works.
async fn send<W: Write>(database: &Database, batch: &[&W]) -> std::result::Result<Vec<Row>, Fault> {
    let is_large = batch.iter().any(|write| write.bytes() > MAX_SHARED_BYTES);
    let limit = if is_large {
        BULK_TIMEOUT
    } else {
        REQUEST_TIMEOUT
    };
    let columns = W::columns(batch);
    let params: Vec<_> = columns.iter().map(|column| &**column as _).collect();
    database.rows_within(limit, W::SQL, &params).await
}
