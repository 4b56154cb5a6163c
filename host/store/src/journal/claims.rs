//! Which process may write a run.

use async_trait::async_trait;
use backstitch_machine::Time;

use crate::{Claim, Result, RunKey};

/// Each run has at most one owner. How an owner is known to be alive is up to the backend.
#[async_trait]
pub trait Claims: Send + Sync {
    /// Takes the run, which makes every earlier claim stale. `None` if another live owner has it, or
    /// if it is gone.
    async fn claim(&self, run: RunKey) -> Result<Option<Claim>>;

    /// Returns once this owner's lease has run out, before another owner can take the run. A future
    /// that is polled only while this is pending therefore never runs beside the next owner's. Without
    /// leases, it never returns.
    async fn lost(&self, _claim: Claim) {
        std::future::pending().await
    }

    /// Whether the run has a live owner.
    async fn is_driven(&self, run: RunKey) -> Result<bool>;

    /// Up to `limit` runs, of any tenant, that should be moving at `now` and have no live owner.
    async fn due(&self, now: Time, limit: usize) -> Result<Vec<RunKey>>;
}
