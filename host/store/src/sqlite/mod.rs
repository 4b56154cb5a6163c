//! The default store: one SQLite file, which several processes can share.

mod backup;
mod checkpoints;
mod handover;
mod open;
mod owner;
mod queue;
mod reads;
mod schedules;
mod segments;
mod tenancy;
mod usage;
mod writer;
mod writes;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use async_trait::async_trait;
use backstitch_core::Name;
use backstitch_machine::{Effect, Event, Fetch, Record, Refusal, Report, Time};
use checkpoints::Checkpoints;
pub(crate) use handover::hand_over;
use owner::Owners;
use rusqlite::types::FromSql;
use rusqlite::{Connection, ErrorCode, OptionalExtension, Params, Row};
use tokio::sync::Semaphore;
use writer::Writer;

use crate::encoding::{Encoded, decode, encode, signed};
use crate::*;

/// Each has a page cache of 2 MB.
const MAX_READERS: usize = 4;

/// A larger write takes too long for an async thread.
const SMALL_WRITE: usize = 64 << 10;

/// A store in one SQLite file.
pub struct Sqlite {
    path: Arc<Path>,
    readers: Mutex<Vec<Connection>>,
    reading: Semaphore,
    // After the readers, so that it is the last to close and can tidy up.
    writer: Writer,
    owners: Arc<Owners>,
}

/// An error that has yet to be put in words.
#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Store(#[from] Error),
}

impl Fault {
    fn explain(self, path: &Path) -> Error {
        let path = path.display();
        let unavailable = |what: &str, cure: &str| {
            Error::Unavailable(format!("the store {path} {what} ({self}); {cure}"))
        };
        let code = match &self {
            Self::Store(error) => return error.clone(),
            Self::Sqlite(error) => error.sqlite_error_code(),
            Self::Io(_) => Some(ErrorCode::CannotOpen),
        };
        match code {
            Some(ErrorCode::NotADatabase) => Error::Unusable(format!(
                "{path} is not a store, and was left as it is; give --store another path"
            )),
            Some(ErrorCode::DiskFull) => {
                unavailable("has no room to grow", "free some space on its disk")
            }
            Some(ErrorCode::TooBig) => Error::Damaged(format!(
                "the store {path} cannot hold a record of over 1 GB ({self}); undo the run, and pass such data in files"
            )),
            Some(ErrorCode::ReadOnly | ErrorCode::PermissionDenied) => {
                unavailable("is read-only", "make it and its folder writable")
            }
            Some(ErrorCode::CannotOpen) => unavailable(
                "cannot be opened",
                "check that it is a file, and that this user can write to it, to its folder and to the files beside it",
            ),
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => {
                unavailable("is held by another process", "let that finish")
            }
            Some(ErrorCode::DatabaseCorrupt) | None => Error::Damaged(format!(
                "the store {path} is damaged ({self}); restore it from a backup"
            )),
            Some(_) if self.to_string().starts_with(handover::MOVED) => {
                Error::Unusable(format!("the store {path} {self}; give that to --store"))
            }
            Some(_) => unavailable(
                "cannot be written or read",
                "check that its disk works and has room",
            ),
        }
    }
}

/// Statements that are prepared once.
trait Sql {
    fn change(&self, sql: &str, params: impl Params) -> std::result::Result<usize, Fault>;
    /// The first column of the first row.
    fn value<T: FromSql>(
        &self,
        sql: &str,
        params: impl Params,
    ) -> std::result::Result<Option<T>, Fault>;
    fn rows<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: fn(&Row<'_>) -> rusqlite::Result<T>,
    ) -> std::result::Result<Vec<T>, Fault>;
}

impl Sql for Connection {
    fn change(&self, sql: &str, params: impl Params) -> std::result::Result<usize, Fault> {
        Ok(self.prepare_cached(sql)?.execute(params)?)
    }

    fn value<T: FromSql>(
        &self,
        sql: &str,
        params: impl Params,
    ) -> std::result::Result<Option<T>, Fault> {
        Ok(self
            .prepare_cached(sql)?
            .query_row(params, |row| row.get(0))
            .optional()?)
    }

    fn rows<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: fn(&Row<'_>) -> rusqlite::Result<T>,
    ) -> std::result::Result<Vec<T>, Fault> {
        Ok(self
            .prepare_cached(sql)?
            .query_map(params, read)?
            .collect::<rusqlite::Result<_>>()?)
    }
}

