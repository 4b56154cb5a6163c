//! The errors that every backend gives.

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
