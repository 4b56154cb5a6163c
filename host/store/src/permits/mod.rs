//! Locks, which let one run of a tenant at a time use a key.
//!
//! A lock is stored as its holders, in order: the run that took it, and then each run that borrowed
//! it from the one before. A run stops being a holder when it finishes.

use async_trait::async_trait;
use backstitch_machine::Status;

use crate::{Claim, Result, RunKey};

/// The locks of each tenant.
#[async_trait]
pub trait Permits: Send + Sync {
    /// Takes the lock until the run finishes. False if only other runs of its tenant hold it.
    async fn take_lock(&self, claim: Claim, key: &str) -> Result<bool>;

    /// Shares the run's locks with `child` until that next finishes, apart from those that are lent
    /// already. A child with nothing left to undo gets none.
    async fn lend_locks(&self, claim: Claim, child: RunKey) -> Result<()>;
}

/// What a run finds when it asks for a lock.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum LockState {
    /// The run should become its first holder.
    Free,
    /// The run has taken or borrowed it.
    Held,
    /// Only other runs hold it.
    Busy,
}

impl LockState {
    pub fn of(holders: &[RunKey], run: RunKey) -> Self {
        if holders.is_empty() {
            Self::Free
        } else if holders.contains(&run) {
            Self::Held
        } else {
            Self::Busy
        }
    }
}

/// A request to lend a run's locks to its child.
#[derive(Clone, Copy)]
pub(crate) struct Loan {
    pub lender: RunKey,
    pub child: RunKey,
    pub child_status: Status,
}

impl Loan {
    /// Whether the child should become the last of a lock's holders.
    pub fn applies_to(self, holders: &[RunKey]) -> bool {
        // A child that has been rolled back never finishes again, so it would never return the lock.
        let is_rolled_back = matches!(self.child_status, Status::Failed | Status::Undone);
        !is_rolled_back && holders.last() == Some(&self.lender) && !holders.contains(&self.child)
    }
}
