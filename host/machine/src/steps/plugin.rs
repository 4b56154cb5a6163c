//! A plugin step: its attempts, the backoff between them, and its compensation.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::time::Duration;

use backstitch_core::plan::{Body, Compensate, Retry, Step, Undo, Uses};
use backstitch_core::{Failure, Json, code};
use serde::{Deserialize, Serialize};

use super::Finished;
use super::compensation::{Compensated, Compensation};
use super::env::StepEnv;
use super::wrapper::{self, WrapperOutcome};
use crate::doubt::Doubt;
use crate::protocol::{
    Arguments, EffectFlags, EventKind, Function, Hazard, Invocation, NextAction, Outcome, Phase,
    RollbackAction, StepError,
};
use crate::retry::FailedAttempt;
use crate::state::{CallResult, Catch, EventDetail, Frame, Role, State, Stopped, Tracked, ZoneId};

/// A plugin step as the workflow has it.
#[derive(Clone, Copy)]
pub struct PluginCall<'a> {
    pub uses: &'a Uses,
    pub retry: Option<&'a Retry>,
    pub compensate: Option<&'a Compensate>,
    /// What a wrapper wraps.
    pub body: Option<&'a Arc<Body>>,
}

/// One plugin step in progress.
struct PluginStep<'a> {
    env: &'a StepEnv,
    call: PluginCall<'a>,
    arguments: &'a Arguments,
    progress: Tracked<'a, PluginProgress>,
}

#[derive(Default, Serialize, Deserialize)]
struct PluginProgress {
    stage: Stage,
    /// How many attempts have ended.
    attempt: u32,
    /// The moment when the last of them started.
    started: u64,
    /// The last reason that one gave.
    reason: Option<Failure>,
    doubt: Doubt,

    /// A wrapper's number among the run's unfinished steps.
    unfinished: Option<u64>,
    /// The zone of the bodies that the last attempt ran, until they are kept or rolled back.
    bodies: Option<ZoneId>,
    /// Whether the last attempt's bodies were left for the rollback around the step.
    bodies_remain: bool,
    /// Why the bodies that were rolled back must not be run again.
    hazard: Hazard,
    /// The errors of the last body that failed.
    body_errors: Vec<StepError>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
enum Stage {
    #[default]
    Attempt,
    Backoff(Duration),
    /// With the failure to report. A step that was only waiting to retry has none.
    GiveUp(Option<Failure>),
}

impl Frame for PluginProgress {
    const KIND: &'static str = "plugin";
}

/// The stage that follows, or how the step ended.
type Next = ControlFlow<Result<Finished, Stopped>, Stage>;

impl<'a> PluginCall<'a> {
    pub fn of_step(step: &'a Step, uses: &'a Uses, body: Option<&'a Arc<Body>>) -> Self {
        Self {
            uses,
            retry: step.retry.as_deref(),
            compensate: step.compensate.as_ref(),
            body,
        }
    }

    /// A call that is part of a step, such as `before`.
    pub fn part(uses: &'a Uses, retry: Option<&'a Retry>) -> Self {
        Self {
            uses,
            retry,
            compensate: None,
            body: None,
        }
    }

    pub async fn run(self, env: &StepEnv, arguments: &Arguments) -> Result<Finished, Stopped> {
        let (shared, path) = (&env.shared, &env.site.path);
        let mut step = PluginStep {
            env,
            call: self,
            arguments,
            progress: shared.progress(|| PluginProgress {
                unfinished: (self.body).map(|_| shared.with(|state| state.add_unfinished(path))),
                ..PluginProgress::default()
            }),
        };
        let outcome = loop {
            let next = match step.progress.stage.clone() {
                Stage::Attempt => step.attempt().await,
                Stage::Backoff(backoff) => Box::pin(step.back_off(backoff)).await,
                Stage::GiveUp(failure) => Box::pin(step.give_up(failure)).await,
            };
            match next {
                Continue(stage) => step.progress.stage = stage,
                Break(outcome) => break outcome,
            }
        };
        if let Some(number) = step.progress.unfinished {
            shared.with(|state| {
                state.remove_unfinished(number);
                if let Some(zone) = step.progress.bodies {
                    state.close_zone(zone);
                }
            });
        }
        outcome
    }

