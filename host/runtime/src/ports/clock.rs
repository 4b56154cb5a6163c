//! The time that a run's records carry and its timers follow.

use std::time::SystemTime;

use backstitch_machine::Time;

/// In microseconds. If the clock is set back by less than this, runs wait for it to catch up.
/// After a larger jump they reset their timers.
pub const CLOCK_TOLERANCE: Time = 1_000_000;

/// A wall clock.
pub trait Clock: Send + Sync {
    /// Microseconds since the Unix epoch.
    fn now(&self) -> Time;
}

/// The operating system's clock.
pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Time {
        SystemTime::UNIX_EPOCH
            .elapsed()
            .map_or(0, |elapsed| elapsed.as_micros() as Time)
    }
}
