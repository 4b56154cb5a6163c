//! Error boundaries: parts of a run that roll back by themselves, so that the rest can go on.

use std::sync::Arc;
use std::time::Duration;

use backstitch_core::plan::{Retry, Step};
use backstitch_core::{Failure, Json};
use serde::{Deserialize, Serialize};

use super::compensation::{Compensated, Compensation};
use super::env::StepEnv;
use super::work;
use crate::protocol::{Arguments, EffectFlags, EventKind, Hazard, StepError};
use crate::retry::FailedAttempt;
use crate::state::{Catch, EventDetail, Frame, State, Stopped, ZoneId};

/// A part of a run that failed and has been rolled back.
#[derive(Clone, Serialize, Deserialize)]
pub struct Caught {
    /// The cause comes first.
    pub errors: Vec<StepError>,
    pub hazard: Hazard,
}

#[derive(Serialize, Deserialize)]
struct Isolated {
    zone: ZoneId,
    is_rolling_back: bool,
}

impl Frame for Isolated {
    const KIND: &'static str = "zone";
}

impl StepEnv {
    /// Does `work` in a zone of its own. A failure that is not caught there, or whose rollback is
    /// incomplete, stops this zone too.
    pub async fn isolate<F>(
        &self,
        catch: Catch,
        work: impl FnOnce(StepEnv) -> F,
    ) -> Result<Result<Json, Caught>, Stopped>
    where
        F: Future<Output = Result<Json, Stopped>>,
    {
        let mut progress = self.shared.progress(|| Isolated {
            zone: self.shared.with(|state| state.open_zone(self.zone, catch)),
            is_rolling_back: false,
        });
        let zone = progress.zone;
        if !progress.is_rolling_back
            && let Ok(result) = work(self.in_zone(zone)).await
        {
            self.shared.with(|state| state.close_zone(zone));
            return Ok(Ok(result));
        }
        progress.is_rolling_back = true;
        self.roll_back_and_close(zone).await.map(Err)
    }

    /// Rolls back a zone inside this one, and gives its errors. If this one stops meanwhile, it
    /// takes over both the errors and what is left to undo.
    pub async fn roll_back_and_close(&self, zone: ZoneId) -> Result<Caught, Stopped> {
        Box::pin(self.shared.roll_back(zone, Some(self.zone))).await;
        let hazard = self.shared.with(|state| state.leave_done(zone));
        let errors = self.shared.with(|state| state.close_zone(zone));
        if self.is_stopped() {
            Err(Stopped)
        } else {
            Ok(Caught { errors, hazard })
        }
    }

    /// Whether this step's body, which failed for `reason`, may be run anew. If not, it logs why.
    pub fn may_run_again(&self, hazard: Hazard, retry: &Retry, reason: &Failure) -> bool {
        let objection = hazard.forbids(retry, &reason.code, self.shared.rules());
        if let Some(why) = objection {
            self.warn(why);
        }
        objection.is_none()
    }

    /// Fails this zone with errors that were caught inside it.
    pub fn rethrow(&self, errors: impl IntoIterator<Item = StepError>) -> Stopped {
        self.shared.with(|state| {
            for error in errors {
                state.fail(self.zone, error);
            }
        });
        Stopped
    }
}

/// Runs a step that calls no plugin itself. With `retry` or `compensate` it is a boundary.
pub async fn run(env: &StepEnv, step: &Arc<Step>, arguments: &Arguments) -> Result<Json, Stopped> {
    if step.retry.is_some() || step.compensate.is_some() {
        return Box::pin(run_boundary(env, step, arguments)).await;
    }
    attempt(env, step, &arguments.args, 1)
        .await
        .inspect_err(|_| {
            env.emit(
                EventKind::RunError,
                1,
                EventDetail::Error(&env.why_stopped()),
            )
        })
}

/// Emits the start, and the end of a success.
async fn attempt(
    env: &StepEnv,
    step: &Arc<Step>,
    args: &Json,
    number: u32,
) -> Result<Json, Stopped> {
    if !env.shared.is_restoring() {
        env.emit(EventKind::RunStart, number, EventDetail::Args(args));
    }
    let result = work(env, step, args).await?;
    env.check_value("the step's result", &result)
        .map_err(|failure| env.fail(failure))?;
    env.emit(EventKind::RunComplete, number, EventDetail::Result(&result));
    Ok(result)
}