    /// Runs a [part](Self::part), which has no scope to add steps to.
    pub async fn run_as_part(self, env: &StepEnv, arguments: &Arguments) -> Result<Json, Stopped> {
        let finished = self.run(env, arguments).await?;
        if finished.emitted.is_some() {
            let message = "only a `uses` or `around` step can add steps";
            return Err(env.fail(Failure::new(code::INVALID_RESULT, message)));
        }
        Ok(finished.result)
    }
}

impl<'a> PluginStep<'a> {
    fn compensation(&self) -> Compensation<'_> {
        Compensation {
            env: self.env,
            uses: Some(self.call.uses),
            key: self.call.compensate,
            arguments: self.arguments,
            flags: self.flags(),
        }
    }

    fn has_undo(&self) -> bool {
        !matches!(self.call.uses.undo, Undo::Never)
    }

    fn flags(&self) -> EffectFlags {
        EffectFlags {
            once: self.call.uses.once,
            only_reads: !self.has_undo() && self.call.uses.only_reads(&self.arguments.args),
            in_doubt: self.progress.doubt.is_open(self.env.shared.rules()),
            has_reported_doubt: self.progress.doubt.is_reported,
        }
    }

    async fn attempt(&mut self) -> Next {
        let (env, call) = (self.env, &self.call.uses.call);
        let mut invocation = Invocation::new(
            &env.site,
            &call.target,
            Function::Run,
            self.arguments.clone(),
            self.progress.attempt + 1,
            call.timeout,
        );
        Arc::make_mut(&mut invocation).once = self.call.uses.once;
        let role = Role::Forward {
            zone: env.zone,
            limiters: &env.workflow.limiters,
        };
        let Some(body) = self.call.body else {
            return match env.shared.call(&env.site, role, invocation).await {
                Ok(answer) => self.conclude(answer, None),
                Err(Stopped) => self.stop(),
            };
        };
        let open = |state: &mut State| state.open_zone(env.zone, Catch::Nothing);
        let zone = (self.progress.bodies).get_or_insert_with(|| env.shared.with(open));
        let inside = env.in_zone(*zone);
        let in_doubt = self.flags().in_doubt;
        match Box::pin(wrapper::attempt(&inside, body, role, invocation, in_doubt)).await {
            Ok(WrapperOutcome::Returned {
                answer,
                body_failure,
                body_errors,
            }) => {
                self.progress.body_errors = body_errors;
                self.conclude(answer, body_failure.as_ref())
            }
            Ok(WrapperOutcome::Waiting { next, started }) => {
                let entry = RollbackAction::Step(self.compensation().entry_for_rollback(next));
                (env.shared).add_effect(env.zone, &env.site, (started, started), entry);
                Break(Err(Stopped))
            }
            Err(Stopped) => self.stop(),
        }
    }

    /// What follows when the zone stops before an attempt is made.
    fn stop(&self) -> Next {
        match self.progress.attempt {
            0 => Break(Err(Stopped)),
            _ => Continue(Stage::GiveUp(None)),
        }
    }

