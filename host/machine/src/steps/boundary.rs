//! Error boundaries: parts of a run that roll back by themselves, so that the rest can go on.

use std::sync::Arc;

use super::compensation::{Compensated, Compensation};
use super::{Place, work};
use crate::doubt::Stakes;
use crate::setback::Setback;
use crate::state::{Catch, Detail, State, Stopped, ZoneId};
use crate::{Arguments, EventKind, Hazard, StepError};
use backstitch_core::plan::{Retry, Step};
use backstitch_core::{Failure, Json};

/// A part of a run that failed and has been rolled back.
pub struct Caught {
    /// The cause comes first.
    pub errors: Vec<StepError>,
    pub hazard: Hazard,
}

impl Place {
    /// Does `work` in a zone of its own. A failure that is not caught there, or whose rollback is
    /// incomplete, stops this place too.
    pub async fn isolate<F>(
        &self,
        catch: Catch,
        work: impl FnOnce(Place) -> F,
    ) -> Result<Result<Json, Caught>, Stopped>
    where
        F: Future<Output = Result<Json, Stopped>>,
    {
        let zone = self.world.with(|state| state.open_zone(self.zone, catch));
        match work(self.in_zone(zone)).await {
            Ok(result) => {
                self.world.with(|state| state.close_zone(zone));
                Ok(Ok(result))
            }
            Err(Stopped) => self.roll_back_and_close(zone).await.map(Err),
        }
    }

    /// Rolls back a zone inside this place, and gives its errors. If this place stops meanwhile,
    /// both the errors and what is left to undo are its own.
    pub async fn roll_back_and_close(&self, zone: ZoneId) -> Result<Caught, Stopped> {
        Box::pin(self.world.roll_back(zone, Some(self.zone))).await;
        let hazard = self.world.with(|state| state.leave_done(zone));
        let errors = self.world.with(|state| state.close_zone(zone));
        if self.is_stopped() {
            Err(Stopped)
        } else {
            Ok(Caught { errors, hazard })
        }
    }

    /// Whether this step's body, which failed for `reason`, may be run anew. If not, it logs why.
    pub fn may_run_again(&self, hazard: Hazard, retry: &Retry, reason: &Failure) -> bool {
        let objection = hazard.forbids(retry, &reason.code, self.world.rules());
        objection.inspect(|why| self.warn(why)).is_none()
    }

    /// Lets errors that were caught go on.
    pub fn rethrow(&self, errors: impl IntoIterator<Item = StepError>) -> Stopped {
        self.world.with(|state| {
            errors
                .into_iter()
                .for_each(|error| _ = state.fail(self.zone, error))
        });
        Stopped
    }
}

/// Runs a step that calls no plugin itself. With `retry` or `compensate` it is a boundary.
pub async fn run(place: &Place, step: &Arc<Step>, arguments: Arguments) -> Result<Json, Stopped> {
    if step.retry.is_some() || step.compensate.is_some() {
        return Box::pin(guard(place, step, arguments)).await;
    }
    attempt(place, step, &arguments.args, 1)
        .await
        .inspect_err(|_| place.emit(EventKind::RunError, 1, Detail::Error(&place.why_stopped())))
}

/// Emits the start, and the end of a success.
async fn attempt(
    place: &Place,
    step: &Arc<Step>,
    args: &Json,
    number: u32,
) -> Result<Json, Stopped> {
    place.emit(EventKind::RunStart, number, Detail::Args(args));
    let result = work(place, step, args).await?;
    place
        .check_value("the step's result", &result)
        .map_err(|failure| place.fail(failure))?;
    place.emit(EventKind::RunComplete, number, Detail::Result(&result));
    Ok(result)
}

async fn guard(place: &Place, step: &Arc<Step>, arguments: Arguments) -> Result<Json, Stopped> {
    let retry = step
        .retry
        .clone()
        .unwrap_or_else(|| Retry::ON_REQUEST.into());
    let compensation = Compensation {
        place,
        uses: None,
        key: step.compensate.as_ref(),
        arguments: &arguments,
        stakes: Stakes::default(),
    };
    let mut number = 0;
    let (errors, reason, started) = loop {
        number += 1;
        // A failure that is bound to get out stops the run at once.
        let catch = match &step.compensate {
            Some(compensate) if compensate.recover.is_some() => Catch::Everything,
            _ if retry.allows_after(number) => Catch::Retryable(retry.clone()),
            _ => Catch::Nothing,
        };
        let started = place.world.with(State::moment);
        let args = &arguments.args;
        let Caught { errors, hazard } = match place
            .isolate(catch, async move |inner| {
                attempt(&inner.for_attempt(number), step, args, number).await
            })
            .await
        {
            Ok(Ok(result)) => return Ok(result),
            Ok(Err(caught)) => caught,
            Err(Stopped) => {
                let reason = place.why_stopped();
                place.emit(EventKind::RunError, number, Detail::Error(&reason));
                compensation.defer(reason, number, started);
                return Err(Stopped);
            }
        };
        let reason = Caught::cause(&errors);
        let (setback, rules) = (Setback::Failed(reason.clone()), place.world.rules());
        let wait = setback.wait(&retry, number, &place.site.key, rules);
        let may_run_again = || place.may_run_again(hazard, &retry, &reason);
        let Some(wait) = wait.filter(|_| may_run_again()) else {
            place.emit(EventKind::RunError, number, Detail::Error(&reason));
            break (errors, reason, started);
        };
        place.emit(EventKind::RunRetry, number, Detail::Error(&reason));
        if place.world.sleep(wait, Some(place.zone)).await.is_err() {
            break (Vec::new(), reason, started);
        }
        // The rules may have been raised during the wait.
        if !may_run_again() {
            break (errors, reason, started);
        }
    };
    match compensation.now(&reason, number).await {
        Compensated::Replaced {
            result: Ok(result), ..
        } => Ok(result),
        compensated => {
            place.rethrow(errors);
            compensation.record(compensated, started);
            Err(Stopped)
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
