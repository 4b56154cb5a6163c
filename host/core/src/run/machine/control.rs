//! Which events a run accepts, and what each does to it.

use super::zones::ROOT;
use super::{Cause, State};
use crate::Name;
use crate::run::{Change, Event, Record, Refusal, Status, Why};

impl State {
    pub fn check(&self, event: &Event) -> Result<(), Refusal> {
        use Status::*;
        let status = self.status();
        let refuse = |cure: &str| {
            Err(Refusal(format!(
                "the run is {}; {cure}",
                status.as_str().replace('_', " ")
            )))
        };
        match event {
            Event::Reply(ticket, reply) => self.requests.check(*ticket, reply),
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
                refuse("everything has been undone already")
            }
            Event::Undo { skip } => self.check_skip(skip),
            _ => Ok(()),
        }
    }

    /// A mistyped path must not pass, or the step that a person settled would be undone as well.
    fn check_skip(&self, skip: &[Name]) -> Result<(), Refusal> {
        const PATHS_SHOWN: usize = 10;
        let Some(unknown) = skip
            .iter()
            .find(|path| !self.unsettled().any(|item| item.step == **path))
        else {
            return Ok(());
        };
        let paths: Vec<_> = self
            .unsettled()
            .take(PATHS_SHOWN)
            .map(|item| format!("`{}`", item.step))
            .collect();
        Err(Refusal(match paths.is_empty() {
            true => format!("`{unknown}` cannot be skipped, because no step is outstanding"),
            false => format!(
                "`{unknown}` is not outstanding; these are: {}",
                paths.join(", ")
            ),
        }))
    }

    /// Takes in a record. Says whether tasks may now be polled.
    pub fn accept(&mut self, Record(time, event): Record) -> Result<bool, Refusal> {
        self.check(&event)?;
        // A clock that steps back must not reorder events.
        self.now = self.now.max(time);
        match event {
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
            Event::Reply(ticket, reply) => self.deliver_reply(ticket, reply),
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
            Event::Suspend => self.control.suspended = true,
            Event::CutOff => self.cut_off_calls(),
            Event::Cancel { reason } => self.cancel(reason),
            Event::Undo { skip } => self.undo(&skip),
        }
        Ok(true)
    }

    /// A failure beats a halt, so a rollback does not hear of one.
    pub fn halt(&mut self) {
        self.control.halting = !self.is_rolling_back();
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
    }

    fn undo(&mut self, skip: &[Name]) {
        let was_moving_back = self.control.resting.is_none()
            && self.control.cancelled.is_none()
            && self.is_rolling_back();
        self.skipped.extend(
            self.settling
                .values()
                .filter(|path| skip.contains(path))
                .cloned(),
        );
        // What leaves this list and stays in the undo log is tried again.
        self.outstanding.retain(|position, item| {
            let settled = skip.contains(&item.step);
            if settled {
                self.output.changes.push(Change::Settle(*position));
                self.waived.insert(*position);
            }
            !settled && (item.why == Why::InDoubt || was_moving_back)
        });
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
            self.rest(status);
        } else if !std::mem::replace(&mut self.control.dormant, true) {
            self.call_for_halt_hooks();
            return true;
        } else {
            self.rest(Status::Halted);
        }
        false
    }
}
