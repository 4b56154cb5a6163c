//! Group commit: one thread writes, and whatever has queued up meanwhile shares its next sync.

use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rusqlite::Connection;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::oneshot;

use super::checkpoints::Checkpoints;
use super::open::BUSY_TIMEOUT;
use super::queue::{Queue, Unread};
use super::{Fault, Sql};
use crate::Error;

/// A commit that takes longer is too long for an async thread, and two hand-offs add little to it.
const QUICK: Duration = Duration::from_millis(1);

trait Job: Send {
    /// May be called again, if its transaction was rolled back.
    fn run(&mut self, connection: &Connection) -> Result<(), Fault>;
    fn finish(self: Box<Self>, outcome: Result<(), Fault>, unread: Unread<AnyJob>);
}

type AnyJob = Box<dyn Job>;
type Answer<T> = (Result<Option<T>, Fault>, Unread<AnyJob>);

struct Write<F, T> {
    write: F,
    value: Option<T>,
    reply: oneshot::Sender<Answer<T>>,
}

impl<F: Fn(&Connection) -> Result<T, Fault> + Send, T: Send> Job for Write<F, T> {
    fn run(&mut self, connection: &Connection) -> Result<(), Fault> {
        self.value = Some((self.write)(connection)?);
        Ok(())
    }

    fn finish(self: Box<Self>, outcome: Result<(), Fault>, unread: Unread<AnyJob>) {
        let Self { value, reply, .. } = *self;
        _ = reply.send((outcome.map(|()| value), unread));
    }
}

struct Desk {
    connection: Connection,
    /// Whether the last commit was.
    is_quick: bool,
    checkpoints: Checkpoints,
}

pub struct Writer {
    desk: Arc<Mutex<Desk>>,
    queue: Arc<Queue<AnyJob>>,
    thread: Option<JoinHandle<()>>,
}

/// Should the thread panic, this tells those who wait for it.
struct Closing(Arc<Queue<AnyJob>>);

impl Drop for Closing {
    fn drop(&mut self) {
        self.0.close();
        while self.0.take().is_some() {}
    }
}

fn serve(desk: &Mutex<Desk>, Closing(queue): &Closing) {
    let take_desk = || desk.lock().unwrap_or_else(PoisonError::into_inner);
    while let Some(group) = queue.take() {
        let (mut desk, began, mut outcomes) = (take_desk(), Instant::now(), Vec::new());
        commit(&desk.connection, group, &mut outcomes);
        desk.is_quick = began.elapsed() < QUICK;
        desk.checkpoints.count_commit();
        let is_due = desk.checkpoints.is_due();
        drop(desk);
        for (unread, (job, outcome)) in queue.answers(outcomes.len()).into_iter().zip(outcomes) {
            job.finish(outcome, unread);
        }
        if is_due {
            let desk = &mut *take_desk();
            desk.checkpoints.make(&desk.connection);
        }
    }
}

impl Writer {
    pub fn start(connection: Connection, checkpoints: Checkpoints) -> std::io::Result<Self> {
        let desk = Arc::new(Mutex::new(Desk {
            connection,
            is_quick: false,
            checkpoints,
        }));
        let queue = Queue::new();
        let theirs = (desk.clone(), Closing(queue.clone()));
        let thread = std::thread::Builder::new()
            .name("store".into())
            .spawn(move || serve(&theirs.0, &theirs.1))?;
        Ok(Self {
            desk,
            queue,
            thread: Some(thread),
        })
    }

    /// Gives what `write` did once that is on disk. If it fails, nothing of it is stored.
    pub async fn write<T: Send + 'static>(
        &self,
        write: impl Fn(&Connection) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let (reply, outcome) = oneshot::channel();
        self.queue.push(Box::new(Write {
            write,
            value: None,
            reply,
        }));
        outcome
            .await
            .map_or(Ok(None), |(outcome, _)| outcome)?
            .ok_or_else(|| Error::Unavailable("the store's writer has stopped".into()).into())
    }

    /// The same on the caller's thread, which spares waking two. Gives `None`, having done nothing, if
    /// that would wait for another write, a slow disk or a checkpoint, or on the runtime's only thread.
    pub fn try_here<T>(
        &self,
        write: impl Fn(&Connection) -> Result<T, Fault>,
    ) -> Option<Result<T, Fault>> {
        let mut desk = self.desk.try_lock().ok()?;
        let has_threads =
            Handle::try_current().ok()?.runtime_flavor() == RuntimeFlavor::MultiThread;
        let is_quick = desk.is_quick && !desk.checkpoints.is_due();
        if !is_quick || !has_threads || !self.queue.is_empty() {
            return None;
        }
        let (began, connection) = (Instant::now(), &desk.connection);
        connection.busy_timeout(Duration::ZERO).ok()?;
        let transaction = Transaction::begin(connection);
        connection.busy_timeout(BUSY_TIMEOUT).ok()?;
        let outcome = transaction.ok()?.commit(write);
        desk.is_quick = began.elapsed() < QUICK;
        desk.checkpoints.count_commit();
        Some(outcome)
    }
}

impl Drop for Writer {
    /// Waits for the last writes. The connection then closes, which folds the write-ahead log into the file.
    fn drop(&mut self) {
        self.queue.close();
        self.thread.take().map(JoinHandle::join);
    }
}

/// Rolls back unless it commits. rusqlite's own would compile its two statements each time.
struct Transaction<'a>(&'a Connection);

impl<'a> Transaction<'a> {
    fn begin(connection: &'a Connection) -> Result<Self, Fault> {
        connection
            .change("BEGIN IMMEDIATE", [])
            .map(|_| Self(connection))
    }

    fn commit<T>(self, write: impl FnOnce(&Connection) -> Result<T, Fault>) -> Result<T, Fault> {
        let value = write(self.0)?;
        self.0.change("COMMIT", []).map(|_| value)
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        if !self.0.is_autocommit() {
            _ = self.0.execute_batch("ROLLBACK");
        }
    }
}

type Outcomes = Vec<(AnyJob, Result<(), Fault>)>;

fn commit(connection: &Connection, mut jobs: Vec<AnyJob>, outcomes: &mut Outcomes) {
    let write = |db: &Connection| jobs.iter_mut().try_for_each(|job| job.run(db));
    match Transaction::begin(connection).and_then(|transaction| transaction.commit(write)) {
        Ok(()) => outcomes.extend(jobs.into_iter().map(|job| (job, Ok(())))),
        Err(fault) if jobs.len() == 1 => outcomes.push((jobs.remove(0), Err(fault))),
        // One run's trouble is not the others'.
        Err(_) => jobs
            .into_iter()
            .for_each(|job| commit(connection, vec![job], outcomes)),
    }
}
