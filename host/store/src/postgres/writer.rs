//! Batched commits: writes that queue up while others are under way share one transaction.

use std::sync::Arc;

use backstitch_core::Name;
use deadpool_postgres::Client;
use futures::FutureExt;
use futures::future::{join_all, maybe_done};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio_postgres::Row;
use tokio_postgres::types::ToSql;

use super::database::{Database, REQUEST_TIMEOUT};
use super::fault::{Fault, within};
use crate::{Error, Result, RunKey};

/// Bounds how long a batch keeps its rows locked.
const MAX_BATCH: usize = 256;

/// A larger write goes by itself, so that others do not wait for it to be sent.
const MAX_SHARED_BYTES: usize = 1 << 20;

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

fn params(values: &Values) -> Vec<&(dyn ToSql + Sync)> {
    values.iter().map(|value| &**value as _).collect()
}

pub struct Writer {
    database: Database,
    jobs: mpsc::UnboundedSender<Job>,
}

impl Writer {
    /// It has up to `lanes` transactions under way.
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

    /// Gives the statement's rows once it is committed. `bytes` is about how large its values are.
    pub async fn write(
        &self,
        target: Target,
        sql: &'static str,
        values: Values,
        bytes: usize,
    ) -> Result<Vec<Row>> {
        if bytes > MAX_SHARED_BYTES {
            return self.database.bulk(sql, &params(&values)).await;
        }
        let (reply, outcome) = oneshot::channel();
        _ = self.jobs.send(Job {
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
            let connection = database.connection().await?;
            let outcome = within(REQUEST_TIMEOUT, transact(&connection.0, &batch)).await;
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
        let outcome = database.change(job.sql, &params(&job.values)).await;
        _ = job.reply.send(outcome);
    }))
    .await;
}

/// Sends the whole transaction before it reads an answer. So it costs one round trip, and the server
/// holds its locks for no longer than it works.
async fn transact(client: &Client, batch: &[Job]) -> std::result::Result<Vec<Vec<Row>>, Fault> {
    let mut calls = vec![(client.prepare_cached("BEGIN").await?, Vec::new())];
    for job in batch {
        calls.push((client.prepare_cached(job.sql).await?, params(&job.values)));
    }
    calls.push((client.prepare_cached("COMMIT").await?, Vec::new()));

    // A query is sent when it is first polled, and `join_all` promises no order.
    let mut queries = Vec::new();
    for (statement, params) in &calls {
        let mut query = Box::pin(maybe_done(client.query(statement, params)));
        query.as_mut().now_or_never();
        queries.push(query);
    }
    let mut answers = Vec::new();
    for mut query in queries {
        query.as_mut().await;
        answers.extend(query.as_mut().take_output());
    }
    // After an error, COMMIT rolls back.
    let answers = answers
        .into_iter()
        .collect::<std::result::Result<Vec<_>, _>>()?;
    Ok(answers.into_iter().skip(1).take(batch.len()).collect())
}
