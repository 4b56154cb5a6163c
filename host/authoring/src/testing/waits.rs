//! Ends a run's waits: it answers interrupts with prepared payloads, and skips ahead to timers.

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use backstitch_core::Json;
use backstitch_machine::{Addressee, Event, Machine, Rejection, Time};
use backstitch_runtime::ports::{Clock, SystemClock, WaitHandler};

use super::locked;
use super::paths::matches;

/// Answers each interrupt whose path matches a pattern, once.
pub struct Payloads {
    by_pattern: Vec<(String, Json)>,
    /// The paths at which the run has waited.
    reached: Mutex<HashSet<String>>,
    rejections: Mutex<Vec<String>>,
}

impl Payloads {
    pub fn new(by_pattern: Vec<(String, Json)>) -> Self {
        Self {
            by_pattern,
            reached: Mutex::default(),
            rejections: Mutex::default(),
        }
    }

    fn take(&self, path: &str) -> Option<Json> {
        let is_first_time = locked(&self.reached).insert(path.into());
        if !is_first_time {
            return None;
        }
        let mut payloads = self.by_pattern.iter();
        let (_, payload) = payloads.find(|(pattern, _)| matches(pattern, path))?;
        Some(payload.clone())
    }

    pub fn has_reached(&self, pattern: &str) -> bool {
        let reached = locked(&self.reached);
        reached.iter().any(|path| matches(pattern, path))
    }

    /// Why each payload that the run did not take was rejected.
    pub fn rejections(&self) -> Vec<String> {
        locked(&self.rejections).clone()
    }
}

impl WaitHandler for Payloads {
    fn next_event(&self, machine: &Machine) -> Option<Event> {
        machine.report().waiting.into_iter().find_map(|wait| {
            let payload = self.take(&wait.step)?;
            Some(Event::Payload(Addressee::Step(wait.step), payload))
        })
    }

    fn rejected(&self, rejection: Rejection) {
        locked(&self.rejections).push(rejection.to_string());
    }
}

/// A test's clock and wait handler. It gives payloads first, and then jumps to the next timer.
pub struct FastForward {
    pub payloads: Payloads,
    /// The clock stands at this time until the system's clock passes it.
    skipped_to: AtomicU64,
    /// How much more time may be skipped while the run is halted.
    halted_budget: Mutex<Duration>,
}

impl FastForward {
    pub fn new(payloads: Payloads, halted_budget: Duration) -> Self {
        Self {
            payloads,
            skipped_to: AtomicU64::new(0),
            halted_budget: halted_budget.into(),
        }
    }
}

impl Clock for FastForward {
    fn now(&self) -> Time {
        SystemClock
            .now()
            .max(self.skipped_to.load(Ordering::Relaxed))
    }
}

impl WaitHandler for FastForward {
    fn next_event(&self, machine: &Machine) -> Option<Event> {
        if let Some(payload) = self.payloads.next_event(machine) {
            return Some(payload);
        }
        let due = machine.wake_at()?;
        if !machine.status().is_active() {
            let wait = Duration::from_micros(due.saturating_sub(self.now()));
            let mut budget = locked(&self.halted_budget);
            *budget = budget.checked_sub(wait)?;
        }
        self.skipped_to.fetch_max(due, Ordering::Relaxed);
        Some(Event::Tick)
    }

    fn rejected(&self, rejection: Rejection) {
        self.payloads.rejected(rejection);
    }
}
