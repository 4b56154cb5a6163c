//! What one step owes a rollback, and the calls that pay it.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::doubt::Stakes;
use crate::resolve::{Resolver, Variables, capture, references_of};
use crate::setback::Setback;
use crate::state::{Detail, Role, Site, World};
use crate::{Arguments, BodyRun, EventKind, Function, Invocation, Outcome, Phase, is_default};
use backstitch_core::plan::{Call, Retry, Target};
use backstitch_core::{Failure, Json};

/// Stands in for `--max-value`, which never blocks a rollback.
const MAX_CALLBACK_VALUE: u64 = 1 << 30;

/// All that it takes to compensate or undo a step, days later and with no workflow at hand.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Debt {
    pub due: Due,
    /// What `run` got.
    pub arguments: Arguments,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub undo: Option<Way>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub compensate: Option<Way>,
    /// The `undo_retry` key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry: Option<Arc<Retry>>,
    /// The attempts made at what is due.
    pub attempts: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub stakes: Stakes,
}

/// The next thing to do about a step.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Due {
    /// It succeeded with this result, which has marks in place of any secrets.
    Undo(Json),
    /// It failed for this reason, in this attempt.
    Compensation(Failure, u32),
    /// It is a wrapper, which still waits to hear how its body went.
    Answer {
        target: Target,
        timeout: Option<Duration>,
        attempt: u32,
        bodies: Vec<BodyRun>,
        /// Whether an earlier attempt may have had its effect.
        in_doubt: bool,
    },
}

/// Who is called.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Way {
    /// The step's own function, with its timeout.
    Plugin(Target, Option<Duration>),
    /// The `run` of another step, with the variables that its arguments read.
    Supplied(Call, Json),
}

impl Way {
    pub fn supplied(call: &Call, variables: &dyn Variables) -> Self {
        let outer = references_of(call).filter(|reference| &*reference.root != "args");
        Self::Supplied(call.clone(), capture(outer, variables))
    }
}

/// How a compensation or an undo ended.
pub enum Verdict {
    /// With what a supplied call gave. Its end event is left to the caller, who may yet recover.
    Done(Json),
    Recovered(Json),
    /// `compensate` asks for `run` to be called again.
    RunAgain(Setback),
    Failed(Failure),
    /// There was nobody to call, or a person settled the step first.
    Waived,
}

impl Debt {
    pub(super) fn phase(&self) -> Phase {
        match self.due {
            Due::Undo(_) => Phase::Undo,
            Due::Compensation(..) => Phase::Compensate,
            Due::Answer { .. } => Phase::Run,
        }
    }

    pub(super) fn way(&self) -> Option<&Way> {
        if self.phase() == Phase::Undo {
            self.undo.as_ref()
        } else {
            self.compensate.as_ref()
        }
    }

    /// Visits every value that it holds.
    pub(super) fn each_value(&mut self, visit: &mut dyn FnMut(&mut Json)) {
        fn of_arguments(arguments: &mut Arguments, visit: &mut dyn FnMut(&mut Json)) {
            visit(&mut arguments.args);
            visit(&mut arguments.options);
            if let Some(sealed) = arguments.sealed.as_mut().map(Arc::make_mut) {
                visit(&mut sealed.variables);
                (sealed.args.iter_mut()).for_each(|own| of_arguments(own, visit));
            }
        }
        fn of_failure(failure: &mut Failure, visit: &mut dyn FnMut(&mut Json)) {
            let mut message = failure.message_value();
            visit(&mut message);
            visit(&mut failure.details);
            failure.tag = Failure::saying("", &message).tag;
        }
        of_arguments(&mut self.arguments, visit);
        for way in self.undo.iter_mut().chain(&mut self.compensate) {
            if let Way::Supplied(_, variables) = way {
                visit(variables);
            }
        }
        match &mut self.due {
            Due::Undo(result) => visit(result),
            Due::Compensation(failure, _) => of_failure(failure, visit),
            Due::Answer { bodies, .. } => {
                bodies.iter_mut().for_each(|body| match &mut body.outcome {
                    Ok(result) => visit(result),
                    Err(failure) => of_failure(failure, visit),
                })
            }
        }
    }

