//! What a tenant uses, and when that refuses new work.

use crate::{Error, Result};

/// The quotas that the store enforces. A new run is refused once the tenant's [`Usage`] reaches either.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Ceilings {
    /// The limit on [`Usage::active_runs`].
    pub active_runs: Option<u64>,
    /// The limit on [`Usage::stored_bytes`].
    pub stored_bytes: Option<u64>,
}

/// What a tenant has in the store.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Usage {
    /// Runs that have not finished, which includes those that wait or are stuck.
    pub active_runs: u64,
    /// The headers, journals, notes, snapshots and summaries of its runs, and the blobs of its versions.
    pub stored_bytes: u64,
}

/// What a write adds to its tenant's [`Usage`].
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct UsageChange {
    pub runs: i64,
    pub bytes: i64,
}

impl UsageChange {
    pub fn bytes(bytes: i64) -> Self {
        Self { runs: 0, bytes }
    }

    /// Whether there is anything to store. Runs outside a server have the tenant `""`, and no usage.
    pub fn affects(self, tenant: &str) -> bool {
        !tenant.is_empty() && self != Self::default()
    }
}

impl Ceilings {
    /// Refuses a new run if `usage` has reached either.
    pub(crate) fn admit_run(self, usage: Usage) -> Result<()> {
        if let Some(most) = self.active_runs.filter(|most| usage.active_runs >= *most) {
            return Err(Error::OverQuota(format!(
                "the tenant is at its quota of {most} active runs; try again when one has finished"
            )));
        }
        match self.stored_bytes {
            Some(most) if usage.stored_bytes >= most => Err(too_much_stored(most)),
            _ => Ok(()),
        }
    }

    /// Refuses a deployment that takes the stored bytes from `before` to `after`, if that is too many.
    pub(crate) fn admit_version(self, before: u64, after: u64) -> Result<()> {
        match self.stored_bytes {
            Some(most) if after > most.max(before) => Err(too_much_stored(most)),
            _ => Ok(()),
        }
    }
}

fn too_much_stored(most: u64) -> Error {
    Error::OverQuota(format!(
        "the tenant's quota of {most} stored bytes has no room for this; wait for old runs to expire, remove a workflow, or ask the operator for more"
    ))
}
