//! The life of a plugin step: attempts, the waits between them, and compensation.

use std::sync::Arc;
use std::time::Duration;

use super::compensation::{Compensated, Compensation};
use super::wrapper::{self, Wrapped};
use super::{Finished, Place};
use crate::plan::{Body, Compensate, Retry, Step, Undo, Uses};
use crate::run::machine::{Catch, Detail, Role, State, Stopped, ZoneId};
use crate::run::rollback::{Due, Owed};
use crate::run::setback::Setback;
use crate::run::{Arguments, EventKind, Function, Invocation, Outcome, Phase, StepError, Why};
use crate::{Failure, Json, code};

/// One plugin step on its way to a result.
pub struct Performance<'a> {
    place: &'a Place,
    uses: &'a Uses,
    arguments: Arguments,
    retry: Option<&'a Retry>,
    compensate: Option<&'a Compensate>,
    /// What a wrapper wraps.
    body: Option<&'a Arc<Body>>,

    attempt: u32,
    /// The moment when the last attempt started.
    started: u64,
    /// The last reason that it gave.
    reason: Option<Failure>,
    /// Whether any attempt may have had its effect. A later, clean failure does not settle that.
    in_doubt: bool,
    /// The zone of the bodies that the last attempt ran, until they are kept or rolled back.
    bodies: Option<ZoneId>,
    /// Whether the last attempt's bodies were left for the rollback around the step.
    bodies_remain: bool,
    /// The errors of the last body that failed.
    body_errors: Vec<StepError>,
}

enum Next {
    Attempt,
    Wait(Duration),
    /// With the failure to report. A step that was only waiting to retry has none.
    GiveUp(Option<Failure>),
    End(Result<Finished, Stopped>),
}

impl<'a> Performance<'a> {
    pub fn new(
        place: &'a Place,
        uses: &'a Uses,
        retry: Option<&'a Retry>,
        arguments: Arguments,
    ) -> Self {
        Self {
            place,
            uses,
            arguments,
            retry,
            compensate: None,
            body: None,
            attempt: 0,
            started: 0,
            reason: None,
            in_doubt: false,
            bodies: None,
            bodies_remain: false,
            body_errors: Vec::new(),
        }
    }

    pub fn of_step(place: &'a Place, step: &'a Step, uses: &'a Uses, arguments: Arguments) -> Self {
        Self {
            compensate: step.compensate.as_ref(),
            ..Self::new(place, uses, step.retry.as_deref(), arguments)
        }
    }

    pub fn wrapping(self, body: &'a Arc<Body>) -> Self {
        Self {
            body: Some(body),
            ..self
        }
    }

    pub async fn run(mut self) -> Result<Finished, Stopped> {
        let mut next = Next::Attempt;
        loop {
            next = match next {
                Next::Attempt => self.attempt().await,
                Next::Wait(wait) => Box::pin(self.wait(wait)).await,
                Next::GiveUp(failure) => Box::pin(self.give_up(failure)).await,
                Next::End(outcome) => {
                    self.bodies
                        .map(|zone| self.place.world.with(|state| state.close_zone(zone)));
                    return outcome;
                }
            };
        }
    }

    /// Runs a call that is part of a step, such as `before`, and so has no scope to add steps to.
    pub async fn run_as_part(self) -> Result<Json, Stopped> {
        let place = self.place;
        match self.run().await? {
            Finished {
                result,
                emitted: None,
            } => Ok(result),
            Finished { .. } => Err(place.fail(Failure::new(
                code::INVALID_RESULT,
                "only a `uses` or `around` step can add steps",
            ))),
        }
    }

