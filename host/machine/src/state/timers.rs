//! Timers. They are absolute, and fire only when a record says that the time has come.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::progress::Frame;
use super::tasks::TaskId;
use super::zones::{ROOT, Stopped, ZoneId};
use super::{SharedState, State};
use crate::protocol::{Status, StepError, Time};

/// What a timer does when it fires.
#[derive(Serialize, Deserialize)]
pub enum TimerAction {
    /// Ends a `sleep` or a backoff. The run is not halted while one is set.
    Sleep(TaskId),
    /// Ends the wait of an `interrupt`.
    Timeout(TaskId),
    /// Fails the run.
    Deadline(Box<StepError>),
}

/// The moment when it was set.
pub type TimerId = u64;

#[derive(Default, Serialize, Deserialize)]
pub struct Timers {
    by_id: BTreeMap<TimerId, Timer>,
    by_due: BTreeSet<(Time, TimerId)>,
    /// How many are [`TimerAction::Sleep`].
    sleeps: usize,
}

#[derive(Serialize, Deserialize)]
struct Timer {
    due: Time,
    length: Time,
    action: TimerAction,
}

impl Timers {
    pub fn is_set(&self, id: TimerId) -> bool {
        self.by_id.contains_key(&id)
    }

    pub fn clear(&mut self, id: TimerId) -> Option<TimerAction> {
        let Timer { due, action, .. } = self.by_id.remove(&id)?;
        self.by_due.remove(&(due, id));
        self.sleeps -= usize::from(matches!(action, TimerAction::Sleep(_)));
        Some(action)
    }

    /// After the clock was set back, caps each timer at its whole length from `now`. Nobody knows
    /// how much time has really passed, and this way none fires early.
    fn shorten(&mut self, now: Time) {
        for (id, timer) in &mut self.by_id {
            let latest = now.saturating_add(timer.length);
            if latest < timer.due {
                self.by_due.remove(&(timer.due, *id));
                self.by_due.insert((latest, *id));
                timer.due = latest;
            }
        }
    }

    pub fn has_sleeps(&self) -> bool {
        self.sleeps > 0
    }
}

impl State {
    pub fn set_timer(&mut self, after: Duration, action: TimerAction) -> TimerId {
        let length = u64::try_from(after.as_micros()).unwrap_or(u64::MAX);
        let (due, id) = (self.now.saturating_add(length), self.moment());
        self.timers.sleeps += usize::from(matches!(action, TimerAction::Sleep(_)));
        self.timers.by_due.insert((due, id));
        let timer = Timer {
            due,
            length,
            action,
        };
        self.timers.by_id.insert(id, timer);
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
            None | Some(Status::Halted) => self.timers.by_due.first().map(|(due, _)| *due),
            Some(_) => None,
        }
    }

    /// Says whether any was due.
    pub(super) fn fire_timers(&mut self) -> bool {
        let mut fired = false;
        while let Some(&(due, id)) = self.timers.by_due.first()
            && due <= self.now
        {
            fired = true;
            match self.timers.clear(id) {
                Some(TimerAction::Sleep(task) | TimerAction::Timeout(task)) => {
                    self.tasks.wake(task);
                }
                Some(TimerAction::Deadline(error)) if !self.is_rolling_back() => {
                    self.fail(ROOT, *error);
                }
                _ => {}
            }
        }
        fired
    }
}

#[derive(Serialize, Deserialize)]
struct Sleeping(TimerId);

impl Frame for Sleeping {
    const KIND: &'static str = "timer";
}

impl SharedState {
    /// Waits, holding no slot. With a zone, gives up when that stops.
    pub async fn sleep(&self, duration: Duration, zone: Option<ZoneId>) -> Result<(), Stopped> {
        let set = |state: &mut State| {
            Sleeping(state.set_timer(duration, TimerAction::Sleep(state.tasks.current)))
        };
        let progress = self.progress(|| self.with(set));
        let timer = progress.0;
        let fired = |state: &mut State| (!state.timers.is_set(timer)).then_some(());
        let Some(zone) = zone else {
            self.until(fired).await;
            return Ok(());
        };
        let outcome = self.until_stopped(zone, fired).await;
        if outcome.is_err() {
            self.with(|state| state.timers.clear(timer));
        }
        outcome
    }
}
