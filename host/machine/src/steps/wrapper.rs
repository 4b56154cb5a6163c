//! One attempt of an `around` step: calls to the wrapper, with a run of the body between each two.
//!
//! No call is in progress while the body runs, so a wrapper holds no slot and survives a crash.

use std::sync::Arc;

use super::Place;
use super::body::run_body;
use super::boundary::Caught;
use crate::rollback::Due;
use crate::state::{Answer, Catch, Detail, Role, Stopped};
use crate::{BodyRun, EventKind, Function, Hazard, Invocation, Outcome, StepError};
use backstitch_core::plan::{Body, Retry};
use backstitch_core::{Failure, code};

/// Every outcome is kept, in case the wrapper must be called again from its beginning.
const MAX_BODY_RUNS: usize = 10_000;

pub enum Wrapped {
    Returned {
        /// That of its last call, with the start of its first.
        answer: Answer,
        /// The failure that it last heard, if its last body failed.
        heard: Option<Failure>,
        /// Those of the last body, if it failed.
        body_errors: Vec<StepError>,
    },
    /// The run stopped while the wrapper waited. It is told once its body has been rolled back.
    Waiting { due: Due, started: u64 },
}

/// Gives `Stopped` if the wrapper was never called. `in_doubt` tells of its earlier attempts.
pub async fn attempt(
    place: &Place,
    body: &Arc<Body>,
    role: Role<'_>,
    invocation: Arc<Invocation>,
    in_doubt: bool,
) -> Result<Wrapped, Stopped> {
    let call = |bodies: &Arc<Vec<BodyRun>>| {
        place.world.call(
            &place.site,
            role,
            Arc::new(Invocation {
                function: Function::Wrap(bodies.clone()),
                ..Invocation::clone(&invocation)
            }),
        )
    };
    let turns = place.for_attempt(invocation.attempt);
    let (mut bodies, mut body_errors, mut size) = (Arc::default(), Vec::new(), 0);
    let mut answer = call(&bodies).await?;
    let started = answer.started;
    // After a failed body that must not be run again, each `run-body` is refused.
    let (mut failed_with, mut refusal) = (None::<Hazard>, None);
    loop {
        let Outcome::RunBody(args) = answer.outcome else {
            return Ok(Wrapped::Returned {
                answer: Answer { started, ..answer },
                heard: BodyRun::last_failure(&bodies).cloned(),
                body_errors,
            });
        };
        let turn = turns
            .of_turn(bodies.len() as u64)
            .bind("args", args.clone());
        if bodies.len() >= MAX_BODY_RUNS || size + args.size() > place.frame.max_value {
            let message = format!(
                "a wrapper may run its body {MAX_BODY_RUNS} times, with --max-value bytes of arguments and results in all"
            );
            answer.outcome = Outcome::Unknown(Failure::new(code::SIZE_LIMIT, message));
            continue;
        }
        if let Some(hazard) = failed_with.take()
            && let Some(cause) = BodyRun::last_failure(&bodies)
            && let Some(why) = hazard.forbids(&Retry::ON_REQUEST, &cause.code, place.world.rules())
        {
            refusal = Some(Failure {
                message: format!("{why}: {}", cause.message).into(),
                ..cause.clone()
            });
        }
        let ran = match &refusal {
            Some(refusal) => Err(refusal.clone()),
            None => {
                body_errors.clear();
                let run = turn.isolate(Catch::Everything, |inner| run_body(inner, body));
                match run.await {
                    Ok(Ok(result)) => Ok(result),
                    Ok(Err(Caught { errors, hazard })) => {
                        (body_errors, failed_with) = (errors, Some(hazard));
                        Err(Caught::cause(&body_errors))
                    }
                    Err(Stopped) => {
                        Arc::make_mut(&mut bodies).push(BodyRun::refused(args));
                        break;
                    }
                }
            }
        };
        size += args.size()
            + ran
                .as_ref()
                .map_or_else(|failure| failure.to_value().size(), |result| result.size());
        Arc::make_mut(&mut bodies).push(BodyRun { args, outcome: ran });
        match call(&bodies).await {
            Ok(next) => answer = next,
            Err(Stopped) => {
                // It has not heard of this success, and by the time that it does, that will be undone.
                if let Some(last) = Arc::make_mut(&mut bodies)
                    .last_mut()
                    .filter(|last| last.outcome.is_ok())
                {
                    *last = BodyRun::refused(last.args.clone());
                }
                break;
            }
        }
    }
    place.emit(
        EventKind::RunError,
        invocation.attempt,
        Detail::Error(&Failure::stopped()),
    );
    let Invocation {
        target,
        timeout,
        attempt,
        ..
    } = Arc::unwrap_or_clone(invocation);
    Ok(Wrapped::Waiting {
        due: Due::Answer {
            target,
            timeout,
            attempt,
            bodies: Arc::unwrap_or_clone(bodies),
            in_doubt,
        },
        started,
    })
}
