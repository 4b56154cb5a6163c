//! Where runs are kept: one [`Store`] trait, and its backends.
//!
//! This crate is an internal part of `backstitch`, whose API is the stable one.

mod encoding;
mod journal;
mod memory;
mod model;
mod postgres;
mod private;
mod schedules;
mod sqlite;
mod tenancy;

use std::ops::Range;
use std::time::Duration;

use async_trait::async_trait;
use backstitch_core::Name;
use backstitch_machine::{Effect, Event, Fetch, Record, Refusal, Report, Time};
pub use journal::*;
pub use memory::Memory;
pub use model::*;
pub use postgres::{Imported, Postgres};
pub use private::{create_private_file, create_private_folder};
pub use schedules::*;
pub use sqlite::Sqlite;
pub use tenancy::*;

/// Why a store could not do what was asked.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    /// The claim is stale. Nothing was written.
    #[error("another process has taken over the run")]
    Fenced,
    /// It may work later. A write may or may not have happened, and is safe to repeat.
    #[error("{0}")]
    Unavailable(String),
    /// It is not a store, or not one that this version can use. Nothing was changed.
    #[error("{0}")]
    Unusable(String),
    /// What is stored, or was to be, makes no sense. Nothing was written.
    #[error("{0}")]
    Damaged(String),
    /// The tenant has no room for new work. Nothing was written.
    #[error("{0}")]
    OverQuota(String),
}

/// What every store method gives.
pub type Result<T> = std::result::Result<T, Error>;

/// A journal of runs, and what they need beside it.
///
/// Each open store is one owner. A write is atomic, and as durable as the store by the time that it
/// returns. One that takes a [`Claim`] fails with [`Error::Fenced`] if the run has been claimed since.
#[async_trait]
pub trait Store: Segments + 'static {
    /// The run exists with its pin and first records, and is claimed; or its id was taken already.
    async fn create(&self, run: &NewRun, first: &Append) -> Result<Created>;

    /// The run is this owner's and every earlier claim is stale; or another, live owner has it.
    async fn claim(&self, run: RunKey) -> Result<Option<Claim>>;

    /// Another owner may have taken the run, as this one's lease has run out. A future that is polled
    /// only while this is pending therefore never runs beside a successor's. Without leases, it never returns.
    async fn lost(&self, _claim: Claim) {
        std::future::pending().await
    }

    /// It is time to look for `news` again. A store that cannot announce it waits for `poll`. Only one
    /// task should wait for each kind.
    async fn news(&self, _news: News, poll: Duration) {
        tokio::time::sleep(poll).await;
    }

    /// All of `append` is stored, once, however often this is called with it.
    async fn append(&self, claim: Claim, append: &Append) -> Result<()>;

    /// The first megabyte or so of the run's records in `range`. It is empty only if there are none.
    async fn records(&self, run: RunKey, range: Range<u64>) -> Result<Vec<Record>>;

    /// The newest entries of the run's undo log that match, and whether older ones may follow.
    async fn effects(&self, run: RunKey, fetch: &Fetch) -> Result<(Vec<Effect>, bool)>;

    /// The run has the correlation id, unless another run of its tenant has.
    async fn listen(&self, claim: Claim, correlation_id: &str) -> Result<bool>;

    /// The run has no correlation id any more.
    async fn unlisten_all(&self, claim: Claim) -> Result<()>;

    /// The run that has the correlation id.
    async fn listener(&self, tenant: &str, correlation_id: &str) -> Result<Option<RunKey>>;

    /// The run holds the lock until it has finished, unless another run of its tenant does.
    async fn take_lock(&self, claim: Claim, key: &str) -> Result<bool>;

    /// `child` shares the run's locks until it next finishes, apart from those that are lent already.
    /// A child with nothing left to undo gets none.
    async fn lend_locks(&self, claim: Claim, child: RunKey) -> Result<()>;

    /// The note is kept, unless that would take its step past [`MAX_NOTES`] or [`MAX_NOTE_BYTES`].
    async fn save_note(&self, claim: Claim, note: NoteKey<'_>, value: Vec<u8>) -> Result<bool>;

    /// A note that was saved.
    async fn note(&self, run: RunKey, note: NoteKey<'_>) -> Result<Option<Vec<u8>>>;

    /// The event waits for whoever drives the run.
    async fn send_signal(&self, run: RunKey, event: &Event) -> Result<SignalKey>;

    /// The unanswered signals of this owner's runs, oldest first.
    async fn signals(&self) -> Result<Vec<Signal>>;

    /// The signal's answer, if it has one. The signal is then forgotten.
    async fn take_answer(
        &self,
        signal: SignalKey,
    ) -> Result<Option<std::result::Result<(), Refusal>>>;

    /// The run with this key.
    async fn run(&self, run: RunKey) -> Result<Option<RunRow>>;

    /// The tenant's run with this id.
    async fn find(&self, tenant: &str, id: &str) -> Result<Option<RunRow>>;

    /// Up to `limit` of the tenant's runs whose generated id starts or ends with `part`.
    async fn find_by_part(&self, tenant: &str, part: &str, limit: usize) -> Result<Vec<RunRow>>;

    /// The runs that match, newest first.
    async fn list(&self, filter: &Filter) -> Result<Vec<RunRow>>;

    /// Up to `limit` runs, of any tenant, that should be moving at `now` and have no live owner.
    async fn due(&self, now: Time, limit: usize) -> Result<Vec<RunKey>>;

    /// Whether the run has a live owner.
    async fn is_driven(&self, run: RunKey) -> Result<bool>;

    /// What the run was created with as [`NewRun::header`].
    async fn header(&self, run: RunKey) -> Result<Option<String>>;

    /// The last report that was appended.
    async fn report(&self, run: RunKey) -> Result<Option<Report>>;

    /// A pin's document, or one of its plugins.
    async fn blob(&self, digest: &str) -> Result<Option<Vec<u8>>>;

    /// The tenant's runs that finished before `cutoff` are gone, with the blobs that only they held.
    /// A run that is claimed stays, and so does the child of one that stays.
    async fn prune(&self, tenant: &Name, cutoff: Time) -> Result<Pruned>;
}
