//! What goes into a call, and what comes out.

use std::time::Duration;

use crate::{Call, CallLog, CompensateResult, Failure, Limits, RunResult, UndoResult};

/// One call to make.
#[derive(Clone, Debug)]
pub struct CallRequest {
    /// The arguments and context that the step receives.
    pub call: Call,
    /// Which of the step's functions is called.
    pub phase: CallPhase,
    /// Covers host calls too, but not the wait for an instance or time in `run-body`.
    pub timeout: Duration,
}

/// Which of a step's functions is called.
#[derive(Clone, Debug)]
pub enum CallPhase {
    /// `run`.
    Run,
    /// `compensate`, with the reason that `run` failed.
    Compensate(Failure),
    /// `undo`, with the JSON that `run` gave.
    Undo(String),
}

/// How a call ended, and what it logged.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CallReply {
    /// Secrets are masked in its failure, but not in its value.
    pub outcome: CallOutcome,
    /// Everything that [`Host::log`](crate::Host::log) was given, in order.
    pub logs: Vec<CallLog>,
}

/// How a call ended. JSON in it is as the plugin wrote it, and may be malformed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CallOutcome {
    /// The answer to [`CallPhase::Run`].
    Run(RunResult),
    /// The answer to [`CallPhase::Compensate`].
    Compensate(CompensateResult),
    /// The answer to [`CallPhase::Undo`].
    Undo(UndoResult),
    /// The plugin was entered but gave no usable answer, so its effects are unknown. The code is
    /// `trap`, `timeout`, `memory_limit` or `size_limit`.
    Fault(Failure),
    /// The plugin was never entered, so it had no effect. The code is `size_limit`.
    Refused(Failure),
}

impl CallRequest {
    /// Checks the size of the inputs. A rollback is never refused.
    pub(crate) fn check(&self, limits: &Limits) -> Result<(), Failure> {
        if matches!(self.phase, CallPhase::Run) {
            limits.check_value("the step's `with`", self.call.args.len())?;
            limits.check_value("the step's `options`", self.call.options.len())?;
            limits.check_value("the run's context", self.call.context.len())?;
        }
        Ok(())
    }

    /// Memory on top of the limit, so that a rollback can hold its inputs and a parsed copy.
    pub(crate) fn extra_memory(&self) -> usize {
        let given = match &self.phase {
            CallPhase::Run => return 0,
            CallPhase::Compensate(reason) => reason.size(),
            CallPhase::Undo(value) => value.len(),
        };
        2 * (given + self.call.args.len() + self.call.options.len() + self.call.context.len())
    }
}

impl CallOutcome {
    pub(crate) fn failure_mut(&mut self) -> Option<&mut Failure> {
        match self {
            Self::Run(RunResult::Failed(failure))
            | Self::Compensate(CompensateResult::Failed(failure))
            | Self::Undo(UndoResult::Failed(failure))
            | Self::Fault(failure)
            | Self::Refused(failure) => Some(failure),
            Self::Run(RunResult::Retry(retry))
            | Self::Compensate(CompensateResult::Retry(retry))
            | Self::Undo(UndoResult::Retry(retry)) => retry.reason.as_mut(),
            Self::Run(_) | Self::Compensate(_) | Self::Undo(_) => None,
        }
    }

    /// Turns an answer that is too large into a fault.
    pub(crate) fn within(mut self, limits: &Limits) -> Self {
        let checked = match &self {
            Self::Run(RunResult::Done(value) | RunResult::Halt(value))
            | Self::Compensate(CompensateResult::Recovered(value)) => {
                limits.check_value("the step's result", value.len())
            }
            Self::Run(RunResult::Expand(expansion)) => limits.check_value(
                "the step's result with its new steps",
                expansion.value.len() + expansion.steps.len(),
            ),
            _ => limits.check_value(
                "the step's failure",
                self.failure_mut().map_or(0, |it| it.size()),
            ),
        };
        checked.map_or_else(Self::Fault, |()| self)
    }
}
