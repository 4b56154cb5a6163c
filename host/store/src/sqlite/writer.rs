//! Group commit: one thread writes, and whatever has queued up meanwhile shares its next sync.

use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rusqlite::Connection;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::oneshot;

use super::checkpoints::Checkpoints;
use super::error::SqlResult;
use super::open::BUSY_TIMEOUT;
use super::queue::{Queue, Unread};
use super::sql::Sql;
use crate::Error;

/// A slower commit would block an async thread, and a hop to the writer's thread adds little to it.
const QUICK_COMMIT: Duration = Duration::from_millis(1);

trait Job: Send {
    /// May be called again, if its transaction was rolled back.
    fn run(&mut self, connection: &Connection) -> SqlResult<()>;
    fn finish(self: Box<Self>, outcome: SqlResult<()>, unread: Unread<AnyJob>);
}

type AnyJob = Box<dyn Job>;
type Answer<T> = (SqlResult<Option<T>>, Unread<AnyJob>);

struct Write<F, T> {
    write: F,
    value: Option<T>,
    reply: oneshot::Sender<Answer<T>>,
}

impl<F: Fn(&Connection) -> SqlResult<T> + Send, T: Send> Job for Write<F, T> {
    fn run(&mut self, connection: &Connection) -> SqlResult<()> {
        self.value = Some((self.write)(connection)?);
        Ok(())
    }

    fn finish(self: Box<Self>, outcome: SqlResult<()>, unread: Unread<AnyJob>) {
        let Self { value, reply, .. } = *self;
        _ = reply.send((outcome.map(|()| value), unread));
    }
}

struct WriterState {
    connection: Connection,
    last_commit_was_quick: bool,
    checkpoints: Checkpoints,
}

pub struct Writer {
    state: Arc<Mutex<WriterState>>,
    queue: Arc<Queue<AnyJob>>,
    thread: Option<JoinHandle<()>>,
}

/// Closes the queue when the thread ends, so that a panic leaves no caller waiting.
struct CloseOnDrop(Arc<Queue<AnyJob>>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.close();
        while self.0.take().is_some() {}
    }
}

fn serve(state: &Mutex<WriterState>, CloseOnDrop(queue): &CloseOnDrop) {
    let lock_state = || state.lock().unwrap_or_else(PoisonError::into_inner);
    while let Some(group) = queue.take() {
        let (mut state, began, mut outcomes) = (lock_state(), Instant::now(), Vec::new());
        commit(&state.connection, group, &mut outcomes);
        state.last_commit_was_quick = began.elapsed() < QUICK_COMMIT;
        state.checkpoints.count_commit();
        let is_due = state.checkpoints.is_due();
        drop(state);
        for (unread, (job, outcome)) in queue.answers(outcomes.len()).into_iter().zip(outcomes) {
            job.finish(outcome, unread);
        }
        if is_due {
            let state = &mut *lock_state();
            state.checkpoints.make(&state.connection);
        }
    }
}

impl Writer {
    pub fn start(connection: Connection, checkpoints: Checkpoints) -> std::io::Result<Self> {
        let state = Arc::new(Mutex::new(WriterState {
            connection,
            last_commit_was_quick: false,
            checkpoints,
        }));
        let queue = Queue::new();
        let for_thread = (state.clone(), CloseOnDrop(queue.clone()));
        let thread = std::thread::Builder::new()
            .name("store".into())
            .spawn(move || serve(&for_thread.0, &for_thread.1))?;
        Ok(Self {
            state,
            queue,
            thread: Some(thread),
        })
    }

    /// Gives what `write` did once that is on disk. If it fails, nothing of it is stored.
    pub async fn write<T: Send + 'static>(
        &self,
        write: impl Fn(&Connection) -> SqlResult<T> + Send + 'static,
    ) -> SqlResult<T> {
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

    /// Like `write`, but on the caller's thread, which saves two wake-ups.
    ///
    /// Does nothing and gives `None` if it would wait for another write, a slow disk or a checkpoint,
    /// or would block the runtime's only thread.
    pub fn try_inline<T>(
        &self,
        write: impl Fn(&Connection) -> SqlResult<T>,
    ) -> Option<SqlResult<T>> {
        let mut state = self.state.try_lock().ok()?;
        let has_threads =
            Handle::try_current().ok()?.runtime_flavor() == RuntimeFlavor::MultiThread;
        let is_safe_inline = state.last_commit_was_quick && !state.checkpoints.is_due();
        if !is_safe_inline || !has_threads || !self.queue.is_empty() {
            return None;
        }
        let (began, connection) = (Instant::now(), &state.connection);
        connection.busy_timeout(Duration::ZERO).ok()?;
        let transaction = Transaction::begin(connection);
        connection.busy_timeout(BUSY_TIMEOUT).ok()?;
        let outcome = transaction.ok()?.commit(write);
        state.last_commit_was_quick = began.elapsed() < QUICK_COMMIT;
        state.checkpoints.count_commit();
        Some(outcome)
    }
}

impl Drop for Writer {
    /// Waits for the last writes. The connection then closes, which folds the write-ahead log into the file.
    fn drop(&mut self) {
        self.queue.close();
        if let Some(thread) = self.thread.take() {
            _ = thread.join();
        }
    }
}

/// Rolls back unless it commits. rusqlite's own would compile its two statements each time.
struct Transaction<'a>(&'a Connection);

impl<'a> Transaction<'a> {
    fn begin(connection: &'a Connection) -> SqlResult<Self> {
        connection
            .execute_cached("BEGIN IMMEDIATE", [])
            .map(|_| Self(connection))
    }

    fn commit<T>(self, write: impl FnOnce(&Connection) -> SqlResult<T>) -> SqlResult<T> {
        let value = write(self.0)?;
        self.0.execute_cached("COMMIT", []).map(|_| value)
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        if !self.0.is_autocommit() {
            _ = self.0.execute_batch("ROLLBACK");
        }
    }
}

type Outcomes = Vec<(AnyJob, SqlResult<()>)>;

fn commit(connection: &Connection, mut jobs: Vec<AnyJob>, outcomes: &mut Outcomes) {
    let write = |db: &Connection| jobs.iter_mut().try_for_each(|job| job.run(db));
    match Transaction::begin(connection).and_then(|transaction| transaction.commit(write)) {
        Ok(()) => outcomes.extend(jobs.into_iter().map(|job| (job, Ok(())))),
        Err(error) if jobs.len() == 1 => outcomes.push((jobs.remove(0), Err(error))),
        // Retry each alone, so that one bad write does not fail the others.
        Err(_) => jobs
            .into_iter()
            .for_each(|job| commit(connection, vec![job], outcomes)),
    }
}
