//! The error for grants.

/// A grant is malformed, unusable or missing. The message gives the cause and the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct GrantError(pub(crate) String);
