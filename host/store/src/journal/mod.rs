//! What a run writes: its records, undo log, report, notes and snapshots, and the claim to write them.

mod append;
mod claims;
mod create;
mod encoded;
mod notes;
mod paging;
mod segments;

use std::ops::Range;

pub use append::*;
use async_trait::async_trait;
use backstitch_machine::{Effect, Fetch, Record, Report};
pub use claims::*;
pub use create::*;
pub(crate) use encoded::*;
pub use notes::*;
pub(crate) use paging::*;
pub use segments::*;

use crate::{Claim, Result, RunKey};

/// The records of each run, and what is written with them.
#[async_trait]
pub trait Journal: Send + Sync {
    /// Stores the run with its pin and first write, and claims it, unless its id is taken.
    ///
    /// A new run with no parent fails with [`Error::OverQuota`](crate::Error::OverQuota) if its tenant
    /// has reached a quota. No later write of the run is refused for that.
    async fn create(&self, run: &NewRun, first: &Append) -> Result<Created>;

    /// Stores all of `append` once, however often this is called with it. After an error, the next
    /// records sent under the same claim must be the same ones, since the first try may yet commit.
    async fn append(&self, claim: Claim, append: &Append) -> Result<()>;

    /// The first megabyte or so of the run's records in `range`. It is empty only if there are none.
    async fn records(&self, run: RunKey, range: Range<u64>) -> Result<Vec<Record>>;

    /// The newest entries of the run's undo log that match, and whether older ones may follow.
    async fn effects(&self, run: RunKey, fetch: &Fetch) -> Result<(Vec<Effect>, bool)>;

    /// What the run was created with as [`NewRun::header`].
    async fn header(&self, run: RunKey) -> Result<Option<String>>;

    /// The last report that was appended.
    async fn report(&self, run: RunKey) -> Result<Option<Report>>;
}