    /// Emits the end of an attempt, and says what follows it. `body_failure` is that of a wrapper's
    /// last body.
    fn conclude(&mut self, mut answer: CallResult, body_failure: Option<&Failure>) -> Next {
        let env = self.env;
        (self.progress.attempt, self.progress.started) =
            (self.progress.attempt + 1, answer.started);
        if let Outcome::Done(result) | Outcome::Halt(result) | Outcome::Expand(result, _) =
            &answer.outcome
            && let Err(failure) = env.check_value("the step's result", result)
        {
            answer.outcome = Outcome::Unknown(failure);
        }
        self.progress.doubt.add(&answer, body_failure);
        let (kind, result, emitted) = match answer.outcome {
            Outcome::Done(result) => (EventKind::RunComplete, result, None),
            Outcome::Expand(result, steps) => (EventKind::RunComplete, result, Some(steps)),
            Outcome::Halt(result) => {
                env.shared.with(State::halt);
                (EventKind::RunHalt, result, None)
            }
            Outcome::Refused(failure)
                if self.progress.attempt == 1
                    && self.call.body.is_none()
                    && !self.flags().in_doubt =>
            {
                env.emit(
                    EventKind::RunError,
                    self.progress.attempt,
                    EventDetail::Error(&failure),
                );
                return Break(Err(env.fail(failure)));
            }
            other => {
                let next = self.after(&other.into_failed_attempt("a step"));
                match &next {
                    Stage::GiveUp(Some(failure)) => env.emit(
                        EventKind::RunError,
                        self.progress.attempt,
                        EventDetail::Error(failure),
                    ),
                    _ => env.emit(
                        EventKind::RunRetry,
                        self.progress.attempt,
                        self.progress
                            .reason
                            .as_ref()
                            .map_or(EventDetail::Nothing, EventDetail::Error),
                    ),
                }
                return Continue(next);
            }
        };
        env.emit(kind, self.progress.attempt, EventDetail::Result(&result));
        self.succeed(Finished { result, emitted })
    }

