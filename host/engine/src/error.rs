//! The public error.

use crate::{Diagnostics, bundle};

/// Why the engine did not do what was asked. In every case but [`Unavailable`](Self::Unavailable),
/// nothing ran and nothing changed. A run that fails is not an error: see [`Run`](crate::Run).
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The workflow, or a plugin that it names, has problems.
    #[error(transparent)]
    Workflow(#[from] Diagnostics),
    /// Each input that is missing, unknown or invalid.
    #[error("{}", .0.join("\n"))]
    Inputs(Vec<String>),
    /// A grant, an option, a payload, a plugin or a store cannot be used.
    #[error("{0}")]
    Invalid(String),
    /// There is no such run, or nothing waits on the correlation id.
    #[error("{0}")]
    NotFound(String),
    /// The run is in no state for that.
    #[error("{0}")]
    Refused(String),
    /// The engine could not go on, most likely because its store is full or unreachable. Nothing is
    /// lost, and the run can be resumed.
    #[error("{0}")]
    Unavailable(String),
    /// On a server, the tenant has no room for new work.
    #[error("{0}")]
    OverQuota(String),
}

impl Error {
    /// This is not a `From`, which would make the runtime's error part of the public API.
    pub(crate) fn from_runtime(error: backstitch_runtime::Error) -> Self {
        use backstitch_runtime::Error as Internal;
        match error {
            Internal::Workflow(diagnostics) => Self::Workflow(diagnostics),
            Internal::Inputs(problems) => Self::Inputs(problems),
            Internal::Invalid(why) => Self::Invalid(why),
            Internal::NotFound(why) => Self::NotFound(why),
            Internal::Refused(why) => Self::Refused(why),
            Internal::Unavailable(why) => Self::Unavailable(why),
            Internal::Damaged(damage) => Self::Unavailable(damage.to_string()),
            Internal::OverQuota(why) => Self::OverQuota(why),
        }
    }
}

impl From<bundle::Error> for Error {
    fn from(error: bundle::Error) -> Self {
        Self::from_runtime(error.into())
    }
}