impl Sqlite {
    /// Opens the store at `path`, making it and its folder if need be. This blocks.
    pub fn open(path: impl Into<PathBuf>) -> Result<Self> {
        let given = path.into();
        let open = || -> std::result::Result<_, Fault> {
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
        open().map_err(|fault| fault.explain(&given))
    }

    async fn write<T: Send + 'static>(
        &self,
        write: impl Fn(&Connection) -> std::result::Result<T, Fault> + Send + 'static,
    ) -> Result<T> {
        self.writer
            .write(write)
            .await
            .map_err(|fault| fault.explain(&self.path))
    }

    fn idle_readers(&self) -> MutexGuard<'_, Vec<Connection>> {
        self.readers.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// For a few small rows that every request reads, so they are in memory and a thread would cost
    /// more than the read. With a write-ahead log, a reader waits for no writer.
    async fn look_up<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Connection) -> std::result::Result<T, Fault> + Send + 'static,
    ) -> Result<T> {
        let turn = self.reading.try_acquire().ok();
        let Some((_turn, connection)) =
            turn.and_then(|turn| Some((turn, self.idle_readers().pop()?)))
        else {
            return self.read(read).await;
        };
        let value = read(&connection).map_err(|fault| fault.explain(&self.path))?;
        self.idle_readers().push(connection);
        Ok(value)
    }

    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Connection) -> std::result::Result<T, Fault> + Send + 'static,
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
        let (value, connection) = outcome.map_err(|fault: Fault| fault.explain(&self.path))?;
        self.idle_readers().push(connection);
        Ok(value)
    }
}

#[async_trait]
impl Store for Sqlite {
    async fn create(&self, run: &NewRun, first: &Append) -> Result<Created> {
        first.first_report()?;
        let encoded = Encoded::new(first);
        if first.is_alone && run.header.len() + encoded.bytes() <= SMALL_WRITE {
            // A pin that has yet to be stored may be large.
            let create = |db: &Connection| {
                let create = || writes::create(db, &self.owners, run, &encoded);
                writes::has_pin(db, &run.pin)?.then(create).transpose()
            };
            if let Some(outcome) = self.writer.try_here(create).and_then(|it| it.transpose()) {
                return outcome.map_err(|fault| fault.explain(&self.path));
            }
        }
        let (owners, run) = (self.owners.clone(), run.clone());
        self.write(move |db| writes::create(db, &owners, &run, &encoded))
            .await
    }

    async fn claim(&self, run: RunKey) -> Result<Option<Claim>> {
        let owners = self.owners.clone();
        self.write(move |db| writes::claim(db, &owners, run)).await
    }

    async fn append(&self, claim: Claim, append: &Append) -> Result<()> {
        let encoded = Encoded::new(append);
        let is_brief = append.is_alone && encoded.bytes() <= SMALL_WRITE;
        let write = move |db: &Connection| writes::append(db, claim, &encoded);
        match is_brief.then(|| self.writer.try_here(&write)).flatten() {
            Some(outcome) => outcome.map_err(|fault| fault.explain(&self.path)),
            None => self.write(write).await,
        }
    }

    async fn records(&self, run: RunKey, range: Range<u64>) -> Result<Vec<Record>> {
        self.read(move |db| reads::records(db, run, range)).await
    }

    async fn effects(&self, run: RunKey, fetch: &Fetch) -> Result<(Vec<Effect>, bool)> {
        let fetch = fetch.clone();
        self.read(move |db| reads::effects(db, run, &fetch)).await
    }

    async fn listen(&self, claim: Claim, correlation_id: &str) -> Result<bool> {
        let id = correlation_id.to_owned();
        self.write(move |db| writes::listen(db, claim, &id)).await
    }

    async fn unlisten_all(&self, claim: Claim) -> Result<()> {
        self.write(move |db| writes::unlisten_all(db, claim)).await
    }

    async fn listener(&self, tenant: &str, correlation_id: &str) -> Result<Option<RunKey>> {
        let key = (tenant.to_owned(), correlation_id.to_owned());
        self.read(move |db| {
            db.value(
                "SELECT run FROM listeners WHERE tenant = ? AND correlation_id = ?",
                key,
            )
        })
        .await
    }

    async fn take_lock(&self, claim: Claim, key: &str) -> Result<bool> {
        let key = key.to_owned();
        self.write(move |db| writes::take_lock(db, claim, &key))
            .await
    }

    async fn lend_locks(&self, claim: Claim, child: RunKey) -> Result<()> {
        self.write(move |db| writes::lend_locks(db, claim, child))
            .await
    }

    async fn save_note(&self, claim: Claim, note: NoteKey<'_>, value: Vec<u8>) -> Result<bool> {
        let (step, name) = (note.step.to_owned(), note.name.to_owned());
        self.write(move |db| writes::save_note(db, claim, &step, &name, &value))
            .await
    }

