//! The one way that plugins are called.

use std::sync::Arc;

use backstitch_core::{Failure, Json, code};
use serde::{Deserialize, Serialize};

use super::events::EventDetail;
use super::progress::{Frame, Tracked};
use super::requests::{Awaits, Closed, CutOffBy, OpenCall};
use super::slots::{Lane, Limiter};
use super::zones::{ROOT, Stopped, ZoneId};
use super::{SharedState, State};
use crate::protocol::{CallSite, Command, Invocation, Outcome, Phase, Reply};
use crate::tags::Tracer;

/// Why a plugin is being called.
#[derive(Clone, Copy)]
pub enum Role<'a> {
    /// To move the run on. The call is not made if the zone stops first.
    Forward {
        zone: ZoneId,
        /// Those of the composed workflows around the step, innermost first.
        limiters: &'a [Arc<Limiter>],
    },
    /// To take something back. The call is not made if a person settles the step first.
    Backward(Phase),
    /// As middleware, which gives no events.
    Hook,
}

/// How a call ended.
pub struct CallResult {
    pub outcome: Outcome,
    /// The moment when it started.
    pub started: u64,
    /// Whether it repeats a call that was cut off, and may have had its effect.
    pub follows_lost_call: bool,
}

#[derive(Serialize, Deserialize)]
struct CallProgress {
    stage: Stage,
    /// How many of the role's limiters it holds.
    held: usize,
    /// Whether a start event has yet to get its end. A wrapper's stays open between its calls.
    has_open_event: bool,
    /// Once a call is lost, its number among the run's unfinished steps.
    lost: Option<u64>,
}

#[derive(Serialize, Deserialize)]
enum Stage {
    /// It is about to queue for a slot.
    Ready,
    /// In this lane, since this moment.
    Queued(Lane, u64),
    /// Since this moment, with this context.
    Issued(u64, Json),
    /// It was lost or withdrawn, and is made again once the run is not paused.
    Paused,
}

impl Frame for CallProgress {
    const KIND: &'static str = "call";
}

impl SharedState {
    /// Calls a plugin once it has a slot.
    ///
    /// This emits the start event, and leaves the end to the caller, who knows what the outcome means.
    pub async fn call(
        &self,
        site: &CallSite,
        role: Role<'_>,
        invocation: Arc<Invocation>,
    ) -> Result<CallResult, Stopped> {
        let (zone, limiters) = match role {
            Role::Forward { zone, limiters } => (zone, limiters),
            _ => (ROOT, &[][..]),
        };
        let mut call = Call {
            progress: self.progress(|| CallProgress {
                stage: Stage::Ready,
                held: 0,
                has_open_event: invocation.continues_wrapper(),
                lost: None,
            }),
            shared: self,
            site,
            role,
            invocation,
        };
        while let Some(limiter) = limiters.get(call.progress.held)
            && limiter.acquire(self, zone).await.is_ok()
        {
            call.progress.held += 1;
        }
        let result = match call.progress.held == limiters.len() {
            true => call.until_answered().await,
            false => Err(Stopped),
        };
        self.with(|state| {
            call.finish(state);
            for limiter in &limiters[..call.progress.held] {
                limiter.release(state);
            }
        });
        result
    }
}

/// One attempt, which is more than one command if a call is lost or withdrawn.
struct Call<'a> {
    shared: &'a SharedState,
    site: &'a CallSite,
    role: Role<'a>,
    invocation: Arc<Invocation>,
    progress: Tracked<'a, CallProgress>,
}

