//! The life of a plugin step: attempts, the waits between them, and compensation.

use std::sync::Arc;
use std::time::Duration;

use super::compensation::{Compensated, Compensation};
use super::wrapper::{self, Wrapped};
use super::{Finished, Place};
use crate::doubt::{Doubt, Stakes};
use crate::rollback::{Due, Owed};
use crate::setback::Setback;
use crate::state::{Answer, Catch, Detail, Role, State, Stopped, ZoneId};
use crate::{Arguments, EventKind, Function, Hazard, Invocation, Outcome, Phase, StepError};
use backstitch_core::plan::{Body, Compensate, Retry, Step, Undo, Uses};
use backstitch_core::{Failure, Json, code};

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
    doubt: Doubt,
    /// The zone of the bodies that the last attempt ran, until they are kept or rolled back.
    bodies: Option<ZoneId>,
    /// Whether the last attempt's bodies were left for the rollback around the step.
    bodies_remain: bool,
    /// Why the bodies that were rolled back must not be run again.
    hazard: Hazard,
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
            doubt: Doubt::default(),
            bodies: None,
            bodies_remain: false,
            hazard: Hazard::None,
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
        let (world, path) = (&self.place.world, &self.place.site.path);
        let unfinished = (self.body).map(|_| world.with(|state| state.add_unfinished(path)));
        let mut next = Next::Attempt;
        loop {
            next = match next {
                Next::Attempt => self.attempt().await,
                Next::Wait(wait) => Box::pin(self.wait(wait)).await,
                Next::GiveUp(failure) => Box::pin(self.give_up(failure)).await,
                Next::End(outcome) => {
                    if let Some(number) = unfinished {
                        world.with(|state| {
                            state.remove_unfinished(number);
                            self.bodies.map(|zone| state.close_zone(zone));
                        });
                    }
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
                ..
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
            stakes: self.stakes(),
        }
    }

    fn has_undo(&self) -> bool {
        !matches!(self.uses.undo, Undo::Never)
    }

    fn stakes(&self) -> Stakes {
        Stakes {
            once: self.uses.once,
            only_reads: !self.has_undo() && self.uses.only_reads(&self.arguments.args),
            in_doubt: self.doubt.is_open(self.place.world.rules()),
            has_reported_doubt: self.doubt.is_reported,
        }
    }

    async fn attempt(&mut self) -> Next {
        let (place, call) = (self.place, &self.uses.call);
        let mut invocation = Invocation::new(
            &place.site,
            &call.target,
            Function::Run,
            self.arguments.clone(),
            self.attempt + 1,
            call.timeout,
        );
        Arc::make_mut(&mut invocation).once = self.uses.once;
        let role = Role::Forward {
            zone: place.zone,
            limiters: &place.frame.limiters,
        };
        let Some(body) = self.body else {
            return match place.world.call(&place.site, role, invocation).await {
                Ok(answer) => self.conclude(answer, None),
                Err(Stopped) => self.stop(),
            };
        };
        let open = |state: &mut State| state.open_zone(place.zone, Catch::Nothing);
        let inside = place.in_zone(*self.bodies.insert(place.world.with(open)));
        let in_doubt = self.stakes().in_doubt;
        match Box::pin(wrapper::attempt(&inside, body, role, invocation, in_doubt)).await {
            Ok(Wrapped::Returned {
                answer,
                heard,
                body_errors,
            }) => {
                self.body_errors = body_errors;
                self.conclude(answer, heard.as_ref())
            }
            Ok(Wrapped::Waiting { due, started }) => {
                let debt = Owed::Debt(self.compensation().debt_for_rollback(due));
                (place.world).owe(place.zone, &place.site, (started, started), debt);
                Next::End(Err(Stopped))
            }
            Err(Stopped) => self.stop(),
        }
    }

    /// What follows when the zone stops before an attempt is made.
    fn stop(&self) -> Next {
        match self.attempt {
            0 => Next::End(Err(Stopped)),
            _ => Next::GiveUp(None),
        }
    }

    /// Emits the end of an attempt, and says what follows it. `heard` is a wrapper's failed body.
    fn conclude(&mut self, mut answer: Answer, heard: Option<&Failure>) -> Next {
        let place = self.place;
        (self.attempt, self.started) = (self.attempt + 1, answer.started);
        if let Outcome::Done(result) | Outcome::Halt(result) | Outcome::Expand(result, _) =
            &answer.outcome
            && let Err(failure) = place.check_value("the step's result", result)
        {
            answer.outcome = Outcome::Unknown(failure);
        }
        self.doubt.add(&answer, heard);
        let (kind, result, emitted) = match answer.outcome {
            Outcome::Done(result) => (EventKind::RunComplete, result, None),
            Outcome::Expand(result, steps) => (EventKind::RunComplete, result, Some(steps)),
            Outcome::Halt(result) => {
                place.world.with(State::halt);
                (EventKind::RunHalt, result, None)
            }
            Outcome::Refused(failure)
                if self.attempt == 1 && self.body.is_none() && !self.stakes().in_doubt =>
            {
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
        self.succeed(Finished { result, emitted })
    }

    fn retry(&self) -> &'a Retry {
        static ON_REQUEST: Retry = Retry::ON_REQUEST;
        self.retry.unwrap_or(&ON_REQUEST)
    }

    /// What the step would fail with if it had no more attempts.
    fn last_failure(&self) -> Failure {
        Setback::Asked(None, None).failure(self.reason.as_ref(), self.attempt)
    }

    fn after(&mut self, setback: &Setback) -> Next {
        self.reason = setback.reason().cloned().or(self.reason.take());
        let (key, rules) = (&self.place.site.key, self.place.world.rules());
        match setback.wait(self.retry(), self.attempt, key, rules) {
            Some(wait) if self.may_enter_again() => Next::Wait(wait),
            _ => Next::GiveUp(Some(self.last_failure())),
        }
    }

    /// Whether the step, and any body that it wraps, may have another attempt. If not, it logs why.
    fn may_enter_again(&self) -> bool {
        let (place, failure) = (self.place, self.last_failure());
        if self.uses.once
            && place.world.rules().enters_once_steps_once()
            && !self.retry().names(&failure.code)
        {
            place.warn(&format!(
                "the step is `once`, so it is not tried again unless `retry.on` names `{}`",
                failure.code
            ));
            return false;
        }
        let open = |zone| place.world.with(|state| state.zones.done_in(zone).hazard);
        let hazard = self.hazard.max(self.bodies.map(open).unwrap_or_default());
        place.may_run_again(hazard, self.retry(), &failure)
    }

    /// Puts the step's undo in the undo log, or records that it has none.
    fn succeed(&self, finished: Finished) -> Next {
        let Place {
            world, site, zone, ..
        } = self.place;
        if self.has_undo() {
            // A wrapper is undone after its body.
            let position = match self.body {
                Some(_) => self.started,
                None => world.with(State::moment),
            };
            let debt = self.compensation().debt(Due::Undo(finished.result.clone()));
            world.owe(*zone, site, (self.started, position), Owed::Debt(debt));
        } else {
            let stakes = self.stakes();
            world.with(|state| stakes.keep_done(state, *zone, &site.path));
        }
        Next::End(Ok(finished))
    }

    async fn roll_back_bodies(&mut self) {
        if let Some(zone) = self.bodies.take() {
            match self.place.roll_back_and_close(zone).await {
                Ok(caught) => self.hazard = self.hazard.max(caught.hazard),
                Err(Stopped) => self.bodies_remain = true,
            }
        }
    }

    async fn wait(&mut self, wait: Duration) -> Next {
        self.roll_back_bodies().await;
        match self.place.world.sleep(wait, Some(self.place.zone)).await {
            // That rollback may have left a step in doubt, or the rules have been raised since.
            Ok(()) if !self.may_enter_again() => Next::GiveUp(Some(self.last_failure())),
            Ok(()) => Next::Attempt,
            Err(Stopped) => Next::GiveUp(None),
        }
    }

    async fn compensate(&mut self, reason: &Failure) -> Compensated {
        if !self.compensation().is_possible() {
            return Compensated::Untouched;
        }
        self.roll_back_bodies().await;
        if !self.bodies_remain {
            return self.compensation().now(reason, self.attempt).await;
        }
        let is_deferred = (self.compensation()).defer(reason.clone(), self.attempt, self.started);
        match is_deferred || !self.place.world.rules().keeps_every_doubt() {
            true => Compensated::Done,
            false => Compensated::Untouched,
        }
    }

    async fn give_up(&mut self, mut failure: Option<Failure>) -> Next {
        let reason = failure
            .clone()
            .or_else(|| self.reason.clone())
            .unwrap_or_else(Failure::stopped);
        let compensated = self.compensate(&reason).await;
        let keeps_every_doubt = self.place.world.rules().keeps_every_doubt();
        let is_untouched = match &compensated {
            Compensated::Recovered(result) => return self.succeed(result.clone().into()),
            Compensated::Replaced { result, is_clean } => {
                if keeps_every_doubt && !is_clean {
                    self.leave_to_rollback(&reason);
                }
                if let Ok(result) = result {
                    return Next::End(Ok(result.clone().into()));
                }
                !keeps_every_doubt
            }
            Compensated::RunAgain(_, setback) => {
                self.doubt.add_unfinished_compensation();
                match self.after(setback) {
                    Next::Wait(wait) if !self.place.is_stopped() => return Next::Wait(wait),
                    _ => failure = failure.map(|failure| self.reason.clone().unwrap_or(failure)),
                }
                false
            }
            Compensated::Untouched => true,
            Compensated::Done | Compensated::Failed(..) => false,
        };
        let (Place { world, site, .. }, stakes) = (self.place, self.stakes());
        let in_doubt =
            is_untouched && stakes.in_doubt && !world.with(|state| state.is_skipped(&site.path));
        if let Some(failure) = failure.or((in_doubt && self.has_undo()).then_some(reason)) {
            self.report(failure);
        }
        self.compensation().record(compensated, self.started);
        world.with(|state| match (in_doubt, self.has_undo()) {
            (true, true) => {
                let position = state.moment();
                state.leave_in_doubt(position, &site.path);
            }
            (true, false) => stakes.keep_in_doubt(state, self.place.zone, &site.path),
            (false, _) => {}
        });
        Next::End(Err(Stopped))
    }

    /// `recover` alone cleans nothing up, so any later rollback must know of the step.
    fn leave_to_rollback(&self, reason: &Failure) {
        let Place {
            world, site, zone, ..
        } = self.place;
        let due = Due::Compensation(reason.clone(), self.attempt);
        let debt = self.compensation().debt_for_rollback(due);
        if debt.compensate.is_some() || (debt.stakes.in_doubt && self.has_undo()) {
            let span = (self.started, world.with(State::moment));
            world.owe(*zone, site, span, Owed::Debt(debt));
        } else if debt.stakes.in_doubt {
            world.with(|state| debt.stakes.keep_in_doubt(state, *zone, &site.path));
        }
    }

    /// Records the step's failure. A wrapper that passes on its body's is not the place to look.
    fn report(&mut self, failure: Failure) {
        let inner = std::mem::take(&mut self.body_errors);
        let is_passed_on = inner.first().is_some_and(|error| error.failure == failure);
        let own = (!is_passed_on).then(|| self.place.site.error(Phase::Run, failure));
        self.place.rethrow(own.into_iter().chain(inner));
    }
}
