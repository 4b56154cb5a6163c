//! Which events a run accepts, and what each does to it.

use super::zones::ROOT;
use super::{Cause, State};
use crate::{Event, Record, Refusal, Rejection, Rules, Status};
use backstitch_core::Name;

impl State {
    pub fn check(&self, event: &Event) -> Result<(), Rejection> {
        match event {
            Event::Reply(ticket, reply) => self.requests.check_reply(*ticket, reply),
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
            Event::Payload(addressee, payload) => self
                .interrupts
                .check(&self.plan, addressee, payload)
                .map(drop),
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

    /// Takes in a record. Says whether tasks may now be polled.
    pub fn accept(&mut self, Record(time, event): Record) -> Result<bool, Rejection> {
        self.check(&event)?;
        self.set_clock(time);
        match event {
            Event::Rules(rules) => {
                self.rules = rules;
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
                self.awaken();
            }
            Event::Reply(ticket, reply) => self.close_request(ticket, Some(reply)),
            Event::Queued(ticket) => self.queue_call(ticket),
            Event::Admitted(ticket) => self.admit_call(ticket),
            Event::Tick => {
                if self.fire_timers() {
                    self.stir();
                }
            }
            Event::Locked => {
                self.control
                    .lock
                    .iter_mut()
                    .for_each(|lock| lock.held = true);
                self.tell_watchers();
            }
            Event::Payload(addressee, payload) => {
                self.deliver_payload(&addressee, payload)?;
                self.stir();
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

    /// A failure beats a halt, so a rollback does not hear of one.
    pub fn halt(&mut self) {
        self.control.halting = !self.is_rolling_back();
        self.withdraw_calls();
    }

    /// Carries on after waiting for an interrupt, but not after a halt that somebody asked for.
    fn stir(&mut self) {
        self.control.resting = None;
        if self.control.dormant && !self.control.halting {
            self.awaken();
        }
    }

    fn awaken(&mut self) {
        self.control.resting = None;
        self.control.dormant = false;
        if !self.is_rolling_back() {
            self.call_for_init_hooks();
        }
        self.tell_watchers();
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
        self.tell_watchers();
    }

    /// Called when no task is ready and nothing more can be let in. Says whether that changed.
    pub fn come_to_rest(&mut self) -> bool {
        if self.control.resting.is_some() {
            return false;
        }
        // Steps that were counted as started get to make their calls before the limit halts the run.
        if self.is_out_of_iterations() && self.requests.are_all_calls() {
            self.halt();
        }
        let waits_by_itself =
            !self.is_paused() && (self.timers.keep_run_attached() || self.wanted_lock().is_some());
        if !self.requests.is_empty() || waits_by_itself || self.control.suspended {
            return false;
        }
        if let Some(status) = self.control.cancelled {
            return self.rest_after_cancel(status);
        } else if !std::mem::replace(&mut self.control.dormant, true) {
            self.call_for_halt_hooks();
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
                self.tell_watchers();
                return true;
            }
        }
        self.rest(status);
        false
    }
}
