//! Commands that a task waits on, and the one way that plugins are called.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::slots::Lane;
use super::tasks::TaskId;
use super::{Detail, Limiter, Numbered, Site, State, Stopped, World, ZoneId};
use crate::run::{Command, Invocation, Outcome, Phase, Refusal, Reply, Ticket};
use crate::{Failure, code};

/// The commands that the driver has yet to answer.
#[derive(Default)]
pub struct Requests {
    open: BTreeMap<Ticket, Request>,
    /// `None` for a command that was lost.
    replies: Numbered<TaskId, Option<Reply>>,
    issued: Ticket,
    calls: usize,
}

struct Request {
    task: TaskId,
    awaits: Awaits,
}

#[derive(Clone, Copy, PartialEq)]
enum Awaits {
    Call(Patience),
    Values(usize),
    Effects,
    Listening,
}

/// What may cut a call off, beside a crash.
#[derive(Clone, Copy, PartialEq)]
enum Patience {
    HaltOrCancel,
    Cancel,
    Nothing,
}

impl Requests {
    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub fn are_all_calls(&self) -> bool {
        self.calls == self.open.len()
    }

    pub fn check(&self, ticket: Ticket, reply: &Reply) -> Result<(), Refusal> {
        let fits = self
            .open
            .get(&ticket)
            .is_some_and(|request| match (request.awaits, reply) {
                (Awaits::Values(count), Reply::Evaluated(Ok(values))) => values.len() == count,
                (Awaits::Values(_), Reply::Evaluated(Err(_)))
                | (Awaits::Call(_), Reply::Returned(..))
                | (Awaits::Effects, Reply::Fetched(..))
                | (Awaits::Listening, Reply::Listening(_)) => true,
                _ => false,
            });
        if fits {
            Ok(())
        } else {
            Err(Refusal(format!(
                "the run is not waiting for such a reply to command {ticket}"
            )))
        }
    }
}

impl State {
    fn close_request(&mut self, ticket: Ticket, reply: Option<Reply>) {
        let Some(request) = self.requests.open.remove(&ticket) else {
            return;
        };
        self.requests.calls -= usize::from(matches!(request.awaits, Awaits::Call(_)));
        self.requests.replies.insert(request.task, reply);
        self.tasks.wake(request.task);
    }

    pub(super) fn deliver_reply(&mut self, ticket: Ticket, reply: Reply) {
        self.close_request(ticket, Some(reply));
    }

    pub(super) fn lose_requests(&mut self) {
        while let Some(&ticket) = self.requests.open.keys().next() {
            self.close_request(ticket, None);
        }
    }

    pub(super) fn cut_off_calls(&mut self) {
        let is_cut = |request: &Request| match request.awaits {
            Awaits::Call(Patience::HaltOrCancel) => self.is_paused(),
            Awaits::Call(Patience::Cancel) => self.control.cancelled.is_some(),
            _ => false,
        };
        let cut: Vec<_> = self
            .requests
            .open
            .iter()
            .filter(|(_, request)| is_cut(request))
            .map(|(ticket, _)| *ticket)
            .collect();
        cut.iter()
            .for_each(|ticket| self.close_request(*ticket, None));
        self.output.abandoned.extend(cut);
    }
}

/// Why a plugin is being called.
#[derive(Clone, Copy)]
pub enum Role<'a> {
    /// To move the run on. The call is not made if the zone stops first.
    Forward {
        zone: ZoneId,
        /// Those of the composed workflows around the step, innermost first.
        limiters: &'a [Arc<Limiter>],
        once: bool,
    },
    /// To take something back. The call is not made if a person settles the step first.
    Backward(Phase),
    /// As middleware, which gives no events.
    Hook,
}

impl World {
    /// Issues a command and waits. `None` means that it was lost.
    fn issue(&self, command: Command, awaits: Awaits) -> impl Future<Output = Option<Reply>> {
        self.with(|state| {
            let requests = &mut state.requests;
            requests.issued += 1;
            requests.calls += usize::from(matches!(awaits, Awaits::Call(_)));
            requests.open.insert(
                requests.issued,
                Request {
                    task: state.tasks.current,
                    awaits,
                },
            );
            state.output.commands.push((requests.issued, command));
        });
        self.until(|state| state.requests.replies.remove(&state.tasks.current))
    }

