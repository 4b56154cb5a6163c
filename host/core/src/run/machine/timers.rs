//! Timers. They are absolute, and fire only when a record says that the time has come.

use std::collections::BTreeMap;
use std::time::Duration;

use super::tasks::TaskId;
use super::{ROOT, State, Stopped, World, ZoneId};
use crate::run::{Status, StepError, Time};

/// What a timer does when it fires.
pub enum Alarm {
    /// Ends a `sleep` or a backoff. The run is not halted while one is set.
    Sleep(TaskId),
    /// Ends the wait of an `interrupt`.
    Timeout(TaskId),
    /// Fails the run.
    Deadline(StepError),
}

/// When it fires, and the moment it was set.
pub type TimerId = (Time, u64);

#[derive(Default)]
pub struct Timers {
    alarms: BTreeMap<TimerId, Alarm>,
    sleeps: usize,
}

impl Timers {
    pub fn is_set(&self, id: TimerId) -> bool {
        self.alarms.contains_key(&id)
    }

    pub fn clear(&mut self, id: TimerId) -> Option<Alarm> {
        let alarm = self.alarms.remove(&id)?;
        self.sleeps -= usize::from(matches!(alarm, Alarm::Sleep(_)));
        Some(alarm)
    }

    pub fn keep_run_attached(&self) -> bool {
        self.sleeps > 0
    }
}

impl State {
    pub fn set_timer(&mut self, after: Duration, alarm: Alarm) -> TimerId {
        let micros = u64::try_from(after.as_micros()).unwrap_or(u64::MAX);
        let id = (self.now.saturating_add(micros), self.moment());
        self.timers.sleeps += usize::from(matches!(alarm, Alarm::Sleep(_)));
        self.timers.alarms.insert(id, alarm);
        id
    }

    pub fn wake_at(&self) -> Option<Time> {
        match self.control.resting {
            None if !self.tasks.is_idle() => Some(self.now),
            None | Some(Status::Halted) => self.timers.alarms.keys().next().map(|(time, _)| *time),
            Some(_) => None,
        }
    }

    /// Says whether any was due.
    pub(super) fn fire_timers(&mut self) -> bool {
        let mut fired = false;
        while let Some(&id) = self
            .timers
            .alarms
            .keys()
            .next()
            .filter(|(time, _)| *time <= self.now)
        {
            fired = true;
            match self.timers.clear(id) {
                Some(Alarm::Sleep(task) | Alarm::Timeout(task)) => self.tasks.wake(task),
                Some(Alarm::Deadline(error)) if !self.is_rolling_back() => {
                    _ = self.fail(ROOT, error)
                }
                _ => {}
            }
        }
        fired
    }
}

impl World {
    /// Waits, holding nothing. With a zone, gives up when that stops.
    pub async fn sleep(&self, duration: Duration, zone: Option<ZoneId>) -> Result<(), Stopped> {
        let timer = self.with(|state| state.set_timer(duration, Alarm::Sleep(state.tasks.current)));
        let fired = |state: &mut State| (!state.timers.is_set(timer)).then_some(());
        match zone {
            Some(zone) => self
                .until_stopped(zone, fired)
                .await
                .inspect_err(|_| _ = self.with(|state| state.timers.clear(timer))),
            None => {
                self.until(fired).await;
                Ok(())
            }
        }
    }
}
