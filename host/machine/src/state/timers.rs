//! Timers. They are absolute, and fire only when a record says that the time has come.

use std::collections::BTreeMap;
use std::time::Duration;

use super::tasks::TaskId;
use super::{Numbered, ROOT, State, Stopped, World, ZoneId};
use crate::{Status, StepError, Time};

/// What a timer does when it fires.
pub enum Alarm {
    /// Ends a `sleep` or a backoff. The run is not halted while one is set.
    Sleep(TaskId),
    /// Ends the wait of an `interrupt`.
    Timeout(TaskId),
    /// Fails the run.
    Deadline(StepError),
}

/// The moment when it was set.
pub type TimerId = u64;

#[derive(Default)]
pub struct Timers {
    /// By when each fires.
    alarms: BTreeMap<(Time, TimerId), Alarm>,
    times: Numbered<TimerId, Times>,
    sleeps: usize,
}

struct Times {
    due: Time,
    length: Time,
}

impl Timers {
    pub fn is_set(&self, id: TimerId) -> bool {
        self.times.contains_key(&id)
    }

    pub fn clear(&mut self, id: TimerId) -> Option<Alarm> {
        let alarm = self.alarms.remove(&(self.times.remove(&id)?.due, id))?;
        self.sleeps -= usize::from(matches!(alarm, Alarm::Sleep(_)));
        Some(alarm)
    }

    /// Has no timer run for longer than its whole length from `now`. Nobody knows how much time has
    /// really passed, and this way none fires early.
    fn shorten(&mut self, now: Time) {
        for (id, times) in &mut self.times {
            let latest = now.saturating_add(times.length);
            if latest < times.due
                && let Some(alarm) = self.alarms.remove(&(times.due, *id))
            {
                times.due = latest;
                self.alarms.insert((latest, *id), alarm);
            }
        }
    }

    pub fn keep_run_attached(&self) -> bool {
        self.sleeps > 0
    }
}

impl State {
    pub fn set_timer(&mut self, after: Duration, alarm: Alarm) -> TimerId {
        let length = u64::try_from(after.as_micros()).unwrap_or(u64::MAX);
        let (due, id) = (self.now.saturating_add(length), self.moment());
        self.timers.sleeps += usize::from(matches!(alarm, Alarm::Sleep(_)));
        self.timers.alarms.insert((due, id), alarm);
        self.timers.times.insert(id, Times { due, length });
        id
    }

    pub(super) fn set_clock(&mut self, time: Time) {
        if time >= self.now {
            self.now = time;
        } else if self.rules.follows_the_clock_back() {
            self.now = time;
            self.timers.shorten(time);
        }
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
        while let Some(&(_, id)) = self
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
