//! The commands that the driver has yet to answer.

use std::collections::{BTreeMap, BTreeSet};

use backstitch_core::Name;
use serde::{Deserialize, Serialize};

use super::slots::Lane;
use super::tasks::TaskId;
use super::zones::ZoneId;
use super::{SharedState, State};
use crate::protocol::{Command, Evaluation, Refusal, Rejection, Reply, Ticket};

#[derive(Default, Serialize, Deserialize)]
pub struct Requests {
    open: BTreeMap<Ticket, Request>,
    /// The calls that wait in the driver for an instance or a quota, and so have not begun.
    queued: BTreeSet<Ticket>,
    /// How each task's command ended, until the task takes that.
    closed: BTreeMap<TaskId, Closed>,
    issued: Ticket,
    /// How many of the open commands are calls.
    calls: usize,
}

#[derive(Serialize, Deserialize)]
struct Request {
    task: TaskId,
    awaits: Awaits,
    /// For a call that was queued, the moment when it began.
    admitted: Option<u64>,
}

/// How a command ended.
#[derive(Serialize, Deserialize)]
pub(super) enum Closed {
    /// For a call that was queued, with the moment when it began.
    Replied(Reply, Option<u64>),
    /// It may have been carried out.
    Lost,
    /// It is a call that never began.
    Withdrawn,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Awaits {
    Call(OpenCall),
    Values(usize),
    Effects,
    Listening,
    /// The names in the undo log, for a report. No task waits for this.
    UndoLog,
}

#[derive(Serialize, Deserialize)]
pub(super) struct OpenCall {
    /// The path of its step.
    pub step: Name,
    pub checksum: u16,
    pub cut_off_by: CutOffBy,
    pub lane: Lane,
    /// The zone whose stop makes it needless.
    pub zone: Option<ZoneId>,
}

/// What may cut a call off once it has begun, beside a crash.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum CutOffBy {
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

    pub fn caller(&self, ticket: Ticket) -> Option<&Name> {
        self.call(ticket).map(|call| &call.step)
    }

    fn call(&self, ticket: Ticket) -> Option<&OpenCall> {
        match &self.open.get(&ticket)?.awaits {
            Awaits::Call(call) => Some(call),
            _ => None,
        }
    }

    pub fn check_reply(&self, ticket: Ticket, reply: &Reply) -> Result<(), Rejection> {
        let fits = match (self.open.get(&ticket).map(|it| &it.awaits), reply) {
            (Some(Awaits::Call(call)), Reply::Returned(returned)) => {
                if returned.checksum.is_some_and(|it| it != call.checksum) {
                    return Err(Rejection::WrongCall(ticket));
                }
                !self.queued.contains(&ticket)
            }
            (Some(Awaits::Values(count)), Reply::Evaluated(Ok(values))) => values.len() == *count,
            (Some(Awaits::Values(_)), Reply::Evaluated(Err(_)))
            | (Some(Awaits::Effects), Reply::Fetched(..))
            | (Some(Awaits::Listening), Reply::Listening(_))
            | (Some(Awaits::UndoLog), Reply::Listed(_)) => true,
            _ => false,
        };
        let why = || format!("the run is not waiting for such a reply to command {ticket}");
        fits.then_some(()).ok_or_else(|| Refusal(why()).into())
    }

    /// Checks that `ticket` is that of an open call, which is queued or not as expected.
    pub fn check_call(&self, ticket: Ticket, is_queued: bool) -> Result<(), Refusal> {
        if self.call(ticket).is_some() && self.queued.contains(&ticket) == is_queued {
            return Ok(());
        }
        let state = if is_queued { "queued" } else { "in progress" };
        Err(Refusal(format!("command {ticket} is not a call {state}")))
    }
}

impl State {
    pub(super) fn issue(&mut self, command: Command, awaits: Awaits) {
        let (requests, task) = (&mut self.requests, self.tasks.current);
        requests.issued += 1;
        requests.calls += usize::from(matches!(awaits, Awaits::Call(_)));
        requests.open.insert(
            requests.issued,
            Request {
                task,
                awaits,
                admitted: None,
            },
        );
        self.output.commands.push((requests.issued, command));
    }