impl Call<'_> {
    fn phase(&self) -> Option<Phase> {
        match self.role {
            Role::Forward { .. } => Some(Phase::Run),
            Role::Backward(phase) => Some(phase),
            Role::Hook => None,
        }
    }

    /// The zone whose stop makes the call needless.
    fn zone(&self) -> Option<ZoneId> {
        match self.role {
            Role::Forward { zone, .. } => Some(zone),
            _ => None,
        }
    }

    fn cut_off_by(&self) -> CutOffBy {
        match self.role {
            Role::Forward { .. } if self.invocation.once => CutOffBy::Nothing,
            Role::Forward { .. } | Role::Backward(_) => CutOffBy::HaltOrCancel,
            Role::Hook => CutOffBy::Cancel,
        }
    }

    async fn until_answered(&mut self) -> Result<CallResult, Stopped> {
        let shared = self.shared;
        loop {
            self.progress.stage = match &self.progress.stage {
                Stage::Ready => self.queue_in(match self.role {
                    Role::Forward { .. } => Lane::Forward,
                    Role::Backward(_) => Lane::Backward,
                    Role::Hook => Lane::Hook,
                }),
                &Stage::Queued(lane, arrival) => {
                    let zone = self.zone().filter(|_| lane == Lane::Forward);
                    match shared.wait_for_slot(lane, arrival, zone).await {
                        Ok(()) => shared.with(|state| self.issue(state, lane))?,
                        // A lost call may have had its effect, and only its answer lets that be undone.
                        Err(Stopped) if self.progress.lost.is_some() => {
                            self.queue_in(Lane::Backward)
                        }
                        Err(Stopped) => return Err(Stopped),
                    }
                }
                Stage::Issued(started, context) => {
                    if shared.is_restoring() {
                        Arc::make_mut(&mut self.invocation).context = context.clone();
                    }
                    let (started, closed) = (*started, shared.until_closed().await);
                    shared.with(|state| state.slots.release());
                    if let Some(result) = self.result_of(closed, started) {
                        return Ok(result);
                    }
                    // A call that its zone can stop must not miss that, so it waits in its lane instead.
                    match self.progress.lost.is_some() || self.zone().is_none() {
                        true => Stage::Paused,
                        false => Stage::Ready,
                    }
                }
                Stage::Paused => {
                    shared.until_control(|state| !state.is_paused()).await;
                    Stage::Ready
                }
            };
        }
    }

    fn queue_in(&self, lane: Lane) -> Stage {
        let exclusive = self.site.exclusive && lane != Lane::Hook;
        let arrival = (self.shared).with(|state| state.queue_for_slot(lane, exclusive));
        Stage::Queued(lane, arrival)
    }

    /// Makes the call with the slot that it has been given, unless a person has settled its step.
    fn issue(&mut self, state: &mut State, lane: Lane) -> Result<Stage, Stopped> {
        if lane == Lane::Backward && state.take_skip(&self.site.path) {
            state.slots.release();
            return Err(Stopped);
        }
        let open = OpenCall {
            lane,
            step: self.site.path.clone(),
            checksum: self.invocation.checksum(),
            cut_off_by: self.cut_off_by(),
            zone: self.zone().filter(|_| self.progress.lost.is_none()),
        };
        let context = (self.site.context.clone()).unwrap_or_else(|| state.context.clone());
        let invocation = Arc::make_mut(&mut self.invocation);
        invocation.is_backward = matches!(self.role, Role::Backward(_));
        invocation.context = context.clone();
        self.start_event(state);
        let started = state.moment();
        state.issue(Command::Call(self.invocation.clone()), Awaits::Call(open));
        Ok(Stage::Issued(started, context))
    }

    /// `None` if the call must be made again.
    fn result_of(&mut self, closed: Closed, started: u64) -> Option<CallResult> {
        let (shared, follows_lost_call) = (self.shared, self.progress.lost.is_some());
        let (outcome, started) = match closed {
            Closed::Replied(Reply::Returned(returned), admitted) => {
                if returned.has_marks {
                    shared.with(|state| state.redactor.expect_marks(&state.marks));
                }
                let outcome = match Tracer::of_call(&self.invocation) {
                    Some(tracer) => tracer.outcome(returned.outcome),
                    None => returned.outcome,
                };
                (outcome, admitted.unwrap_or(started))
            }
            Closed::Replied(..) => unreachable!("a reply of another kind is refused"),
            Closed::Lost => {
                let message = "the call was cut off before it answered";
                let failure = Failure::new(code::INTERRUPTED, message);
                if self.cut_off_by() != CutOffBy::Nothing {
                    self.end_event(&failure);
                    let add = || shared.with(|state| state.add_unfinished(&self.site.path));
                    self.progress.lost.get_or_insert_with(add);
                    return None;
                }
                (Outcome::Unknown(failure), started)
            }
            Closed::Withdrawn => {
                if !self.invocation.continues_wrapper() {
                    let message = "the call was still waiting its turn, and never began";
                    self.end_event(&Failure::new(code::INTERRUPTED, message));
                }
                return None;
            }
        };
        Some(CallResult {
            outcome,
            started,
            follows_lost_call,
        })
    }

    fn start_event(&mut self, state: &mut State) {
        if let (Some(phase), false) = (self.phase(), self.progress.has_open_event) {
            let args = EventDetail::Args(&self.invocation.arguments.args);
            state.emit(self.site, phase.start(), self.invocation.attempt, args);
        }
        self.progress.has_open_event = true;
    }

    fn end_event(&mut self, failure: &Failure) {
        if let Some(phase) = self.phase() {
            let (attempt, error) = (self.invocation.attempt, EventDetail::Error(failure));
            self.shared.emit(self.site, phase.error(), attempt, error);
        }
        self.progress.has_open_event = false;
    }

    fn finish(&mut self, state: &mut State) {
        if let Some(number) = self.progress.lost {
            state.remove_unfinished(number);
        }
        // The caller ends a wrapper's event, so one must be open. A lost call has closed it if a
        // person then settled the step.
        if self.invocation.continues_wrapper() && state.rules.names_all_that_is_left() {
            self.start_event(state);
        }
    }
}
