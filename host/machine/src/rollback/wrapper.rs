//! Tells a wrapper that was waiting for its body that the run is rolling back.

use std::sync::Arc;

use super::{Debt, Due};
use crate::doubt::Doubt;
use crate::state::{Detail, Role, Site, Stopped, World};
use crate::{BodyRun, EventKind, Function, Invocation, Outcome, Phase};
use backstitch_core::{Failure, code};

/// How often a wrapper is told that the run is rolling back before it is given up on.
const MAX_REFUSALS: usize = 100;

impl Debt {
    /// Lets a wrapper finish, now that its body is rolled back, and makes due what follows from its
    /// outcome. Gives `Stopped` if a person settled the step first.
    pub(super) async fn answer_wrapper(
        &mut self,
        world: &World,
        site: &Site,
        position: u64,
    ) -> Result<(), Stopped> {
        let Due::Answer {
            target,
            timeout,
            attempt,
            mut bodies,
            in_doubt,
        } = self.due.clone()
        else {
            return Ok(());
        };
        let emit = |kind, detail: Detail<'_>| world.emit(site, kind, attempt, detail);
        let last = bodies.len() + MAX_REFUSALS;
        emit(EventKind::RunStart, Detail::Args(&self.arguments.args));
        let answer = loop {
            let function = Function::Wrap(bodies.clone().into());
            let arguments = self.arguments.clone();
            let mut invocation =
                Invocation::new(site, &target, function, arguments, attempt, timeout);
            Arc::make_mut(&mut invocation).once = self.stakes.once;
            let call = world.call(site, Role::Backward(Phase::Run), invocation);
            let answer = world.while_settling(position, &site.path, call).await;
            let mut answer = answer
                .inspect_err(|_| emit(EventKind::RunError, Detail::Error(&Failure::stopped())))?;
            match answer.outcome {
                Outcome::RunBody(args) if bodies.len() < last => {
                    bodies.push(BodyRun::refused(args))
                }
                Outcome::RunBody(_) => {
                    let message = "the wrapper keeps running its body in a rollback";
                    answer.outcome = Outcome::Unknown(Failure::new(code::INVALID_RESULT, message));
                    break answer;
                }
                _ => break answer,
            }
        };
        let mut doubt = Doubt::stored(in_doubt, self.stakes.has_reported_doubt);
        doubt.add(&answer, BodyRun::last_failure(&bodies));
        self.stakes.in_doubt = doubt.is_open(world.rules());
        self.stakes.has_reported_doubt = doubt.is_reported;
        self.due = match answer.outcome {
            Outcome::Done(result) | Outcome::Halt(result) | Outcome::Expand(result, _) => {
                emit(EventKind::RunComplete, Detail::Result(&result));
                Due::Undo(result)
            }
            other => {
                let failure = other.into_setback("a wrapper").failure(None, attempt);
                emit(EventKind::RunError, Detail::Error(&failure));
                Due::Compensation(failure, attempt)
            }
        };
        Ok(())
    }
}