    /// Ends a command with its reply, or without one.
    pub(super) fn close_request(&mut self, ticket: Ticket, reply: Option<Reply>) {
        let Some(request) = self.requests.open.remove(&ticket) else {
            return;
        };
        let closed = match (&request.awaits, reply) {
            (Awaits::UndoLog, Some(Reply::Listed(entries))) => return self.take_listing(entries),
            (Awaits::UndoLog, _) => return,
            (_, Some(reply)) => Closed::Replied(reply, request.admitted),
            _ if self.requests.queued.remove(&ticket) => Closed::Withdrawn,
            _ => Closed::Lost,
        };
        self.requests.calls -= usize::from(matches!(request.awaits, Awaits::Call(_)));
        self.requests.closed.insert(request.task, closed);
        self.tasks.wake(request.task);
    }

    pub(super) fn lose_requests(&mut self) {
        while let Some(&ticket) = self.requests.open.keys().next() {
            self.close_request(ticket, None);
        }
    }

    fn abandon(&mut self, tickets: Vec<Ticket>) {
        for &ticket in &tickets {
            self.close_request(ticket, None);
        }
        self.output.abandoned.extend(tickets);
    }

    pub(super) fn cut_off_calls(&mut self) {
        let is_cut = |ticket: &Ticket| match self.requests.call(*ticket).map(|it| it.cut_off_by) {
            Some(CutOffBy::HaltOrCancel) => self.is_paused(),
            Some(CutOffBy::Cancel) => self.control.cancelled.is_some(),
            Some(CutOffBy::Nothing) => self.is_paused() && self.requests.queued.contains(ticket),
            None => false,
        };
        self.abandon(self.requests.open.keys().copied().filter(is_cut).collect());
    }

    pub(super) fn queue_call(&mut self, ticket: Ticket) {
        self.requests.queued.insert(ticket);
        if self.must_not_begin(ticket) {
            self.abandon(vec![ticket]);
        }
    }

    pub(super) fn admit_call(&mut self, ticket: Ticket) {
        let moment = self.moment();
        self.requests.queued.remove(&ticket);
        if let Some(request) = self.requests.open.get_mut(&ticket) {
            request.admitted = Some(moment);
        }
    }

    /// Takes back the queued calls that the run would not make now.
    pub(super) fn withdraw_calls(&mut self) {
        let queued = self.requests.queued.iter().copied();
        self.abandon(queued.filter(|it| self.must_not_begin(*it)).collect());
    }

    fn must_not_begin(&self, ticket: Ticket) -> bool {
        let Some(&OpenCall { lane, zone, .. }) = self.requests.call(ticket) else {
            return false;
        };
        let control = &self.control;
        // Steps that `--max-iterations` has counted get to make their calls.
        let is_halting = control.halting && control.iterations_left != Some(0);
        zone.is_some_and(|zone| self.zones.is_stopped(zone))
            || (lane != Lane::Hook && (control.cancelled.is_some() || control.suspended))
            || (lane == Lane::Forward && is_halting)
    }
}

impl SharedState {
    /// Waits for the command that the current task has issued.
    pub(super) fn until_closed(&self) -> impl Future<Output = Closed> {
        self.until(|state| state.requests.closed.remove(&state.tasks.current))
    }

    /// Issues a command that is not a call, as often as it takes to get its reply.
    pub async fn ask(&self, command: Command) -> Reply {
        let awaits = || match &command {
            Command::Evaluate(Evaluation::Expressions(sources), _) => Awaits::Values(sources.len()),
            Command::Evaluate(..) => Awaits::Values(1),
            Command::Fetch(_) => Awaits::Effects,
            Command::Listen(_) => Awaits::Listening,
            Command::Call(_) | Command::List(_) => unreachable!("no task asks for these"),
        };
        loop {
            if !self.is_restoring() {
                self.with(|state| state.issue(command.clone(), awaits()));
            }
            if let Closed::Replied(reply, _) = self.until_closed().await {
                return reply;
            }
        }
    }
}
