//! Why a request was not carried out. A run that fails is not an error: see [`Run`](crate::Run).

use std::fmt;

use backstitch_core::{Diagnostics, Name};
use backstitch_machine::{Refusal, Rejection};

/// Why a request was not carried out. In every case but [`Unavailable`](Self::Unavailable) and
/// [`Damaged`](Self::Damaged), nothing ran and nothing changed.
#[derive(Clone, Debug, thiserror::Error)]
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
    /// The run's state does not allow the request.
    #[error("{0}")]
    Refused(String),
    /// The store or the machine failed. Nothing is lost, and the run can be resumed.
    #[error("{0}")]
    Unavailable(String),
    /// What is stored of one run cannot be read. Trying again will not help.
    #[error("{0}")]
    Damaged(Box<Damage>),
    /// The tenant has no room for new work.
    #[error("{0}")]
    OverQuota(String),
}

/// Which stored part of a run cannot be read, and why.
#[derive(Clone, Debug)]
pub struct Damage {
    part: DamagedPart,
    cause: String,
}

#[derive(Clone, Debug)]
pub(crate) enum DamagedPart {
    /// The header or the records of the run with this id.
    Journal(Name),
    UndoLog,
    /// The pin's document is intact, but does not load.
    PinDocument,
    /// The pin's document or one of its plugins is missing, or does not match its digest.
    PinBlob,
}

impl Damage {
    /// What is wrong, without the advice on what to do about it, which a store's own
    /// message has after a semicolon.
    pub(crate) fn cause(&self) -> &str {
        self.cause.split(';').next().unwrap_or_default()
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.part {
            DamagedPart::Journal(id) => write!(f, "the run {id}")?,
            DamagedPart::UndoLog => f.write_str("the run that is being rolled back")?,
            DamagedPart::PinDocument | DamagedPart::PinBlob => {
                f.write_str("what the run is pinned to")?
            }
        }
        let remedy = match self.part {
            DamagedPart::Journal(_) | DamagedPart::UndoLog => "; cancelling it frees its lock",
            DamagedPart::PinDocument => "",
            DamagedPart::PinBlob => "; restore the store from a backup",
        };
        write!(
            f,
            " is damaged and has been set aside, which affects no other run: {}{remedy}",
            self.cause
        )
    }
}

impl Error {
    pub(crate) fn invalid(why: impl ToString) -> Self {
        Self::Invalid(why.to_string())
    }

    pub(crate) fn damaged(part: DamagedPart, cause: impl Into<String>) -> Self {
        let cause = cause.into();
        Self::Damaged(Box::new(Damage { part, cause }))
    }

    pub(crate) fn no_such_run(id: &str) -> Self {
        Self::NotFound(format!("there is no run `{id}`"))
    }
}

impl From<backstitch_bundle::Error> for Error {
    fn from(error: backstitch_bundle::Error) -> Self {
        Self::invalid(error)
    }
}

impl From<backstitch_store::Error> for Error {
    fn from(error: backstitch_store::Error) -> Self {
        match error {
            backstitch_store::Error::Unusable(why) => Self::Invalid(why),
            backstitch_store::Error::OverQuota(why) => Self::OverQuota(why),
            other => Self::Unavailable(other.to_string()),
        }
    }
}

impl From<Refusal> for Error {
    fn from(Refusal(why): Refusal) -> Self {
        Self::Refused(why)
    }
}

impl From<Rejection> for Error {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Refused(refusal) => refusal.into(),
            Rejection::WrongCall(_) | Rejection::NeedsHistory => {
                Self::Unavailable(format!("the engine could not go on: {rejection}"))
            }
        }
    }
}