    /// Issues a command that is not a call, as often as it takes to get its reply.
    pub async fn ask(&self, command: Command) -> Reply {
        use crate::run::Evaluation::Expressions;
        let awaits = match &command {
            Command::Evaluate(Expressions(sources), _) => Awaits::Values(sources.len()),
            Command::Evaluate(..) => Awaits::Values(1),
            Command::Fetch(_) => Awaits::Effects,
            Command::Listen(_) => Awaits::Listening,
            Command::Call(_) => Awaits::Call(Patience::Nothing),
        };
        loop {
            if let Some(reply) = self.issue(command.clone(), awaits).await {
                return reply;
            }
        }
    }

    /// Calls a plugin once it has a slot. Gives the outcome and the moment when the call started.
    ///
    /// This emits the start event, and leaves the end to the caller, who knows what the outcome means.
    pub async fn call(
        &self,
        site: &Site,
        role: Role<'_>,
        invocation: Arc<Invocation>,
    ) -> Result<(Outcome, u64), Stopped> {
        let Role::Forward { zone, limiters, .. } = role else {
            return self.call_until_answered(site, role, invocation).await;
        };
        let mut held = 0;
        while held < limiters.len() && limiters[held].acquire(self, zone).await.is_ok() {
            held += 1;
        }
        let outcome = if held == limiters.len() {
            self.call_until_answered(site, role, invocation).await
        } else {
            Err(Stopped)
        };
        self.with(|state| {
            limiters[..held]
                .iter()
                .for_each(|limiter| limiter.release(state))
        });
        outcome
    }

    async fn call_until_answered(
        &self,
        site: &Site,
        role: Role<'_>,
        mut invocation: Arc<Invocation>,
    ) -> Result<(Outcome, u64), Stopped> {
        let (phase, patience) = match role {
            Role::Forward { once: true, .. } => (Some(Phase::Run), Patience::Nothing),
            Role::Forward { .. } => (Some(Phase::Run), Patience::HaltOrCancel),
            Role::Backward(phase) => (Some(phase), Patience::HaltOrCancel),
            Role::Hook => (None, Patience::Cancel),
        };
        let mut is_repeat = false;
        loop {
            self.take_slot_as(site, role, is_repeat).await?;
            let started = self.with(|state| {
                let invocation = Arc::make_mut(&mut invocation);
                invocation.is_backward = matches!(role, Role::Backward(_));
                invocation.context = site
                    .context
                    .clone()
                    .unwrap_or_else(|| state.context.clone());
                if let Some(phase) = phase.filter(|_| is_repeat || !invocation.continues_wrapper())
                {
                    state.emit(
                        site,
                        phase.start(),
                        invocation.attempt,
                        Detail::Args(&invocation.arguments.args),
                    );
                }
                state.moment()
            });
            let reply = self
                .issue(Command::Call(invocation.clone()), Awaits::Call(patience))
                .await;
            self.with(|state| state.slots.release());
            if let Some(Reply::Returned(outcome, _)) = reply {
                return Ok((outcome, started));
            }

            let failure =
                Failure::new(code::INTERRUPTED, "the call was cut off before it answered");
            if patience == Patience::Nothing {
                return Ok((Outcome::Unknown(failure), started));
            }
            if let Some(phase) = phase {
                self.emit(
                    site,
                    phase.error(),
                    invocation.attempt,
                    Detail::Error(&failure),
                );
            }
            self.until_told(|state| !state.is_paused()).await;
            is_repeat = true;
        }
    }

    async fn take_slot_as(
        &self,
        site: &Site,
        role: Role<'_>,
        is_repeat: bool,
    ) -> Result<(), Stopped> {
        match role {
            Role::Hook => self.take_slot(Lane::Hook, false, None).await,
            Role::Forward { zone, .. } => match self
                .take_slot(Lane::Forward, site.exclusive, Some(zone))
                .await
            {
                // The lost call may have had its effect, and only its answer lets that be undone.
                Err(Stopped) if is_repeat => {
                    self.take_slot(Lane::Backward, site.exclusive, None).await
                }
                taken => taken,
            },
            Role::Backward(_) => {
                self.take_slot(Lane::Backward, site.exclusive, None).await?;
                self.with(|state| {
                    if state.skipped.remove(&site.path) {
                        state.slots.release();
                        return Err(Stopped);
                    }
                    Ok(())
                })
            }
        }
    }
}
