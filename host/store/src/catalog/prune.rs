//! Which runs a prune removes.

use backstitch_machine::{Status, Time};

use crate::RunKey;

/// How many runs a prune looks at in one transaction, so that it does not hold up other writes.
pub(crate) const RUNS_PER_PRUNE: i64 = 200;

/// What a prune removed.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Pruned {
    /// Runs.
    pub runs: u64,
    /// Plugins that only they held.
    pub plugins: u64,
}

/// A run that a prune looks at.
pub(crate) struct PruneCandidate {
    pub key: RunKey,
    pub status: Status,
    pub updated: Time,
    pub is_driven: bool,
    /// Its parent, if that is still stored.
    pub parent: Option<RunKey>,
}

/// The candidates to remove. They must come oldest first, so that a parent precedes its children.
pub(crate) fn runs_to_prune(candidates: &[PruneCandidate], cutoff: Time) -> Vec<RunKey> {
    let mut removed = Vec::new();
    for run in candidates {
        let has_expired = run.status.is_finished() && run.updated < cutoff;
        // Undoing the parent would undo the child, so the child stays for as long as the parent does.
        let parent_stays = run
            .parent
            .is_some_and(|parent| removed.binary_search(&parent).is_err());
        if has_expired && !run.is_driven && !parent_stays {
            removed.push(run.key);
        }
    }
    removed
}
