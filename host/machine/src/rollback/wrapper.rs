//! Tells a wrapper that was waiting for its body that the run is rolling back.

use std::sync::Arc;

use backstitch_core::{Failure, code};
use serde::{Deserialize, Serialize};

use crate::doubt::Doubt;
use crate::protocol::{
    BodyRun, CallSite, EventKind, Function, Invocation, NextAction, Outcome, Phase, UndoEntry,
};
use crate::state::{EventDetail, Frame, Role, SharedState, Stopped};

/// How often a wrapper is told that the run is rolling back before it is given up on.
const MAX_REFUSALS: usize = 100;

/// The runs of its body that the wrapper is told of, with those refused in this rollback.
#[derive(Serialize, Deserialize)]
struct Refusing(Vec<BodyRun>);

impl Frame for Refusing {
    const KIND: &'static str = "refuse";
}

impl UndoEntry {
    /// If this is a waiting wrapper's entry, lets the wrapper finish, now that its body is rolled
    /// back. Its outcome decides the next action. Gives `Stopped` if a person settled it first.
    pub(super) async fn finish_wrapper(
        &mut self,
        shared: &SharedState,
        site: &CallSite,
        position: u64,
    ) -> Result<(), Stopped> {
        let &NextAction::FinishWrapper {
            ref target,
            timeout,
            attempt,
            ref bodies,
            in_doubt,
        } = &self.next
        else {
            return Ok(());
        };
        let emit = |kind, detail: EventDetail<'_>| shared.emit(site, kind, attempt, detail);
        let mut told = shared.progress(|| {
            emit(EventKind::RunStart, EventDetail::Args(&self.arguments.args));
            Refusing(bodies.clone())
        });
        let result = loop {
            let function = Function::Wrap(told.0.clone().into());
            let arguments = self.arguments.clone();
            let mut invocation =
                Invocation::new(site, target, function, arguments, attempt, timeout);
            Arc::make_mut(&mut invocation).once = self.flags.once;
            let call = shared.call(site, Role::Backward(Phase::Run), invocation);
            let Ok(mut result) = shared.while_settling(position, &site.path, call).await else {
                emit(EventKind::RunError, EventDetail::Error(&Failure::stopped()));
                return Err(Stopped);
            };
            match result.outcome {
                Outcome::RunBody(args) if told.0.len() < bodies.len() + MAX_REFUSALS => {
                    told.0.push(BodyRun::refused(args));
                }
                Outcome::RunBody(_) => {
                    let message = "the wrapper keeps running its body in a rollback";
                    result.outcome = Outcome::Unknown(Failure::new(code::INVALID_RESULT, message));
                    break result;
                }
                _ => break result,
            }
        };
        let mut doubt = Doubt::stored(in_doubt, self.flags.has_reported_doubt);
        doubt.add(&result, BodyRun::last_failure(&told.0));
        self.flags.in_doubt = doubt.is_open(shared.rules());
        self.flags.has_reported_doubt = doubt.is_reported;
        self.next = match result.outcome {
            Outcome::Done(result) | Outcome::Halt(result) | Outcome::Expand(result, _) => {
                emit(EventKind::RunComplete, EventDetail::Result(&result));
                NextAction::Undo(result)
            }
            other => {
                let failure = other
                    .into_failed_attempt("a wrapper")
                    .failure(None, attempt);
                emit(EventKind::RunError, EventDetail::Error(&failure));
                NextAction::Compensate(failure, attempt)
            }
        };
        Ok(())
    }
}
