//! When a server gives up a run that is still going, so that it takes no memory or another node can
//! have it. The sweep brings it back.

use std::collections::{BTreeSet, HashMap};
use std::sync::Mutex;
use std::sync::atomic::Ordering;

use backstitch_core::Name;
use backstitch_machine::{Machine, Time};
use backstitch_store::{Release, RunKey};

use crate::drive::Order;
use crate::options::Driving;
use crate::{Engine, Status, locked};

/// A shorter wait is not worth a write and a recovery.
const SHORTEST_WAIT: Time = 2_000_000;

/// A run with a long journal stays for longer, so that recovering it takes little of its time.
const WAIT_PER_RECORD: Time = 1_000;

/// How soon a run that waits for a lock is looked at again, in case this node's queue is lost.
const LOCK_RECHECK: Time = 10_000_000;

/// By tenant and lock. Only the first run in each queue is in memory, and asks for the lock.
#[derive(Default)]
pub struct LockQueues(Mutex<HashMap<(Name, Name), LockQueue>>);

#[derive(Default)]
struct LockQueue {
    has_first: bool,
    parked: BTreeSet<RunKey>,
}

/// A driver's part in this.
#[derive(Default)]
pub struct Parking {
    first: Option<First>,
    has_asked_for_lock: bool,
}

/// The first place in a queue. The next run is woken when it is given up.
struct First {
    engine: Engine,
    queue: (Name, Name),
}

impl Parking {
    /// How to leave an active run now, if it is to be left. `key` is `None` until it is stored.
    /// `must_stay` says whether it would lose something by being parked.
    pub fn release(
        &mut self,
        engine: &Engine,
        run: &Machine,
        key: Option<RunKey>,
        records: u64,
        must_stay: impl FnOnce() -> bool,
    ) -> Option<Release> {
        let commons = &engine.account()?.commons;
        let (lock, now) = (run.wanted_lock(), engine.now());
        if lock.is_none() {
            *self = Self::default();
        }
        let is_at_rest = !run.has_requests();
        if commons.is_leaving.load(Ordering::SeqCst)
            || (is_at_rest && commons.is_draining.load(Ordering::SeqCst))
        {
            return Some(Release { due: Some(0) });
        }
        // The parent of a run that is rolling back may be waiting for it, and would wake it at once.
        if !is_at_rest
            || run.is_winding_down()
            || run.status() == Status::RollingBack
            || must_stay()
        {
            return None;
        }
        let Some(lock) = lock else {
            let worthwhile = now + SHORTEST_WAIT + records * WAIT_PER_RECORD;
            return run
                .wake_at()
                .filter(|due| *due > worthwhile)
                .map(|due| Release { due: Some(due) });
        };
        if self.first.is_some() {
            return None;
        }
        let name = (engine.tenant.name.clone(), lock);
        let mut queues = locked(&commons.lock_queues.0);
        let queue = queues.entry(name.clone()).or_default();
        if !std::mem::replace(&mut queue.has_first, true) {
            self.first = Some(First {
                engine: engine.clone(),
                queue: name,
            });
            return None;
        }
        // It may have been lent the lock, which the first run has not.
        let key = key.filter(|_| std::mem::replace(&mut self.has_asked_for_lock, true))?;
        queue.parked.insert(key);
        Some(Release {
            due: Some(run.wake_at().unwrap_or(Time::MAX).min(now + LOCK_RECHECK)),
        })
    }
}

impl LockQueues {
    /// The run to wake, unless the queue has a first.
    fn next(&self, name: &(Name, Name)) -> Option<RunKey> {
        let mut queues = locked(&self.0);
        let next = queues
            .get_mut(name)
            .filter(|queue| !queue.has_first)?
            .parked
            .pop_first();
        if next.is_none() {
            queues.remove(name);
        }
        next
    }
}

impl Drop for First {
    fn drop(&mut self) {
        let (engine, name) = (self.engine.clone(), self.queue.clone());
        let Some(commons) = engine.account().map(|account| account.commons.clone()) else {
            return;
        };
        locked(&commons.lock_queues.0)
            .entry(name.clone())
            .or_default()
            .has_first = false;
        tokio::spawn(async move {
            // A run may have been cancelled since it was parked, or have gone to another node.
            while !commons.is_draining.load(Ordering::SeqCst)
                && let Some(key) = commons.lock_queues.next(&name)
            {
                if let Ok(Some(row)) = engine.store().run(key).await {
                    _ = engine.direct(&row, Order::Wake, Driving::default()).await;
                }
            }
        });
    }
}
