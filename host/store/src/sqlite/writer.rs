//! Group commit: one thread writes, and whatever has queued up meanwhile shares its next sync.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rusqlite::{Connection, Transaction, TransactionBehavior::Immediate};
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::oneshot;

use super::Fault;
use super::open::BUSY_TIMEOUT;
use crate::Error;

/// Bounds how long other processes wait for one transaction.
const MAX_GROUP: usize = 1024;

/// A commit that takes longer is too long for an async thread, and two hand-offs add little to it.
const QUICK: Duration = Duration::from_millis(1);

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

struct Desk {
    connection: Connection,
    /// Whether the last commit was.
    is_quick: bool,
}

struct Shared {
    desk: Mutex<Desk>,
    /// Writes that the thread has yet to take up.
    queued: AtomicUsize,
}

type Queue = mpsc::Sender<Box<dyn Job>>;

pub struct Writer {
    shared: Arc<Shared>,
    thread: Option<(Queue, JoinHandle<()>)>,
}

impl Writer {
    pub fn start(connection: Connection) -> std::io::Result<Self> {
        let shared = Arc::new(Shared {
            desk: Mutex::new(Desk {
                connection,
                is_quick: false,
            }),
            queued: AtomicUsize::new(0),
        });
        let ((jobs, queue), theirs) = (mpsc::channel(), shared.clone());
        let serve = move || {
            while let Ok(first) = queue.recv() {
                let mut desk = theirs.desk.lock().unwrap_or_else(PoisonError::into_inner);
                let group = Vec::from_iter(
                    std::iter::once(first)
                        .chain(queue.try_iter())
                        .take(MAX_GROUP),
                );
                theirs.queued.fetch_sub(group.len(), SeqCst);
                let (began, mut outcomes) = (Instant::now(), Vec::new());
                commit(&desk.connection, group, &mut outcomes);
                desk.is_quick = began.elapsed() < QUICK;
                drop(desk);
                outcomes
                    .into_iter()
                    .for_each(|(job, outcome)| job.finish(outcome));
            }
        };
        let thread = std::thread::Builder::new()
            .name("store".into())
            .spawn(serve)?;
        Ok(Self {
            shared,
            thread: Some((jobs, thread)),
        })
    }

    /// Gives what `write` did once that is on disk. If it fails, nothing of it is stored.
    pub async fn write<T: Send + 'static>(
        &self,
        write: impl Fn(&Connection) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let (reply, outcome) = oneshot::channel();
        if let Some((jobs, _)) = &self.thread {
            self.shared.queued.fetch_add(1, SeqCst);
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

    /// The same on the caller's thread, which spares waking two. Gives `None`, having done nothing, if
    /// that would wait for another write, for a slow disk, or on the runtime's only thread.
    pub fn try_here<T>(
        &self,
        write: impl Fn(&Connection) -> Result<T, Fault>,
    ) -> Option<Result<T, Fault>> {
        let mut desk = self.shared.desk.try_lock().ok()?;
        let has_threads =
            Handle::try_current().ok()?.runtime_flavor() == RuntimeFlavor::MultiThread;
        if !desk.is_quick || !has_threads || self.shared.queued.load(SeqCst) > 0 {
            return None;
        }
        let (began, connection) = (Instant::now(), &desk.connection);
        connection.busy_timeout(Duration::ZERO).ok()?;
        let transaction = Transaction::new_unchecked(connection, Immediate);
        connection.busy_timeout(BUSY_TIMEOUT).ok()?;
        let outcome = finish(transaction.ok()?, write);
        desk.is_quick = began.elapsed() < QUICK;
        Some(outcome)
    }
}

impl Drop for Writer {
    /// Waits for the last writes. The connection then closes, which folds the write-ahead log into the file.
    fn drop(&mut self) {
        if let Some((jobs, thread)) = self.thread.take() {
            drop(jobs);
            _ = thread.join();
        }
    }
}

fn finish<T>(
    transaction: Transaction<'_>,
    write: impl FnOnce(&Connection) -> Result<T, Fault>,
) -> Result<T, Fault> {
    let value = write(&transaction)?;
    transaction.commit()?;
    Ok(value)
}

type Outcomes = Vec<(Box<dyn Job>, Result<(), Fault>)>;

fn commit(connection: &Connection, mut jobs: Vec<Box<dyn Job>>, outcomes: &mut Outcomes) {
    let mut attempt = || {
        let transaction = Transaction::new_unchecked(connection, Immediate)?;
        finish(transaction, |db| {
            jobs.iter_mut().try_for_each(|job| job.run(db))
        })
    };
    match attempt() {
        Ok(()) => outcomes.extend(jobs.into_iter().map(|job| (job, Ok(())))),
        Err(fault) if jobs.len() == 1 => outcomes.push((jobs.remove(0), Err(fault))),
        // One run's trouble is not the others'.
        Err(_) => jobs
            .into_iter()
            .for_each(|job| commit(connection, vec![job], outcomes)),
    }
}
