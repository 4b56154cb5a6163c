//! Queues the runs that wait for one lock. Only the head of a queue stays in memory and polls the
//! store. The others are parked, and the next is woken when the head leaves.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};

use backstitch_core::Name;
use backstitch_machine::Time;
use backstitch_runtime::Runtime;
use backstitch_runtime::ports::{LockPoller, LockWaiter};
use backstitch_store::RunKey;
use futures::future::BoxFuture;

use crate::{locked, now};

/// In microseconds. A parked run is due again this soon, in case this node dies with its queues.
const RECHECK: Time = 10_000_000;

/// A tenant and a lock.
type QueueName = (Name, Name);

#[derive(Default)]
pub struct LockQueues {
    queues: Mutex<HashMap<QueueName, LockQueue>>,
    is_stopped: AtomicBool,
}

#[derive(Default)]
struct LockQueue {
    has_head: bool,
    /// Keys grow, so the oldest run is first.
    parked: BTreeSet<RunKey>,
}

impl LockQueues {
    /// For a node that is shutting down.
    pub fn stop_waking(&self) {
        self.is_stopped.store(true, Ordering::SeqCst);
    }

    /// The run to wake, unless the queue has a head.
    fn next(&self, name: &QueueName) -> Option<RunKey> {
        if self.is_stopped.load(Ordering::SeqCst) {
            return None;
        }
        let mut queues = locked(&self.queues);
        let queue = queues.get_mut(name).filter(|queue| !queue.has_head)?;
        let next = queue.parked.pop_first();
        if next.is_none() {
            queues.remove(name);
        }
        next
    }
}

/// One driver's place in a queue.
pub struct QueuedWaiter {
    queues: Arc<LockQueues>,
    name: QueueName,
    runtime: Weak<Runtime>,
    poller: LockPoller,
    is_head: bool,
    has_tried_lock: bool,
}

impl QueuedWaiter {
    pub fn new(
        queues: &Arc<LockQueues>,
        name: QueueName,
        runtime: &Weak<Runtime>,
        poller: LockPoller,
    ) -> Self {
        Self {
            queues: queues.clone(),
            name,
            runtime: runtime.clone(),
            poller,
            is_head: false,
            has_tried_lock: false,
        }
    }
}

impl LockWaiter for QueuedWaiter {
    fn park(&mut self, run: Option<RunKey>, next_timer: Option<Time>) -> Option<Time> {
        if self.is_head {
            return None;
        }
        let mut queues = locked(&self.queues.queues);
        let queue = queues.entry(self.name.clone()).or_default();
        if !queue.has_head {
            queue.has_head = true;
            self.is_head = true;
            return None;
        }
        let run = run?;
        // Try the lock once before parking: a parent may have lent it.
        if !self.has_tried_lock {
            self.has_tried_lock = true;
            return None;
        }
        queue.parked.insert(run);
        Some(next_timer.unwrap_or(Time::MAX).min(now() + RECHECK))
    }

    fn next_try(&self) -> BoxFuture<'_, ()> {
        self.poller.next_try()
    }
}

impl Drop for QueuedWaiter {
    fn drop(&mut self) {
        if !self.is_head {
            return;
        }
        let (queues, name) = (self.queues.clone(), self.name.clone());
        if let Some(queue) = locked(&queues.queues).get_mut(&name) {
            queue.has_head = false;
        }
        let Some(runtime) = self.runtime.upgrade() else {
            return;
        };
        tokio::spawn(async move {
            // Wake runs until one becomes the head. Any may have been cancelled since it was parked,
            // or have gone to another node.
            while let Some(key) = queues.next(&name) {
                if let Ok(Some(row)) = runtime.runs().by_key(key).await {
                    _ = runtime.wake(&row).await;
                }
            }
        });
    }
}
