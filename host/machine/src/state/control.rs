//! Which events a run accepts, and what each does to it.

use backstitch_core::{Json, Name};

use super::zones::ROOT;
use super::{Cause, State};
use crate::protocol::{Event, Record, Refusal, Rejection, Status};
use crate::rules::Rules;

impl State {
    pub fn check(&self, event: &Event) -> Result<(), Rejection> {
        match event {
            Event::Reply(ticket, reply) => {
                self.requests.check_reply(*ticket, reply)?;
                match self.has_dropped_results && reply.emitted().is_some_and(may_read_results) {
                    true => Err(Rejection::NeedsHistory),
                    false => Ok(()),
                }
            }
            other => Ok(self.check_request(other)?),
        }
    }

    fn check_request(&self, event: &Event) -> Result<(), Refusal> {
        use Status::*;
        let status = self.status();
        let refuse = |cure: &str| {
            Err(Refusal(format!(
                "the run is {}; {cure}",
                status.as_str().replace('_', " ")
            )))
        };
        match event {
            Event::Queued(ticket) => self.requests.check_call(*ticket, false),
            Event::Admitted(ticket) => self.requests.check_call(*ticket, true),
            Event::Rules(rules) if *rules <= self.rules || *rules > Rules::LATEST => {
                refuse("its rules can only be raised, and only to those that this version knows")
            }
            Event::Resume { .. } if status == Stuck => {
                refuse("`undo` tries what is outstanding again")
            }
            Event::Resume { .. } if status.is_finished() => {
                refuse("there is nothing left to resume")
            }
            Event::Payload(..) if status.is_finished() || self.is_rolling_back() => {
                refuse("it takes no more payloads")
            }
            Event::Payload(addressee, payload) => self.check_payload(addressee, payload).map(drop),
            Event::Locked if self.wanted_lock().is_none() => refuse("it is not waiting for a lock"),
            Event::Tick if status == Halted => Ok(()),
            Event::Tick | Event::Halt | Event::CutOff | Event::Suspend if !status.is_active() => {
                refuse("it is not moving")
            }
            Event::Cancel { .. } if status == Succeeded => refuse("`undo` takes back what it did"),
            Event::Cancel { .. } if status == Stuck || status.is_finished() => {
                refuse("it has already stopped")
            }
            Event::Undo { .. } if matches!(status, Failed | Undone) => {
                refuse(match self.left().steps.is_empty() {
                    true => "everything has been undone already",
                    false => "all that can be undone has been, and `show` lists what is left",
                })
            }
            Event::Undo { skip } => self.check_skip(skip),
            _ => Ok(()),
        }
    }

    /// Applies a record to the shared state. Says whether tasks may now be polled.
    pub fn accept(&mut self, Record(time, event): Record) -> Result<bool, Rejection> {
        self.check(&event)?;
        self.set_clock(time);
        self.replay_cost = self.replay_cost.saturating_add(event.size());
        match event {
            Event::Rules(rules) => {
                self.rules = rules;
                if rules.closes_finished_turns() {
                    self.interrupts.closed.compact();
                }
                return Ok(false);
            }
            Event::Crashed => {
                self.control.suspended = false;
                self.lose_requests();
                return Ok(false);
            }
            Event::Resume { max_iterations } => {
                self.control.halting = false;
                self.control.iterations_left = max_iterations;
                self.fire_timers();
                self.wake_up();
            }
            Event::Reply(ticket, reply) => {
                self.has_emitted |= reply.emitted().is_some();
                self.close_request(ticket, Some(reply));
            }
            Event::Queued(ticket) => self.queue_call(ticket),
            Event::Admitted(ticket) => self.admit_call(ticket),
            Event::Tick => {
                if self.fire_timers() {
                    self.resume_after_wait();
                }
            }
            Event::Locked => {
                if let Some(lock) = &mut self.control.lock {
                    lock.held = true;
                }
                self.wake_control_waiters();
            }
            Event::Payload(addressee, payload) => {
                self.deliver_payload(&addressee, payload)?;
                self.resume_after_wait();
            }
            Event::Halt => self.halt(),
            Event::Suspend => {
                self.control.suspended = true;
                self.withdraw_calls();
            }
            Event::CutOff => self.cut_off_calls(),
            Event::Cancel { reason } => self.cancel(reason),
            Event::Undo { skip } => self.undo(&skip),
        }
        Ok(true)
    }