#[derive(Serialize, Deserialize)]
struct Boundary {
    /// That of the last attempt.
    number: u32,
    /// The moment when that started.
    started: u64,
    stage: Stage,
}

#[derive(Clone, Serialize, Deserialize)]
enum Stage {
    NextAttempt,
    /// With the own context that it started with.
    Attempt(Option<Json>),
    Backoff(Duration, Caught),
    /// With the reason, and the errors to report unless the step recovers.
    Compensate(Failure, Vec<StepError>),
}

impl Frame for Boundary {
    const KIND: &'static str = "boundary";
}

async fn run_boundary(
    env: &StepEnv,
    step: &Arc<Step>,
    arguments: &Arguments,
) -> Result<Json, Stopped> {
    let retry = (step.retry.clone()).unwrap_or_else(|| Retry::ON_REQUEST.into());
    let compensation = Compensation {
        env,
        uses: None,
        key: step.compensate.as_ref(),
        arguments,
        flags: EffectFlags::default(),
    };
    let mut progress = env.shared.progress(|| Boundary {
        number: 0,
        started: 0,
        stage: Stage::NextAttempt,
    });
    loop {
        let (number, started) = (progress.number, progress.started);
        progress.stage = match progress.stage.clone() {
            Stage::NextAttempt => {
                (progress.number, progress.started) = (number + 1, env.shared.with(State::moment));
                Stage::Attempt(env.own_context())
            }
            Stage::Attempt(context) => {
                // A failure that nothing here could recover from stops the run at once.
                let catch = match &step.compensate {
                    Some(compensate) if compensate.recover.is_some() => Catch::Everything,
                    _ if retry.allows_after(number) => Catch::Retryable(retry.clone()),
                    _ => Catch::Nothing,
                };
                let body = async move |inner: StepEnv| {
                    attempt(
                        &inner.for_attempt(number, context),
                        step,
                        &arguments.args,
                        number,
                    )
                    .await
                };
                match env.isolate(catch, body).await {
                    Ok(Ok(result)) => return Ok(result),
                    Ok(Err(caught)) => after_failure(env, &retry, number, caught),
                    Err(Stopped) => {
                        let reason = env.why_stopped();
                        env.emit(EventKind::RunError, number, EventDetail::Error(&reason));
                        compensation.defer(reason, number, started);
                        return Err(Stopped);
                    }
                }
            }
            Stage::Backoff(backoff, Caught { errors, hazard }) => {
                let reason = Caught::cause(&errors);
                match env.shared.sleep(backoff, Some(env.zone)).await {
                    // Asked again, since the rules may have been raised during the wait.
                    Ok(()) if env.may_run_again(hazard, &retry, &reason) => Stage::NextAttempt,
                    Ok(()) => Stage::Compensate(reason, errors),
                    Err(Stopped) => Stage::Compensate(reason, Vec::new()),
                }
            }
            Stage::Compensate(reason, errors) => {
                let compensated = compensation.now(&reason, number).await;
                if let Compensated::Replaced {
                    result: Ok(result), ..
                } = compensated
                {
                    return Ok(result);
                }
                env.rethrow(errors);
                compensation.record(compensated, started);
                return Err(Stopped);
            }
        };
    }
}

/// Emits the end of an attempt that failed and was rolled back, and says what follows it.
fn after_failure(env: &StepEnv, retry: &Retry, number: u32, caught: Caught) -> Stage {
    let reason = Caught::cause(&caught.errors);
    let failed = FailedAttempt::Failed(reason.clone());
    match failed.backoff(retry, number, &env.site.key, env.shared.rules()) {
        Some(backoff) if env.may_run_again(caught.hazard, retry, &reason) => {
            env.emit(EventKind::RunRetry, number, EventDetail::Error(&reason));
            Stage::Backoff(backoff, caught)
        }
        _ => {
            env.emit(EventKind::RunError, number, EventDetail::Error(&reason));
            Stage::Compensate(reason, caught.errors)
        }
    }
}

impl Caught {
    /// The failure that the others followed from.
    pub fn cause(errors: &[StepError]) -> Failure {
        errors
            .first()
            .map_or_else(Failure::stopped, |error| error.failure.clone())
    }
}