    /// The number that the call is given. A plugin's `compensate` gets that of the `run` before it.
    pub fn attempt(&self) -> u32 {
        match (&self.due, self.way()) {
            (Due::Compensation(_, attempt), Some(Way::Plugin(..))) => *attempt,
            _ => self.attempts,
        }
    }

    /// Whether it is for a step that failed, and may have had its effect.
    pub(super) fn is_in_doubt(&self) -> bool {
        self.phase() == Phase::Compensate && self.stakes.in_doubt && !self.stakes.only_reads
    }

    /// Compensates or undoes the step, with as many attempts as its `undo_retry` allows.
    pub async fn pay(&mut self, world: &World, site: &Site, position: u64) -> Verdict {
        let Some(way) = self.way().cloned() else {
            return Verdict::Waived;
        };
        world
            .while_settling(position, &site.path, self.call_back(world, site, &way))
            .await
    }

    async fn call_back(&mut self, world: &World, site: &Site, way: &Way) -> Verdict {
        let (phase, retry) = (
            self.phase(),
            self.retry
                .clone()
                .unwrap_or_else(|| Retry::for_undo().into()),
        );
        let (mut tries, mut reason) = (0, None);
        loop {
            (tries, self.attempts) = (tries + 1, self.attempts.saturating_add(1));
            let emit = |kind, detail: Detail<'_>| world.emit(site, kind, self.attempt(), detail);
            let invocation = match self.invocation(world, site, way).await {
                Ok(invocation) => invocation,
                Err(failure) => {
                    world.emit_false_start(site, phase, self.attempt(), &failure);
                    return Verdict::Failed(failure);
                }
            };
            let is_own_compensate = matches!(invocation.function, Function::Compensate(_));
            let Ok(answer) = world.call(site, Role::Backward(phase), invocation).await else {
                return Verdict::Waived;
            };
            let setback = match answer.outcome {
                Outcome::Done(result) => return Verdict::Done(result),
                Outcome::Recovered(result) if is_own_compensate => {
                    emit(EventKind::CompensateContinue, Detail::Result(&result));
                    return Verdict::Recovered(result);
                }
                other => other.into_setback("an `undo` or a `compensate`"),
            };
            let detail = setback.reason().map_or(Detail::Nothing, Detail::Error);
            if is_own_compensate && matches!(setback, Setback::Asked(..)) {
                emit(phase.retry(), detail);
                return Verdict::RunAgain(setback);
            }
            let Some(wait) = setback.wait(&retry, tries, &site.key, world.rules()) else {
                let failure = setback.failure(reason.as_ref(), self.attempt());
                emit(phase.error(), Detail::Error(&failure));
                return Verdict::Failed(failure);
            };
            emit(phase.retry(), detail);
            reason = setback.reason().cloned().or(reason);
            _ = world.sleep(wait, None).await;
        }
    }

    async fn invocation(
        &self,
        world: &World,
        site: &Site,
        way: &Way,
    ) -> Result<Arc<Invocation>, Failure> {
        let (function, callback, variable) = match &self.due {
            Due::Undo(result) => (
                Function::Undo(result.clone()),
                "/undo",
                ("result", result.clone()),
            ),
            Due::Compensation(reason, _) => (
                Function::Compensate(reason.clone()),
                "/compensate",
                ("error", reason.to_value()),
            ),
            Due::Answer { .. } => unreachable!("a wrapper is answered before it is called back"),
        };
        let (call, variables) = match way {
            Way::Plugin(target, timeout) => {
                return Ok(Invocation::new(
                    site,
                    target,
                    function,
                    self.arguments.clone(),
                    self.attempt(),
                    *timeout,
                ));
            }
            Way::Supplied(call, variables) => (
                call,
                variables.with([("args", self.arguments.args.clone()), variable]),
            ),
        };
        let limit = world.with(|state| state.max_value.max(MAX_CALLBACK_VALUE));
        let arguments = Resolver {
            world,
            variables: &variables,
            limit,
        }
        .arguments(call, Some(&self.arguments))
        .await?;
        let invocation = Invocation::new(
            site,
            &call.target,
            Function::Run,
            arguments,
            self.attempt(),
            call.timeout,
        );
        Ok(Arc::new(Invocation {
            key: site.key.child(callback, 0).0,
            ..Arc::unwrap_or_clone(invocation)
        }))
    }
}
