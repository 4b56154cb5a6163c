//! The port that decides when a node parks a run: releases it to the store while it is still active,
//! so that it takes no memory or another node can have it. The sweep wakes it again.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use backstitch_core::Name;
use backstitch_machine::Time;
use backstitch_runtime::ports::{HostState, LockPoller, LockWaiter, Residency};
use backstitch_runtime::{Error, Runtime};

use super::account::Account;
use super::backoff::Backoffs;
use super::lock_queue::{LockQueues, QueuedWaiter};
use crate::now;

/// In microseconds. A shorter wait is not worth a write and a recovery.
const SHORTEST_PARK: Time = 2_000_000;

/// A run with much to replay must wait for longer to be parked, so that recovering it stays a small
/// part of its time.
const PARK_PER_RECORD: Time = 1_000;

/// What the residencies of a node's tenants share.
#[derive(Default)]
pub struct NodeResidency {
    pub backoffs: Backoffs,
    lock_queues: Arc<LockQueues>,
    is_draining: AtomicBool,
    is_leaving: AtomicBool,
}

impl NodeResidency {
    /// From here on runs are parked as their calls end.
    pub fn start_draining(&self) {
        self.lock_queues.stop_waking();
        self.is_draining.store(true, Ordering::SeqCst);
    }

    /// From here on runs are parked at once.
    pub fn start_leaving(&self) {
        self.is_leaving.store(true, Ordering::SeqCst);
    }
}

pub struct TenantResidency {
    pub node: Arc<NodeResidency>,
    pub account: Arc<Account>,
    /// Wakes parked runs. It is weak because the runtime holds this port.
    pub runtime: Weak<Runtime>,
}

impl Residency for TenantResidency {
    fn state(&self) -> HostState {
        if self.account.is_closed() {
            HostState::Closed
        } else if self.node.is_leaving.load(Ordering::SeqCst) {
            HostState::Leaving
        } else if self.node.is_draining.load(Ordering::SeqCst) {
            HostState::Draining
        } else {
            HostState::Open
        }
    }

    fn parks_until(&self, due: Time, records: u64) -> bool {
        due > now() + SHORTEST_PARK + records * PARK_PER_RECORD
    }

    fn lock_waiter(&self, lock: Name, poller: LockPoller) -> Box<dyn LockWaiter> {
        let (queues, name) = (&self.node.lock_queues, (self.account.name.clone(), lock));
        Box::new(QueuedWaiter::new(queues, name, &self.runtime, poller))
    }

    fn wakes_undriven_runs(&self) -> bool {
        true
    }

    /// [`retry_later`](Self::retry_later) logs the error.
    fn driver_failed(&self, _id: &Name, _error: &Error) {}

    fn retry_later(&self, id: &Name, error: &Error) {
        // A run that a quota refused was never stored, and a removed tenant's runs are gone.
        if !self.account.is_closed() && !matches!(error, Error::OverQuota(_)) {
            let backoffs = &self.node.backoffs;
            backoffs.record_failure(&self.account.name, id, error, now());
        }
    }

    fn not_before(&self, id: &Name, due: Time) -> Time {
        self.node.backoffs.not_before(&self.account.name, id, due)
    }
}
