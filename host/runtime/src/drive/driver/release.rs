//! When a driver gives its run up, and how it waits for the run's lock meanwhile.

use backstitch_machine::{Event, Time};
use backstitch_store::Release;

use super::Driver;
use crate::ports::HostState;
use crate::store::retry_transient;
use crate::{Error, Status};

impl Driver {
    /// How to release the run with the next write, if this driver has no more to do.
    pub(super) fn release(&mut self) -> Option<Release> {
        self.update_lock_waiter();
        let is_active = self.head.machine().status().is_active();
        if self.is_moving && (is_active || self.head.machine().has_requests()) {
            return self.park().map(|due| Release { due: Some(due) });
        }
        let due = match is_active {
            true => Some(0),
            false => self.head.machine().wake_at(),
        };
        Some(Release {
            due: due.map(|due| self.residency().not_before(self.context.id(), due)),
        })
    }

    /// The time until which to park a run that has not come to rest, if the host wants it parked.
    fn park(&mut self) -> Option<Time> {
        let is_busy = self.head.machine().has_requests();
        match self.residency().state() {
            HostState::Leaving => return Some(0),
            HostState::Draining if !is_busy => return Some(0),
            _ => {}
        }
        // The parent of a run that is rolling back may be waiting for it, and would wake it at once.
        // A `once` wrapper would lose its instance, and fail.
        if is_busy
            || self.head.machine().is_winding_down()
            || self.head.machine().status() == Status::RollingBack
            || self.context.wrappers.has_once()
        {
            return None;
        }
        let next_timer = self.head.machine().wake_at();
        match &mut self.lock_waiter {
            Some(waiter) => waiter.park(self.context.try_claim().map(|it| it.run), next_timer),
            None => next_timer.filter(|due| {
                let to_replay = self.head.records() - self.head.segment_start();
                self.residency().parks_until(*due, to_replay)
            }),
        }
    }

    fn update_lock_waiter(&mut self) {
        match self.head.machine().wanted_lock() {
            None => self.lock_waiter = None,
            Some(lock) if self.lock_waiter.is_none() => {
                let poller = self.mailbox.drivers().lock_poller();
                self.lock_waiter = Some(self.residency().lock_waiter(lock, poller));
            }
            Some(_) => {}
        }
    }

    /// Returns whether the run was waiting for its lock and now has it.
    pub(super) async fn try_lock(&mut self) -> Result<bool, Error> {
        let Some(lock) = self.head.machine().wanted_lock() else {
            return Ok(false);
        };
        let (store, claim) = (&self.context.env.store, self.context.claim());
        let is_taken = retry_transient(|| store.take_lock(claim, &lock)).await?;
        Ok(is_taken && self.apply(Event::Locked).is_ok())
    }
}
