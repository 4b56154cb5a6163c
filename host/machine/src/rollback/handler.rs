//! Calls a step's undo or compensation, with retries.

use std::sync::Arc;
use std::time::Duration;

use backstitch_core::plan::{Call, Retry};
use backstitch_core::{Failure, Json};
use serde::{Deserialize, Serialize};

use crate::protocol::{
    Arguments, CallSite, EventKind, Function, Invocation, NextAction, Outcome, UndoEntry,
    UndoHandler,
};
use crate::resolve::{Resolver, Variables, capture, references_of};
use crate::retry::FailedAttempt;
use crate::state::{EventDetail, Frame, Role, SharedState};

/// The limit on a supplied handler's arguments. `--max-value` must never block a rollback.
const MAX_HANDLER_VALUE: u64 = 1 << 30;

impl UndoHandler {
    /// A call that the workflow supplies, with what it reads of `variables`.
    pub fn supplied(call: &Call, variables: &dyn Variables) -> Self {
        let outer = references_of(call).filter(|reference| &*reference.root != "args");
        Self::Supplied(call.clone(), capture(outer, variables))
    }
}

/// How a compensation or an undo ended.
pub enum HandlerOutcome {
    /// With what a supplied call gave. Its end event is left to the caller, who may yet recover.
    Done(Json),
    Recovered(Json),
    /// `compensate` asks for `run` to be called again.
    RunAgain(FailedAttempt),
    Failed(Failure),
    /// There is no handler, or a person settled the step first.
    NotCalled,
}

#[derive(Serialize, Deserialize)]
struct Handling {
    /// The attempts in this rollback. The entry's own count includes earlier rollbacks.
    tries: u32,
    /// The last reason that an attempt gave.
    reason: Option<Failure>,
    stage: Stage,
}

#[derive(Serialize, Deserialize)]
enum Stage {
    NextAttempt,
    Arguments,
    Call(Arguments),
    Backoff(Duration),
}

impl Frame for Handling {
    const KIND: &'static str = "handler";
}

impl UndoEntry {
    /// Compensates or undoes the step, with as many attempts as its `undo_retry` allows.
    pub async fn call_handler(
        &mut self,
        shared: &SharedState,
        site: &CallSite,
        position: u64,
    ) -> HandlerOutcome {
        let Some(handler) = self.handler().cloned() else {
            return HandlerOutcome::NotCalled;
        };
        let attempts = self.attempt_until_final(shared, site, &handler);
        shared.while_settling(position, &site.path, attempts).await
    }

    async fn attempt_until_final(
        &mut self,
        shared: &SharedState,
        site: &CallSite,
        handler: &UndoHandler,
    ) -> HandlerOutcome {
        let phase = self.phase();
        let retry = (self.retry.clone()).unwrap_or_else(|| Retry::for_undo().into());
        let mut progress = shared.progress(|| Handling {
            tries: 0,
            reason: None,
            stage: Stage::NextAttempt,
        });
        loop {
            progress.stage = match &progress.stage {
                Stage::NextAttempt => {
                    progress.tries += 1;
                    self.attempts = self.attempts.saturating_add(1);
                    Stage::Arguments
                }
                Stage::Arguments => match self.handler_arguments(shared, handler).await {
                    Ok(arguments) => Stage::Call(arguments),
                    Err(failure) => {
                        shared.emit_failed_start(site, phase, self.attempt(), &failure);
                        return HandlerOutcome::Failed(failure);
                    }
                },
                Stage::Call(arguments) => {
                    let invocation = self.invocation(site, handler, arguments.clone());
                    let is_own_compensate = matches!(invocation.function, Function::Compensate(_));
                    let Ok(result) = shared.call(site, Role::Backward(phase), invocation).await
                    else {
                        return HandlerOutcome::NotCalled;
                    };
                    let attempt = self.attempt();
                    let emit =
                        |kind, detail: EventDetail<'_>| shared.emit(site, kind, attempt, detail);
                    let failed = match result.outcome {
                        Outcome::Done(result) => return HandlerOutcome::Done(result),
                        Outcome::Recovered(result) if is_own_compensate => {
                            emit(EventKind::CompensateContinue, EventDetail::Result(&result));
                            return HandlerOutcome::Recovered(result);
                        }
                        other => other.into_failed_attempt("an `undo` or a `compensate`"),
                    };
                    let detail = (failed.reason()).map_or(EventDetail::Nothing, EventDetail::Error);
                    if is_own_compensate && matches!(failed, FailedAttempt::RetryRequested(..)) {
                        emit(phase.retry(), detail);
                        return HandlerOutcome::RunAgain(failed);
                    }
                    let backoff = failed.backoff(&retry, progress.tries, &site.key, shared.rules());
                    let Some(backoff) = backoff else {
                        let failure = failed.failure(progress.reason.as_ref(), attempt);
                        emit(phase.error(), EventDetail::Error(&failure));
                        return HandlerOutcome::Failed(failure);
                    };
                    emit(phase.retry(), detail);
                    progress.reason = failed.reason().cloned().or(progress.reason.take());
                    Stage::Backoff(backoff)
                }
                Stage::Backoff(backoff) => {
                    _ = shared.sleep(*backoff, None).await;
                    Stage::NextAttempt
                }
            };
        }
    }

    async fn handler_arguments(
        &self,
        shared: &SharedState,
        handler: &UndoHandler,
    ) -> Result<Arguments, Failure> {
        let UndoHandler::Supplied(call, variables) = handler else {
            return Ok(self.arguments.clone());
        };
        let outcome = match &self.next {
            NextAction::Undo(result) => ("result", result.clone()),
            NextAction::Compensate(reason, _) => ("error", reason.to_value()),
            NextAction::FinishWrapper { .. } => unreachable!("a wrapper is finished first"),
        };
        let resolver = Resolver {
            shared,
            variables: &variables.with([("args", self.arguments.args.clone()), outcome]),
            limit: shared.with(|state| state.max_value.max(MAX_HANDLER_VALUE)),
        };
        resolver.arguments(call, Some(&self.arguments)).await
    }

    fn invocation(
        &self,
        site: &CallSite,
        handler: &UndoHandler,
        arguments: Arguments,
    ) -> Arc<Invocation> {
        let (function, key_kind) = match &self.next {
            NextAction::Undo(result) => (Function::Undo(result.clone()), "/undo"),
            NextAction::Compensate(reason, _) => {
                (Function::Compensate(reason.clone()), "/compensate")
            }
            NextAction::FinishWrapper { .. } => unreachable!("a wrapper is finished first"),
        };
        let attempt = self.attempt();
        match handler {
            UndoHandler::Plugin(target, timeout) => {
                Invocation::new(site, target, function, arguments, attempt, *timeout)
            }
            // This is the `run` of another step, so it must not share the step's idempotency key.
            UndoHandler::Supplied(
                Call {
                    target, timeout, ..
                },
                _,
            ) => {
                let mut invocation =
                    Invocation::new(site, target, Function::Run, arguments, attempt, *timeout);
                Arc::make_mut(&mut invocation).key = site.key.child(key_kind, 0).0;
                invocation
            }
        }
    }
}
