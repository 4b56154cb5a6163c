//! Notices when the node's clock is set back, since the store holds parked runs' timers as times of day.

use std::time::Instant;

use backstitch_machine::Time;
use backstitch_runtime::ports::CLOCK_TOLERANCE;
use backstitch_store::RunKey;

#[derive(Default)]
pub struct ClockWatch {
    /// The same moment by the wall clock and by the monotonic one.
    last: Option<(Time, Instant)>,
    /// The parked runs that have yet to be woken, soonest last.
    pub to_wake: Vec<RunKey>,
}

impl ClockWatch {
    /// What the time would be, if the clock has been set back since this was last asked.
    pub fn time_before_jump(&mut self, now: Time) -> Option<Time> {
        let (time, instant) = self.last.replace((now, Instant::now()))?;
        let expected = time.saturating_add(instant.elapsed().as_micros() as Time);
        (now + CLOCK_TOLERANCE < expected).then_some(expected)
    }
}
