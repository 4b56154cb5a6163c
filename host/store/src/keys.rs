//! How runs and signals are named within a store.

/// Names a run within its store. Keys grow, and are never used again.
pub type RunKey = i64;

/// Names a signal within its store.
pub type SignalKey = i64;

/// The right to write a run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Claim {
    /// The run.
    pub run: RunKey,
    /// How many times it has been claimed.
    pub epoch: i64,
}
