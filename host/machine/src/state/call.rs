//! The one way that plugins are called.

use std::sync::Arc;

use super::requests::{Awaits, Closed, CutOffBy, OpenCall};
use super::slots::Lane;
use super::{Detail, Limiter, Site, State, Stopped, World, ZoneId};
use crate::{Command, Invocation, Outcome, Phase, Reply, Tracer};
use backstitch_core::{Failure, code};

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
pub struct Answer {
    pub outcome: Outcome,
    /// The moment when it started.
    pub started: u64,
    /// Whether it repeats a call that was cut off, and may have had its effect.
    pub follows_lost_call: bool,
}

impl World {
    /// Calls a plugin once it has a slot.
    ///
    /// This emits the start event, and leaves the end to the caller, who knows what the outcome means.
    pub async fn call(
        &self,
        site: &Site,
        role: Role<'_>,
        invocation: Arc<Invocation>,
    ) -> Result<Answer, Stopped> {
        let (zone, limiters) = match role {
            Role::Forward { zone, limiters } => (zone, limiters),
            _ => (super::ROOT, &[][..]),
        };
        let mut held = 0;
        while held < limiters.len() && limiters[held].acquire(self, zone).await.is_ok() {
            held += 1;
        }
        let mut call = Call {
            world: self,
            site,
            role,
            has_open_event: invocation.continues_wrapper(),
            invocation,
            lost: None,
        };
        let answer = if held == limiters.len() {
            call.until_answered().await
        } else {
            Err(Stopped)
        };
        self.with(|state| {
            call.finish(state);
            limiters[..held]
                .iter()
                .for_each(|limiter| limiter.release(state))
        });
        answer
    }
}

/// One attempt, which is more than one command if a call is lost or withdrawn.
struct Call<'a> {
    world: &'a World,
    site: &'a Site,
    role: Role<'a>,
    invocation: Arc<Invocation>,
    /// Whether a start event has yet to get its end. A wrapper's stays open between its calls.
    has_open_event: bool,
    /// Once a call is lost, its number among the run's unfinished steps.
    lost: Option<u64>,
}

impl Call<'_> {
    fn phase(&self) -> Option<Phase> {
        match self.role {
            Role::Forward { .. } => Some(Phase::Run),
            Role::Backward(phase) => Some(phase),
            Role::Hook => None,
        }
    }

    async fn until_answered(&mut self) -> Result<Answer, Stopped> {
        let world = self.world;
        let (cut_off_by, zone) = match self.role {
            Role::Forward { zone, .. } if self.invocation.once => (CutOffBy::Nothing, Some(zone)),
            Role::Forward { zone, .. } => (CutOffBy::HaltOrCancel, Some(zone)),
            Role::Backward(_) => (CutOffBy::HaltOrCancel, None),
            Role::Hook => (CutOffBy::Cancel, None),
        };
        loop {
            let open = OpenCall {
                lane: self.take_slot().await?,
                checksum: self.invocation.checksum(),
                cut_off_by,
                zone: zone.filter(|_| self.lost.is_none()),
            };
            let started = world.with(|state| self.start(state));
            let command = Command::Call(self.invocation.clone());
            let closed = world.request(command, Awaits::Call(open)).await;
            world.with(|state| state.slots.release());
            let follows_lost_call = self.lost.is_some();
            let answer = |outcome, started| Answer {
                outcome,
                started,
                follows_lost_call,
            };
            match closed {
                Closed::Replied(Reply::Returned(returned), admitted) => {
                    if returned.has_marks {
                        world.with(|state| state.redactor.expect_marks(&state.marks));
                    }
                    let outcome = match Tracer::of_call(&self.invocation) {
                        Some(tracer) => tracer.outcome(returned.outcome),
                        None => returned.outcome,
                    };
                    return Ok(answer(outcome, admitted.unwrap_or(started)));
                }
                Closed::Replied(..) => unreachable!("a reply of another kind is refused"),
                Closed::Lost => {
                    let message = "the call was cut off before it answered";
                    let failure = Failure::new(code::INTERRUPTED, message);
                    if cut_off_by == CutOffBy::Nothing {
                        return Ok(answer(Outcome::Unknown(failure), started));
                    }
                    self.end_event(&failure);
                    let path = &self.site.path;
                    self.lost
                        .get_or_insert_with(|| world.with(|state| state.add_unfinished(path)));
                }
                Closed::Withdrawn if self.invocation.continues_wrapper() => {}
                Closed::Withdrawn => {
                    let message = "the call was still waiting its turn, and never began";
                    self.end_event(&Failure::new(code::INTERRUPTED, message));
                }
            }
            // A call that its zone can stop must not miss that, and waits out a halt in its lane.
            if self.lost.is_some() || zone.is_none() {
                world.until_told(|state| !state.is_paused()).await;
            }
        }
    }

    /// Gives the lane that the slot came from.
    async fn take_slot(&self) -> Result<Lane, Stopped> {
        let (world, site) = (self.world, self.site);
        match self.role {
            Role::Hook => {
                world.take_slot(Lane::Hook, false, None).await?;
                return Ok(Lane::Hook);
            }
            Role::Forward { zone, .. } => {
                let taken = world.take_slot(Lane::Forward, site.exclusive, Some(zone));
                // A lost call may have had its effect, and only its answer lets that be undone.
                match taken.await {
                    Err(Stopped) if self.lost.is_some() => {}
                    taken => return taken.map(|()| Lane::Forward),
                }
            }
            Role::Backward(_) => {}
        }
        world
            .take_slot(Lane::Backward, site.exclusive, None)
            .await?;
        world.with(|state| {
            if state.take_skip(&site.path) {
                state.slots.release();
                return Err(Stopped);
            }
            Ok(Lane::Backward)
        })
    }

    /// Fills in the invocation, and gives the moment.
    fn start(&mut self, state: &mut State) -> u64 {
        let invocation = Arc::make_mut(&mut self.invocation);
        invocation.is_backward = matches!(self.role, Role::Backward(_));
        invocation.context = (self.site.context.clone()).unwrap_or_else(|| state.context.clone());
        self.start_event(state);
        state.moment()
    }

    fn start_event(&mut self, state: &mut State) {
        if let (Some(phase), false) = (self.phase(), self.has_open_event) {
            let args = Detail::Args(&self.invocation.arguments.args);
            state.emit(self.site, phase.start(), self.invocation.attempt, args);
        }
        self.has_open_event = true;
    }

    fn end_event(&mut self, failure: &Failure) {
        if let Some(phase) = self.phase() {
            let (attempt, error) = (self.invocation.attempt, Detail::Error(failure));
            self.world.emit(self.site, phase.error(), attempt, error);
        }
        self.has_open_event = false;
    }

    fn finish(&mut self, state: &mut State) {
        if let Some(number) = self.lost {
            state.remove_unfinished(number);
        }
        // The caller ends a wrapper's event, also when a person settled the step after a lost call.
        if self.invocation.continues_wrapper() && state.rules.names_all_that_is_left() {
            self.start_event(state);
        }
    }
}
