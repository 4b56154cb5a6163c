//! Ends a run's waits from inside the process, as a workflow test does.

use backstitch_machine::{Event, Machine, Rejection};

/// Is consulted whenever a run has no call in flight and waits for no lock.
pub trait WaitHandler: Send + Sync {
    /// The event to apply next: a payload for an interrupt, or a tick after moving the run's
    /// [clock](super::Clock) forward. With `None` the run waits, or comes to rest.
    fn next_event(&self, machine: &Machine) -> Option<Event>;

    /// The run rejected the event that [`next_event`](Self::next_event) gave.
    fn rejected(&self, rejection: Rejection);
}

/// Leaves waits to real requests and real time.
pub(crate) struct KeepWaiting;

impl WaitHandler for KeepWaiting {
    fn next_event(&self, _: &Machine) -> Option<Event> {
        None
    }

    fn rejected(&self, _: Rejection) {}
}
