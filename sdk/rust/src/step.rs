use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{Call, Failure, Result};

/// A step. The type holds its arguments, and its doc comment describes it.
pub trait Step: DeserializeOwned + JsonSchema {
    /// The step's result: any [`Serialize`] type, or an [`Outcome`] of one to halt or add steps.
    type Output: Output;

    /// Whether the step only reads, so that a rollback does not list it as left behind.
    const READ_ONLY: bool = false;

    /// In place of [`READ_ONLY`](Self::READ_ONLY): the step only reads, unless one of these
    /// arguments is given and not null.
    const READ_ONLY_UNLESS: &'static [&'static str] = &[];

    /// Does the work. After a crash it is called again with the same idempotency key.
    fn run(self, call: &Call) -> Result<Self::Output>;
}

/// A step that can take back its success.
pub trait Undo: Step {
    /// Called, perhaps more than once, when the step gave `result` and the run is rolled back.
    fn undo(self, call: &Call, result: ResultOf<Self>) -> Result<()>;
}

/// A step that can clean up after its own failure.
pub trait Compensate: Step {
    /// Called when `run` failed, trapped or timed out, so it may have done any part of its work.
    /// [`Failure::retry`] asks for `run` to be called again.
    fn compensate(self, call: &Call, reason: Failure) -> Result<Compensated<ResultOf<Self>>>;
}

/// The type of a step's result: its [`Step::Output`], without any [`Outcome`] around it.
pub type ResultOf<S> = <<S as Step>::Output as Output>::Result;

/// The ways in which `run` can succeed.
#[derive(Clone, Debug, PartialEq)]
pub enum Outcome<T> {
    /// Carry on with this result.
    Done(T),
    /// Pause the run. The payload is the step's result.
    Halt(T),
    /// Carry on, and add steps to the running workflow.
    Expand {
        /// The step's result.
        value: T,
        /// A map of step names to definitions, as under a workflow's `steps:`.
        steps: Value,
    },
}

impl<T> Outcome<T> {
    /// The step's result, whichever way it succeeded.
    pub fn into_result(self) -> T {
        let (Self::Done(value) | Self::Halt(value) | Self::Expand { value, .. }) = self;
        value
    }

    pub(crate) fn try_map<U>(self, map: impl FnOnce(T) -> Result<U>) -> Result<Outcome<U>> {
        Ok(match self {
            Self::Done(value) => Outcome::Done(map(value)?),
            Self::Halt(value) => Outcome::Halt(map(value)?),
            Self::Expand { value, steps } => Outcome::Expand {
                value: map(value)?,
                steps,
            },
        })
    }
}

/// The ways in which `compensate` can succeed.
#[derive(Clone, Debug, PartialEq)]
pub enum Compensated<T> {
    /// Cleaned up: roll the run back.
    Done,
    /// Carry on with this as the step's result.
    Recovered(T),
}

impl<T> Compensated<T> {
    pub(crate) fn try_map<U>(self, map: impl FnOnce(T) -> Result<U>) -> Result<Compensated<U>> {
        Ok(match self {
            Self::Done => Compensated::Done,
            Self::Recovered(value) => Compensated::Recovered(map(value)?),
        })
    }
}

/// What `run` may return: a plain result or an [`Outcome`].
pub trait Output {
    /// The result that later steps and `undo` see.
    type Result: Serialize;

    /// Says how the step succeeded.
    fn into_outcome(self) -> Outcome<Self::Result>;
}

impl<T: Serialize> Output for T {
    type Result = T;

    fn into_outcome(self) -> Outcome<T> {
        Outcome::Done(self)
    }
}

impl<T: Serialize> Output for Outcome<T> {
    type Result = T;

    fn into_outcome(self) -> Self {
        self
    }
}