    /// A rollback is never halted, since it would leave the run half undone.
    pub fn halt(&mut self) {
        self.control.halting = !self.is_rolling_back();
        self.withdraw_calls();
    }

    /// Carries on after waiting for an interrupt, but not after a halt that somebody asked for.
    fn resume_after_wait(&mut self) {
        self.control.resting = None;
        if self.control.dormant && !self.control.halting {
            self.wake_up();
        }
    }

    fn wake_up(&mut self) {
        self.control.resting = None;
        self.control.dormant = false;
        if !self.is_rolling_back() {
            self.queue_init_hooks();
        }
        self.wake_control_waiters();
    }

    fn cancel(&mut self, reason: Option<Name>) {
        let leads_to = if self.is_rolling_back() {
            Status::Stuck
        } else {
            Status::Cancelled
        };
        self.control.cancelled.get_or_insert(leads_to);
        self.control.cancel_reason = reason;
        self.control.resting = None;
        self.stop_run(Cause::Request);
        self.withdraw_calls();
    }

    fn undo(&mut self, skip: &[Name]) {
        let was_moving_back = self.control.resting.is_none()
            && self.control.cancelled.is_none()
            && self.is_rolling_back();
        self.settle_by_hand(skip, !was_moving_back);
        self.control.undo_requested |= !was_moving_back;
        self.control.cancelled = None;
        self.control.resting = None;
        self.stop_run(Cause::Request);
    }

    pub fn stop_run(&mut self, cause: Cause) {
        self.control.cause.get_or_insert(cause);
        self.stop(ROOT);
        self.wake_control_waiters();
    }

    /// Called when no task is ready and none can be admitted. The run comes to rest unless it waits
    /// for a reply, a sleep or its lock. Says whether a task may now be ready.
    pub fn rest_if_idle(&mut self) -> bool {
        if self.control.resting.is_some() {
            return false;
        }
        // Steps that were counted as started get to make their calls before the limit halts the run.
        if self.is_out_of_iterations() && self.requests.are_all_calls() {
            self.halt();
        }
        let waits_by_itself =
            !self.is_paused() && (self.timers.has_sleeps() || self.wanted_lock().is_some());
        if !self.requests.is_empty() || waits_by_itself || self.control.suspended {
            return false;
        }
        if let Some(status) = self.control.cancelled {
            return self.rest_after_cancel(status);
        } else if !std::mem::replace(&mut self.control.dormant, true) {
            self.queue_halt_hooks();
            return true;
        } else {
            self.rest(Status::Halted);
        }
        false
    }

    /// Says whether a task was woken.
    fn rest_after_cancel(&mut self, status: Status) -> bool {
        if status == Status::Stuck && self.rules.names_all_that_is_left() {
            if self.request_listing() {
                return false;
            }
            // A rollback that has left nothing is as good as finished, and is not called stuck.
            if matches!(self.unsettled(), (named, 0) if named.is_empty()) {
                self.control.cancelled = None;
                self.wake_control_waiters();
                return true;
            }
        }
        self.rest(status);
        false
    }
}

/// Whether any string in these emitted steps may be an expression that reads a step's result.
fn may_read_results(steps: &Json) -> bool {
    match steps.untagged() {
        Json::String(text) => text.contains("steps"),
        Json::List(items) => items.iter().any(may_read_results),
        Json::Map(entries) => entries.iter().any(|(_, value)| may_read_results(value)),
        _ => false,
    }
}
