//! Where a run lives: in this process's memory, or only in the store.
//!
//! To *park* a run is to release it to the store although it has not come to rest. A host that
//! parks runs must wake each again when it is due.

use std::sync::Arc;

use backstitch_core::Name;
use backstitch_machine::Time;
use backstitch_store::RunKey;
use futures::future::BoxFuture;
use tokio::sync::Notify;

use crate::Error;
use crate::store::POLL;

/// Whether the host wants a tenant's runs to go on in this process.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HostState {
    /// It does.
    Open,
    /// Runs start no more calls, and are parked once their calls have ended.
    Draining,
    /// Runs are parked at once. Their calls are cut off, and are repeated as after a crash.
    Leaving,
    /// The tenant has been removed. Drivers stop with an error.
    Closed,
}

/// Decides which runs stay in memory, and what happens to those that cannot be driven.
pub trait Residency: Send + Sync {
    /// Is read on each turn of a driver.
    fn state(&self) -> HostState;

    /// Whether to park a run that only waits for a timer. A recovery would replay `records`.
    fn parks_until(&self, due: Time, records: u64) -> bool;

    /// How a run waits for `lock`. The driver drops the waiter when it no longer waits.
    fn lock_waiter(&self, lock: Name, poller: LockPoller) -> Box<dyn LockWaiter>;

    /// Whether the host finds and wakes active runs that have no driver. If it does not, a driver
    /// that recovers a run wakes the run's children.
    fn wakes_undriven_runs(&self) -> bool;

    /// The run's driver stopped with this error. It is called once for each driver.
    fn driver_failed(&self, id: &Name, error: &Error);

    /// The run could not be driven. One failure may be reported more than once.
    fn retry_later(&self, id: &Name, error: &Error);

    /// When a run that is due at `due` may next be driven, given its earlier failures.
    fn not_before(&self, id: &Name, due: Time) -> Time;
}

/// One run's wait for a lock that another run may hold.
pub trait LockWaiter: Send + Sync {
    /// Is asked before each write while the run could be parked. Gives the time until which to park
    /// it. `run` is `None` until the run is stored, and `next_timer` is when it is due anyway.
    fn park(&mut self, run: Option<RunKey>, next_timer: Option<Time>) -> Option<Time>;

    /// Completes when a run that stayed in memory should try the lock again.
    fn next_try(&self) -> BoxFuture<'_, ()>;
}

/// Waits in memory. It tries the lock at intervals, and whenever a driver in this process ends.
pub struct LockPoller {
    pub(crate) driver_ended: Arc<Notify>,
}

impl LockWaiter for LockPoller {
    fn park(&mut self, _: Option<RunKey>, _: Option<Time>) -> Option<Time> {
        None
    }

    fn next_try(&self) -> BoxFuture<'_, ()> {
        Box::pin(async { _ = tokio::time::timeout(POLL, self.driver_ended.notified()).await })
    }
}
