//! A fixed number of instance slots. Calls queue for them, and spare ones hold idle instances for
//! reuse.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, ThreadId};

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::lock;

/// How many of the newest idle instances are searched for one that last ran on this thread.
const NEARBY: usize = 16;

thread_local!(static THREAD: ThreadId = thread::current().id());

/// A unique id for an owner of idle instances.
pub(crate) fn new_owner() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// Only busy instances hold a permit. An idle one is evicted when its slot is needed, so it never
/// makes a call wait.
pub(crate) struct InstancePool<K, T> {
    capacity: usize,
    permits: Semaphore,
    slots: Mutex<PoolState<K, T>>,
}

struct PoolState<K, T> {
    busy: usize,
    /// Least recently used first.
    idle: VecDeque<Idle<K, T>>,
}

struct Idle<K, T> {
    key: K,
    instance: T,
    thread: ThreadId,
}

impl<K: PartialEq, T> PoolState<K, T> {
    /// Takes an idle instance, preferring one that last ran on this thread, whose memory may still
    /// be in the CPU's cache.
    fn take(&mut self, key: &K) -> Option<T> {
        let thread = THREAD.with(|id| *id);
        let newest = || self.idle.iter().enumerate().rev();
        let (at, _) = (newest().take(NEARBY))
            .find(|(_, idle)| idle.thread == thread && idle.key == *key)
            .or_else(|| newest().find(|(_, idle)| idle.key == *key))?;
        self.idle.remove(at).map(|idle| idle.instance)
    }
}

impl<K: PartialEq, T> InstancePool<K, T> {
    pub fn new(capacity: usize) -> Self {
        let slots = Mutex::new(PoolState {
            busy: 0,
            idle: VecDeque::new(),
        });
        Self {
            capacity,
            permits: Semaphore::new(capacity),
            slots,
        }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Waits for a slot. It comes with an idle instance, if one was kept under `key`.
    pub async fn lease(&self, key: Option<K>) -> SlotLease<'_, K, T> {
        let permit = self
            .permits
            .acquire()
            .await
            .expect("the semaphore is never closed");
        let mut slots = lock(&self.slots);
        slots.busy += 1;
        let instance = key.as_ref().and_then(|key| slots.take(key));
        let full = slots.busy + slots.idle.len() > self.capacity;
        let evicted = if full { slots.idle.pop_front() } else { None };
        drop(slots);
        drop(evicted);
        SlotLease {
            instance,
            key,
            keep: false,
            pool: self,
            _permit: permit,
        }
    }

    /// Drops the idle instances whose key matches.
    pub fn evict(&self, matches: impl Fn(&K) -> bool) {
        // Drop them under the lock, so that wasmtime has freed their slots before another call can
        // count them as free.
        lock(&self.slots).idle.retain(|idle| !matches(&idle.key));
    }
}

/// One slot. Its instance is dropped with it, unless [`SlotLease::keep`] is called.
pub(crate) struct SlotLease<'a, K, T> {
    pub instance: Option<T>,
    key: Option<K>,
    keep: bool,
    pool: &'a InstancePool<K, T>,
    _permit: SemaphorePermit<'a>,
}

impl<K, T> SlotLease<'_, K, T> {
    /// Leaves the instance for the next lease with the same key, if there was a key.
    pub fn keep(mut self) {
        self.keep = true;
    }
}

impl<K, T> Drop for SlotLease<'_, K, T> {
    fn drop(&mut self) {
        let idle = self
            .key
            .take()
            .filter(|_| self.keep)
            .zip(self.instance.take())
            .map(|(key, instance)| Idle {
                key,
                instance,
                thread: THREAD.with(|id| *id),
            });
        let mut slots = lock(&self.pool.slots);
        slots.busy -= 1;
        slots.idle.extend(idle);
    }
}