    fn retry(&self) -> &'a Retry {
        static ON_REQUEST: Retry = Retry::ON_REQUEST;
        self.call.retry.unwrap_or(&ON_REQUEST)
    }

    /// What the step would fail with if it had no more attempts.
    fn last_failure(&self) -> Failure {
        FailedAttempt::RetryRequested(None, None)
            .failure(self.progress.reason.as_ref(), self.progress.attempt)
    }

    fn after(&mut self, failed: &FailedAttempt) -> Stage {
        self.progress.reason = failed.reason().cloned().or(self.progress.reason.take());
        let (key, rules) = (&self.env.site.key, self.env.shared.rules());
        match failed.backoff(self.retry(), self.progress.attempt, key, rules) {
            Some(backoff) if self.may_enter_again() => Stage::Backoff(backoff),
            _ => Stage::GiveUp(Some(self.last_failure())),
        }
    }

    /// Whether the step, and any body that it wraps, may have another attempt. If not, it logs why.
    fn may_enter_again(&self) -> bool {
        let (env, failure) = (self.env, self.last_failure());
        if self.call.uses.once
            && env.shared.rules().enters_once_steps_once()
            && !self.retry().names(&failure.code)
        {
            env.warn(&format!(
                "the step is `once`, so it is not tried again unless `retry.on` names `{}`",
                failure.code
            ));
            return false;
        }
        let open = |zone| env.shared.with(|state| state.zones.done_in(zone).hazard);
        let hazard = self
            .progress
            .hazard
            .max(self.progress.bodies.map(open).unwrap_or_default());
        env.may_run_again(hazard, self.retry(), &failure)
    }

    /// Puts the step's undo in the undo log, or records that it has none.
    fn succeed(&self, finished: Finished) -> Next {
        let StepEnv {
            shared, site, zone, ..
        } = self.env;
        if self.has_undo() {
            // A wrapper is undone after its body.
            let position = match self.call.body {
                Some(_) => self.progress.started,
                None => shared.with(State::moment),
            };
            let entry = self
                .compensation()
                .entry(NextAction::Undo(finished.result.clone()));
            shared.add_effect(
                *zone,
                site,
                (self.progress.started, position),
                RollbackAction::Step(entry),
            );
        } else {
            let flags = self.flags();
            shared.with(|state| flags.keep_done(state, *zone, &site.path));
        }
        Break(Ok(finished))
    }

    async fn roll_back_bodies(&mut self) {
        if let Some(zone) = self.progress.bodies {
            match self.env.roll_back_and_close(zone).await {
                Ok(caught) => self.progress.hazard = self.progress.hazard.max(caught.hazard),
                Err(Stopped) => self.progress.bodies_remain = true,
            }
            self.progress.bodies = None;
        }
    }

    async fn back_off(&mut self, backoff: Duration) -> Next {
        self.roll_back_bodies().await;
        Continue(
            match self.env.shared.sleep(backoff, Some(self.env.zone)).await {
                // That rollback may have left a step in doubt, or the rules have been raised since.
                Ok(()) if !self.may_enter_again() => Stage::GiveUp(Some(self.last_failure())),
                Ok(()) => Stage::Attempt,
                Err(Stopped) => Stage::GiveUp(None),
            },
        )
    }

    async fn compensate(&mut self, reason: &Failure) -> Compensated {
        if !self.compensation().is_possible() {
            return Compensated::Untouched;
        }
        self.roll_back_bodies().await;
        if !self.progress.bodies_remain {
            return self.compensation().now(reason, self.progress.attempt).await;
        }
        let is_deferred = (self.compensation()).defer(
            reason.clone(),
            self.progress.attempt,
            self.progress.started,
        );
        match is_deferred || !self.env.shared.rules().keeps_every_doubt() {
            true => Compensated::Done,
            false => Compensated::Untouched,
        }
    }

    async fn give_up(&mut self, mut failure: Option<Failure>) -> Next {
        let reason = failure
            .clone()
            .or_else(|| self.progress.reason.clone())
            .unwrap_or_else(Failure::stopped);
        let compensated = self.compensate(&reason).await;
        let keeps_every_doubt = self.env.shared.rules().keeps_every_doubt();
        let is_untouched = match &compensated {
            Compensated::Recovered(result) => return self.succeed(result.clone().into()),
            Compensated::Replaced { result, is_clean } => {
                if keeps_every_doubt && !is_clean {
                    self.leave_to_rollback(&reason);
                }
                if let Ok(result) = result {
                    return Break(Ok(result.clone().into()));
                }
                !keeps_every_doubt
            }
            Compensated::RunAgain(_, failed) => {
                self.progress.doubt.add_unfinished_compensation();
                match self.after(failed) {
                    next @ Stage::Backoff(_) if !self.env.is_stopped() => return Continue(next),
                    _ => {
                        failure =
                            failure.map(|failure| self.progress.reason.clone().unwrap_or(failure))
                    }
                }
                false
            }
            Compensated::Untouched => true,
            Compensated::Done | Compensated::Failed(..) => false,
        };
        let (StepEnv { shared, site, .. }, flags) = (self.env, self.flags());
        let in_doubt =
            is_untouched && flags.in_doubt && !shared.with(|state| state.is_skipped(&site.path));
        if let Some(failure) = failure.or((in_doubt && self.has_undo()).then_some(reason)) {
            self.report(failure);
        }
        self.compensation()
            .record(compensated, self.progress.started);
        shared.with(|state| match (in_doubt, self.has_undo()) {
            (true, true) => {
                let position = state.moment();
                state.leave_in_doubt(position, &site.path);
            }
            (true, false) => flags.keep_in_doubt(state, self.env.zone, &site.path),
            (false, _) => {}
        });
        Break(Err(Stopped))
    }

    /// `recover` alone cleans nothing up, so any later rollback must know of the step.
    fn leave_to_rollback(&self, reason: &Failure) {
        let StepEnv {
            shared, site, zone, ..
        } = self.env;
        let next = NextAction::Compensate(reason.clone(), self.progress.attempt);
        let entry = self.compensation().entry_for_rollback(next);
        if entry.compensate.is_some() || (entry.flags.in_doubt && self.has_undo()) {
            let span = (self.progress.started, shared.with(State::moment));
            shared.add_effect(*zone, site, span, RollbackAction::Step(entry));
        } else if entry.flags.in_doubt {
            shared.with(|state| entry.flags.keep_in_doubt(state, *zone, &site.path));
        }
    }

    /// Records the step's failure. If a wrapper only passes on its body's, just that is reported.
    fn report(&mut self, failure: Failure) {
        let inner = std::mem::take(&mut self.progress.body_errors);
        let is_passed_on = inner.first().is_some_and(|error| error.failure == failure);
        let own = (!is_passed_on).then(|| self.env.site.error(Phase::Run, failure));
        self.env.rethrow(own.into_iter().chain(inner));
    }
}
