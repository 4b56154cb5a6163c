//! Cleaning up after a step's own failure, which may yet save the run.

use backstitch_core::plan::{Compensate, Undo, Uses};
use backstitch_core::{Failure, Json};
use serde::{Deserialize, Serialize};

use super::env::StepEnv;
use crate::protocol::{
    Arguments, EffectFlags, EventKind, NextAction, Phase, RollbackAction, UndoEntry, UndoHandler,
};
use crate::retry::FailedAttempt;
use crate::rollback::{HandlerOutcome, Unsettled};
use crate::state::{EventDetail, Frame, State};

/// What it takes to compensate a step, or to make its entry in the undo log.
pub struct Compensation<'a> {
    pub env: &'a StepEnv,
    /// `None` for a step with a body.
    pub uses: Option<&'a Uses>,
    /// Its `compensate` key.
    pub key: Option<&'a Compensate>,
    pub arguments: &'a Arguments,
    pub flags: EffectFlags,
}

pub enum Compensated {
    /// Nothing is left of the step, or the rollback has taken that on.
    Done,
    /// Nothing was called.
    Untouched,
    /// The plugin turned the failure into a success.
    Recovered(Json),
    /// What the workflow's `recover` gave. That result is not undone.
    Replaced {
        result: Result<Json, Failure>,
        /// Whether a compensation finished first.
        is_clean: bool,
    },
    RunAgain(Box<UndoEntry>, FailedAttempt),
    Failed(Box<UndoEntry>, Failure),
}

#[derive(Serialize, Deserialize)]
struct Compensating {
    entry: UndoEntry,
    /// The moment when it began, which orders it among the steps being settled.
    position: u64,
    /// What the handler gave, once `recover` is being resolved.
    answer: Option<Json>,
}

impl Frame for Compensating {
    const KIND: &'static str = "compensate";
}

impl Compensation<'_> {
    pub fn is_possible(&self) -> bool {
        self.key.is_some() || self.uses.is_some_and(|uses| uses.can_compensate)
    }

    fn own_handler(&self) -> Option<UndoHandler> {
        let call = &self.uses?.call;
        Some(UndoHandler::Plugin(call.target.clone(), call.timeout))
    }

    /// The step's entry, with this as its next action.
    pub fn entry(&self, next: NextAction) -> UndoEntry {
        let undo = self.uses.and_then(|uses| match &uses.undo {
            Undo::Never => None,
            Undo::Plugin => self.own_handler(),
            Undo::Supplied(call) => Some(UndoHandler::supplied(call, self.env)),
        });
        let is_undo = matches!(next, NextAction::Undo(_));
        let compensate = match self.key {
            _ if is_undo || !self.is_possible() => None,
            Some(key) => (key.call.as_ref()).map(|call| UndoHandler::supplied(call, self.env)),
            None => self.own_handler(),
        };
        let retry = self.uses.and_then(|uses| uses.undo_retry.clone());
        UndoEntry {
            next,
            arguments: self.arguments.clone(),
            undo,
            compensate,
            retry,
            attempts: 0,
            flags: if is_undo {
                EffectFlags::default()
            } else {
                self.flags
            },
        }
    }

    /// The step's entry for a rollback, which has no use for `recover`. So if the `compensate` key
    /// has only that, the plugin's own compensation is called.
    pub fn entry_for_rollback(&self, next: NextAction) -> UndoEntry {
        let mut entry = self.entry(next);
        if self.uses.is_some_and(|uses| uses.can_compensate)
            && self.env.shared.rules().keeps_every_doubt()
        {
            entry.compensate = entry.compensate.or_else(|| self.own_handler());
        }
        entry
    }

    /// Leaves the compensation to the rollback, which comes to it after the step's body. Says
    /// whether there is one.
    pub fn defer(&self, reason: Failure, attempt: u32, started: u64) -> bool {
        let StepEnv {
            shared, site, zone, ..
        } = self.env;
        let entry = self.entry_for_rollback(NextAction::Compensate(reason, attempt));
        let has_call = entry.compensate.is_some();
        if has_call {
            shared.add_effect(*zone, site, (started, started), RollbackAction::Step(entry));
        }
        has_call
    }

    /// Compensates the step, which failed for `reason` in attempt number `attempt`.
    pub async fn now(&self, reason: &Failure, attempt: u32) -> Compensated {
        let env = self.env;
        let mut progress = env.shared.progress(|| Compensating {
            entry: self.entry(NextAction::Compensate(reason.clone(), attempt)),
            position: env.shared.with(State::moment),
            answer: None,
        });
        let Compensating {
            entry,
            position,
            answer,
        } = &mut *progress;
        let recover = self.key.and_then(|key| key.recover.as_ref());
        let has_call = entry.compensate.is_some();
        if answer.is_none() {
            use HandlerOutcome::*;
            *answer = Some(
                match entry.call_handler(&env.shared, &env.site, *position).await {
                    Done(answer) => answer,
                    Recovered(result) => return Compensated::Recovered(result),
                    RunAgain(failed) => return Compensated::RunAgain(entry.clone().into(), failed),
                    Failed(failure) => return Compensated::Failed(entry.clone().into(), failure),
                    NotCalled if has_call => return Compensated::Done,
                    NotCalled if recover.is_none() => return Compensated::Untouched,
                    NotCalled => {
                        entry.attempts = 1;
                        env.emit(
                            EventKind::CompensateStart,
                            entry.attempt(),
                            EventDetail::Nothing,
                        );
                        Json::Null
                    }
                },
            );
        }
        let Some(recover) = recover else {
            env.emit(
                EventKind::CompensateComplete,
                entry.attempt(),
                EventDetail::Nothing,
            );
            return Compensated::Done;
        };
        let inner = env
            .clone()
            .bind("args", self.arguments.args.clone())
            .bind("error", reason.to_value())
            .bind("result", answer.clone().unwrap_or_default());
        let result = inner.resolver().resolve(recover).await;
        let result = result.and_then(|it| env.check_value("`recover`", &it).map(|()| it));
        let (kind, detail) = match &result {
            Ok(result) => (EventKind::CompensateContinue, EventDetail::Result(result)),
            Err(failure) => (EventKind::CompensateError, EventDetail::Error(failure)),
        };
        env.emit(kind, entry.attempt(), detail);
        Compensated::Replaced {
            result,
            is_clean: has_call,
        }
    }

    /// Adds a compensation's failure to the step's own, which is already recorded.
    pub fn record(&self, compensated: Compensated, started: u64) {
        let StepEnv {
            shared, site, zone, ..
        } = self.env;
        let (entry, unsettled) = match compensated {
            Compensated::Failed(entry, failure) => (entry, Unsettled::Failed(failure)),
            Compensated::RunAgain(entry, _) if entry.undo.is_none() => {
                return shared.with(|state| self.flags.keep_in_doubt(state, *zone, &site.path));
            }
            Compensated::RunAgain(entry, _) if shared.rules().keeps_every_doubt() => {
                (entry, Unsettled::Unfinished)
            }
            Compensated::Replaced {
                result: Err(failure),
                ..
            } => {
                shared.with(|state| state.fail(*zone, site.error(Phase::Compensate, failure)));
                return;
            }
            _ => return,
        };
        let span = (started, shared.with(State::moment));
        entry.leave_unsettled(shared, *zone, site, span, unsettled);
    }
}