    async fn note(&self, run: RunKey, note: NoteKey<'_>) -> Result<Option<Vec<u8>>> {
        let key = (run, note.step.to_owned(), note.name.to_owned());
        self.read(move |db| {
            db.value(
                "SELECT value FROM notes WHERE run = ? AND step = ? AND name = ?",
                key,
            )
        })
        .await
    }

    async fn send_signal(&self, run: RunKey, event: &Event) -> Result<SignalKey> {
        let event = encode(event);
        self.write(move |db| {
            db.change(
                "INSERT INTO signals (run, event) VALUES (?, ?)",
                (run, &event),
            )
            .map(|_| db.last_insert_rowid())
        })
        .await
    }

    async fn signals(&self) -> Result<Vec<Signal>> {
        let owners = self.owners.clone();
        self.read(move |db| reads::signals(db, &owners.me)).await
    }

    async fn take_answer(
        &self,
        signal: SignalKey,
    ) -> Result<Option<std::result::Result<(), Refusal>>> {
        let refusal = self.write(move |db| {
            db.value::<Option<String>>(
                "DELETE FROM signals WHERE key = ? AND is_answered RETURNING refusal",
                [signal],
            )
        });
        Ok(refusal
            .await?
            .map(|refusal| refusal.map_or(Ok(()), |why| Err(Refusal(why)))))
    }

    async fn run(&self, run: RunKey) -> Result<Option<RunRow>> {
        Ok(self
            .read(move |db| reads::runs(db, "key = ?", [run]))
            .await?
            .pop())
    }

    async fn find(&self, tenant: &str, id: &str) -> Result<Option<RunRow>> {
        let key = (tenant.to_owned(), id.to_owned());
        Ok(self
            .read(move |db| reads::runs(db, "tenant = ? AND id = ?", key))
            .await?
            .pop())
    }

    async fn find_by_part(&self, tenant: &str, part: &str, limit: usize) -> Result<Vec<RunRow>> {
        let condition = "tenant = ?1 AND ?2 IN (substr(id, 1, length(?2)), substr(id, -length(?2))) AND is_generated LIMIT ?3";
        let params = (tenant.to_owned(), part.to_owned(), signed(limit as u64));
        self.read(move |db| reads::runs(db, condition, params))
            .await
    }

    async fn list(&self, filter: &Filter) -> Result<Vec<RunRow>> {
        let filter = filter.clone();
        self.read(move |db| reads::list(db, &filter)).await
    }

    async fn due(&self, now: Time, limit: usize) -> Result<Vec<RunKey>> {
        let owners = self.owners.clone();
        self.read(move |db| reads::due(db, &owners, now, limit))
            .await
    }

    async fn is_driven(&self, run: RunKey) -> Result<bool> {
        let owner = self
            .read(move |db| {
                db.value::<Option<String>>("SELECT owner FROM runs WHERE key = ?", [run])
            })
            .await?;
        Ok(owner
            .flatten()
            .is_some_and(|owner| self.owners.is_alive(&owner)))
    }

    async fn header(&self, run: RunKey) -> Result<Option<String>> {
        self.read(move |db| {
            db.value(
                "SELECT lines FROM journal WHERE run = ? AND upto = 0",
                [run],
            )
        })
        .await
    }

    async fn report(&self, run: RunKey) -> Result<Option<Report>> {
        let report = self
            .read(move |db| db.value::<String>("SELECT report FROM runs WHERE key = ?", [run]))
            .await?;
        report
            .map(|report| decode("a run's report", &report))
            .transpose()
    }

    async fn blob(&self, digest: &str) -> Result<Option<Vec<u8>>> {
        let digest = digest.to_owned();
        self.read(move |db| db.value("SELECT bytes FROM blobs WHERE digest = ?", [digest]))
            .await
    }

    async fn prune(&self, tenant: &Name, cutoff: Time) -> Result<Pruned> {
        let (mut runs, mut next) = (0, Some(0));
        while let Some(after) = next {
            let (owners, tenant) = (self.owners.clone(), tenant.clone());
            let (removed, last) = self
                .write(move |db| writes::prune_runs(db, &owners, &tenant, cutoff, after))
                .await?;
            (runs, next) = (runs + removed, last);
        }
        let tenant = tenant.clone();
        let plugins = self.write(move |db| {
            // A server prunes each of its tenants often, and finding the blobs reads every run.
            match tenancy::forget_unused_versions(db, &tenant)? || runs > 0 {
                true => writes::prune_blobs(db),
                false => Ok(0),
            }
        });
        Ok(Pruned {
            runs,
            plugins: plugins.await?,
        })
    }
}
