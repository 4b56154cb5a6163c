//! Group commit: one thread writes, and whatever has queued up meanwhile shares its next sync.

use std::sync::mpsc;
use std::thread::JoinHandle;

use rusqlite::{Connection, TransactionBehavior};
use tokio::sync::oneshot;

use super::Fault;
use crate::Error;

/// Bounds how long other processes wait for one transaction.
const MAX_GROUP: usize = 1024;

trait Job: Send {
    /// May be called again, if its transaction was rolled back.
    fn run(&mut self, connection: &Connection) -> Result<(), Fault>;
    fn finish(self: Box<Self>, outcome: Result<(), Fault>);
}

struct Write<F, T> {
    write: F,
    value: Option<T>,
    reply: oneshot::Sender<Result<Option<T>, Fault>>,
}

impl<F: Fn(&Connection) -> Result<T, Fault> + Send, T: Send> Job for Write<F, T> {
    fn run(&mut self, connection: &Connection) -> Result<(), Fault> {
        self.value = Some((self.write)(connection)?);
        Ok(())
    }

    fn finish(self: Box<Self>, outcome: Result<(), Fault>) {
        let Self { value, reply, .. } = *self;
        _ = reply.send(outcome.map(|()| value));
    }
}

type Queue = mpsc::Sender<Box<dyn Job>>;

pub struct Writer(Option<(Queue, JoinHandle<()>)>);

impl Writer {
    pub fn start(mut connection: Connection) -> std::io::Result<Self> {
        let (jobs, queue) = mpsc::channel();
        let thread = std::thread::Builder::new()
            .name("store".into())
            .spawn(move || {
                while let Ok(first) = queue.recv() {
                    commit(
                        &mut connection,
                        std::iter::once(first)
                            .chain(queue.try_iter())
                            .take(MAX_GROUP)
                            .collect(),
                    );
                }
            })?;
        Ok(Self(Some((jobs, thread))))
    }

    /// Gives what `write` did once that is on disk. If it fails, nothing of it is stored.
    pub async fn write<T: Send + 'static>(
        &self,
        write: impl Fn(&Connection) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let (reply, outcome) = oneshot::channel();
        if let Some((jobs, _)) = &self.0 {
            _ = jobs.send(Box::new(Write {
                write,
                value: None,
                reply,
            }));
        }
        outcome
            .await
            .unwrap_or(Ok(None))?
            .ok_or_else(|| Error::Unavailable("the store's writer has stopped".into()).into())
    }
}

impl Drop for Writer {
    /// Waits for the connection to close, which folds the write-ahead log into the file.
    fn drop(&mut self) {
        if let Some((jobs, thread)) = self.0.take() {
            drop(jobs);
            _ = thread.join();
        }
    }
}

fn commit(connection: &mut Connection, mut jobs: Vec<Box<dyn Job>>) {
    let mut attempt = || {
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        jobs.iter_mut().try_for_each(|job| job.run(&transaction))?;
        Ok(transaction.commit()?)
    };
    match attempt() {
        Ok(()) => jobs.into_iter().for_each(|job| job.finish(Ok(()))),
        Err(fault) if jobs.len() == 1 => jobs.remove(0).finish(Err(fault)),
        // One run's trouble is not the others'.
        Err(_) => jobs
            .into_iter()
            .for_each(|job| commit(connection, vec![job])),
    }
}
