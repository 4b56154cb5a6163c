//! Batched commits: writes that queue up while others are under way share one transaction.

use std::sync::Arc;

use backstitch_core::Name;
use deadpool_postgres::Client;
use futures::future::{join_all, try_join_all};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio_postgres::Row;
use tokio_postgres::types::ToSql;

use super::database::{Database, REQUEST_TIMEOUT};
use super::fault::{Fault, within};
use crate::{Error, Result, RunKey};

/// Transactions under way at once. One gathers while the other waits for the disk; more would only
/// make the batches smaller.
const LANES: usize = 2;

/// Bounds how long a batch keeps its rows locked.
const MAX_BATCH: usize = 256;

pub type Values = Vec<Box<dyn ToSql + Send + Sync>>;

/// The row that a write locks. Every batch goes in this order, so that two cannot deadlock.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    Run(RunKey),
    /// A tenant and an id.
    NewRun(Name, Name),
}

struct Job {
    target: Target,
    sql: &'static str,
    values: Values,
    reply: oneshot::Sender<Result<Vec<Row>>>,
}

impl Job {
    fn params(&self) -> Vec<&(dyn ToSql + Sync)> {
        self.values.iter().map(|value| &**value as _).collect()
    }
}

pub struct Writer(mpsc::UnboundedSender<Job>);

impl Writer {
    pub fn start(database: Database) -> Self {
        let (jobs, mut queue) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            let lanes = Arc::new(Semaphore::new(LANES));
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
        Self(jobs)
    }

    /// Gives the statement's rows once it is committed.
    pub async fn write(
        &self,
        target: Target,
        sql: &'static str,
        values: Values,
    ) -> Result<Vec<Row>> {
        let (reply, outcome) = oneshot::channel();
        _ = self.0.send(Job {
            target,
            sql,
            values,
            reply,
        });
        outcome
            .await
            .unwrap_or_else(|_| Err(Error::Unavailable("the store's writer has stopped".into())))
    }
}

async fn commit(database: &Database, mut batch: Vec<Job>) {
    if batch.len() > 1 {
        batch.sort_by(|a, b| a.target.cmp(&b.target));
        let together = async {
            let mut connection = database.connection().await?;
            let outcome = within(REQUEST_TIMEOUT, transact(&mut connection.0, &batch)).await;
            connection.finish(outcome)
        };
        match together.await {
            Ok(answers) => {
                return (batch.into_iter().zip(answers))
                    .for_each(|(job, rows)| _ = job.reply.send(Ok(rows)));
            }
            Err(fault) if fault.code().is_none() => {
                let error = database.explain(&fault);
                return batch
                    .into_iter()
                    .for_each(|job| _ = job.reply.send(Err(error.clone())));
            }
            // The server refused one of them, and one run's trouble is not the others'.
            Err(_) => {}
        }
    }
    join_all(batch.into_iter().map(|job| async move {
        let outcome = database.change(job.sql, &job.params()).await;
        _ = job.reply.send(outcome);
    }))
    .await;
}

async fn transact(client: &mut Client, batch: &[Job]) -> std::result::Result<Vec<Vec<Row>>, Fault> {
    let mut calls = Vec::new();
    for job in batch {
        calls.push((client.prepare_cached(job.sql).await?, job.params()));
    }
    let transaction = client.transaction().await?;
    // All are sent before the first is answered.
    let answers = try_join_all(
        calls
            .iter()
            .map(|(statement, params)| transaction.query(statement, params)),
    )
    .await?;
    transaction.commit().await?;
    Ok(answers)
}
