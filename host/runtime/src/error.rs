//! Why the engine did not do what was asked. A run that fails is not an error: see [`Run`](crate::Run).

use backstitch_core::Diagnostics;
use backstitch_machine::{Refusal, Rejection};

/// Why the engine did not do what was asked. In every case but [`Unavailable`](Self::Unavailable),
/// nothing ran and nothing changed.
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
    pub(crate) fn invalid(why: impl ToString) -> Self {
        Self::Invalid(why.to_string())
    }
}

impl From<backstitch_bundle::Error> for Error {
    fn from(error: backstitch_bundle::Error) -> Self {
        Self::invalid(error)
    }
}

#[doc(hidden)]
impl From<backstitch_store::Error> for Error {
    fn from(error: backstitch_store::Error) -> Self {
        match error {
            backstitch_store::Error::Unusable(why) => Self::Invalid(why),
            backstitch_store::Error::OverQuota(why) => Self::OverQuota(why),
            other => Self::Unavailable(other.to_string()),
        }
    }
}

#[doc(hidden)]
impl From<Refusal> for Error {
    fn from(Refusal(why): Refusal) -> Self {
        Self::Refused(why)
    }
}

#[doc(hidden)]
impl From<Rejection> for Error {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Refused(refusal) => refusal.into(),
            Rejection::WrongCall(_) => {
                Self::Unavailable(format!("the engine could not go on: {rejection}"))
            }
        }
    }
}