    fn compensation(&self) -> Compensation<'_> {
        Compensation {
            place: self.place,
            uses: Some(self.uses),
            key: self.compensate,
            arguments: &self.arguments,
        }
    }

    async fn attempt(&mut self) -> Next {
        let (place, call) = (self.place, &self.uses.call);
        let invocation = Invocation::new(
            &place.site,
            &call.target,
            Function::Run,
            self.arguments.clone(),
            self.attempt + 1,
            call.timeout,
        );
        let role = Role::Forward {
            zone: place.zone,
            limiters: &place.frame.limiters,
            once: self.uses.once,
        };
        let answered = match self.body {
            None => place.world.call(&place.site, role, invocation).await,
            Some(body) => {
                let zone = *self.bodies.insert(
                    place
                        .world
                        .with(|state| state.open_zone(place.zone, Catch::Nothing)),
                );
                match Box::pin(wrapper::attempt(
                    &place.in_zone(zone),
                    body,
                    role,
                    invocation,
                    self.in_doubt,
                ))
                .await
                {
                    Ok(Wrapped::Returned {
                        outcome,
                        started,
                        body_errors,
                    }) => {
                        self.body_errors = body_errors;
                        Ok((outcome, started))
                    }
                    Ok(Wrapped::Waiting { due, started }) => {
                        place.world.owe(
                            place.zone,
                            &place.site,
                            (started, started),
                            Owed::Debt(self.compensation().debt(due)),
                        );
                        return Next::End(Err(Stopped));
                    }
                    Err(Stopped) => Err(Stopped),
                }
            }
        };
        match answered {
            Ok((outcome, started)) => {
                (self.attempt, self.started) = (self.attempt + 1, started);
                self.conclude(outcome)
            }
            Err(Stopped) if self.attempt == 0 => Next::End(Err(Stopped)),
            Err(Stopped) => Next::GiveUp(None),
        }
    }

    /// Emits the end of an attempt, and says what follows it.
    fn conclude(&mut self, mut outcome: Outcome) -> Next {
        let place = self.place;
        if let Outcome::Done(result) | Outcome::Halt(result) | Outcome::Expand(result, _) = &outcome
            && let Err(failure) = place.check_value("the step's result", result)
        {
            outcome = Outcome::Unknown(failure);
        }
        self.in_doubt |= outcome.is_in_doubt();
        let (kind, result, emitted) = match outcome {
            Outcome::Done(result) => (EventKind::RunComplete, result, None),
            Outcome::Expand(result, steps) => (EventKind::RunComplete, result, Some(steps)),
            Outcome::Halt(result) => {
                place.world.with(State::halt);
                (EventKind::RunHalt, result, None)
            }
            Outcome::Refused(failure) if self.attempt == 1 && self.body.is_none() => {
                place.emit(EventKind::RunError, self.attempt, Detail::Error(&failure));
                return Next::End(Err(place.fail(failure)));
            }
            other => {
                let next = self.after(&other.into_setback("a step"));
                match &next {
                    Next::GiveUp(Some(failure)) => {
                        place.emit(EventKind::RunError, self.attempt, Detail::Error(failure))
                    }
                    _ => place.emit(
                        EventKind::RunRetry,
                        self.attempt,
                        self.reason.as_ref().map_or(Detail::Nothing, Detail::Error),
                    ),
                }
                return next;
            }
        };
        place.emit(kind, self.attempt, Detail::Result(&result));
        self.owe_undo(&result);
        Next::End(Ok(Finished { result, emitted }))
    }

    fn after(&mut self, setback: &Setback) -> Next {
        self.reason = setback.reason().cloned().or(self.reason.take());
        match setback.wait(
            self.retry.unwrap_or(&Retry::ON_REQUEST),
            self.attempt,
            &self.place.site.key,
        ) {
            Some(wait) => Next::Wait(wait),
            None => Next::GiveUp(Some(setback.failure(self.reason.as_ref(), self.attempt))),
        }
    }

    fn owe_undo(&self, result: &Json) {
        let Place {
            world, site, zone, ..
        } = self.place;
        if !matches!(self.uses.undo, Undo::Never) {
            // A wrapper is undone after its body.
            let position = if self.body.is_some() {
                self.started
            } else {
                world.with(State::moment)
            };
            world.owe(
                *zone,
                site,
                (self.started, position),
                Owed::Debt(self.compensation().debt(Due::Undo(result.clone()))),
            );
        }
    }

    async fn roll_back_bodies(&mut self) {
        if let Some(zone) = self.bodies.take() {
            self.bodies_remain |= self.place.roll_back_and_close(zone).await.is_err();
        }
    }

    async fn wait(&mut self, wait: Duration) -> Next {
        self.roll_back_bodies().await;
        match self.place.world.sleep(wait, Some(self.place.zone)).await {
            Ok(()) => Next::Attempt,
            Err(Stopped) => Next::GiveUp(None),
        }
    }

    async fn give_up(&mut self, mut failure: Option<Failure>) -> Next {
        let reason = failure
            .clone()
            .or_else(|| self.reason.clone())
            .unwrap_or_else(Failure::stopped);
        let mut compensated = Compensated::Untouched(None);
        if self.compensation().is_possible() {
            self.roll_back_bodies().await;
            if self.bodies_remain {
                self.compensation()
                    .defer(reason.clone(), self.attempt, self.started);
                self.in_doubt = false;
            } else {
                compensated = self.compensation().now(&reason, self.attempt).await;
            }
        }
        match &compensated {
            Compensated::Recovered { result, by_plugin } => {
                if *by_plugin {
                    self.owe_undo(result);
                }
                return Next::End(Ok(result.clone().into()));
            }
            Compensated::RunAgain(setback) => match self.after(setback) {
                Next::Wait(wait) if !self.place.is_stopped() => return Next::Wait(wait),
                _ => failure = failure.map(|failure| self.reason.clone().unwrap_or(failure)),
            },
            _ => {}
        }
        let in_doubt = self.in_doubt
            && matches!(compensated, Compensated::Untouched(_))
            && !matches!(self.uses.undo, Undo::Never);
        if let Some(failure) = failure.or(in_doubt.then_some(reason)) {
            self.report(failure);
        }
        self.compensation().record(compensated, self.started);
        if in_doubt {
            self.place.world.with(|state| {
                let position = state.moment();
                state.leave_outstanding(position, &self.place.site.path, Why::InDoubt);
            });
        }
        Next::End(Err(Stopped))
    }

    /// Records the step's failure. A wrapper that passes on its body's is not the place to look.
    fn report(&mut self, failure: Failure) {
        let inner = std::mem::take(&mut self.body_errors);
        let is_passed_on = inner.first().is_some_and(|error| error.failure == failure);
        let own = (!is_passed_on).then(|| self.place.site.error(Phase::Run, failure));
        self.place.rethrow(own.into_iter().chain(inner));
    }
}
