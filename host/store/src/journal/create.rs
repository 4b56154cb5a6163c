//! A new run, and the rules for starting one.

use std::sync::Arc;

use backstitch_core::Name;

use crate::{Claim, Pin, RunKey};

/// The epoch of the claim that a run is created with.
pub(crate) const FIRST_EPOCH: i64 = 1;

/// A run that is about to be stored.
#[derive(Clone, Debug)]
pub struct NewRun {
    /// Whose it is.
    pub tenant: Name,
    /// Unique within the tenant.
    pub id: Name,
    /// Whether the engine chose the id.
    pub is_generated: bool,
    /// The workflow's name.
    pub workflow: Name,
    /// The run that spawned it.
    pub parent: Option<RunKey>,
    /// Stored once, however many runs share it.
    pub pin: Arc<Pin>,
    /// All else that the run starts from. It holds a random value, so no two runs have the same.
    pub header: String,
}

/// The outcome of [`Journal::create`](super::Journal::create).
#[derive(Debug, PartialEq)]
pub enum Created {
    /// The run is new.
    New(Claim),
    /// This run has the id, and nothing was written.
    Taken(RunKey),
}

impl NewRun {
    /// Whether its tenant's quotas can refuse it. A child was accepted together with its parent.
    pub(crate) fn is_subject_to_quotas(&self) -> bool {
        self.parent.is_none()
    }
}

impl Created {
    pub(crate) fn new(run: RunKey) -> Self {
        Self::New(Claim {
            run,
            epoch: FIRST_EPOCH,
        })
    }

    /// The outcome when a stored run has the id. If it has the same header and has not been claimed
    /// since, an earlier try of this same request made it.
    pub(crate) fn for_existing(run: RunKey, epoch: i64, has_same_header: bool) -> Self {
        if has_same_header && epoch == FIRST_EPOCH {
            Self::new(run)
        } else {
            Self::Taken(run)
        }
    }
}
