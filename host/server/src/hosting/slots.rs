//! Shares instances between tenants.
//!
//! A free slot goes to the waiting tenant that holds the fewest. A slot cannot be taken back, so a
//! quarter of them is reserved for tenants that hold few, and a busy tenant cannot block a quiet one.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};

use backstitch_runtime::ports::PermitState;
use foldhash::fast::FixedState;
use tokio::sync::oneshot;

use crate::locked;

/// How many tenants the reserved quarter is meant to serve.
const RESERVE_TENANTS: usize = 64;

pub struct FairSlots {
    capacity: usize,
    state: Mutex<SlotTable>,
}

#[derive(Default)]
struct SlotTable {
    held: usize,
    granted: u64,
    /// Only tenants that hold a slot or wait for one.
    tenants: HashMap<u64, SlotUsage, FixedState>,
}

#[derive(Default)]
struct SlotUsage {
    quota: usize,
    held: usize,
    /// Those of `held` that wrappers keep while their bodies run.
    idle: usize,
    /// Those of `idle` that do not count towards `quota`.
    exempt: usize,
    /// Breaks ties, so that equals take turns.
    last_granted: u64,
    waiting: VecDeque<oneshot::Sender<Slot>>,
    /// How many at the front of `waiting` are urgent.
    urgent: usize,
}

/// A slot that was waited for. It is released on drop, also if its waiter has gone.
pub struct Slot {
    /// `None` once it is detached.
    slots: Option<Arc<FairSlots>>,
    tenant: u64,
}

impl FairSlots {
    pub fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self {
            capacity,
            state: Mutex::default(),
        })
    }

    /// Takes a slot if the tenant need not wait for one. The caller must [release](Self::release) it.
    pub fn try_acquire(&self, tenant: u64, quota: usize) -> bool {
        locked(&self.state).grant_at_once(tenant, quota, self.capacity)
    }

    /// Waits for a slot. The tenant never holds more than `quota`. An urgent waiter goes before its others.
    pub async fn acquire(self: &Arc<Self>, tenant: u64, quota: usize, is_urgent: bool) -> Slot {
        if self.try_acquire(tenant, quota) {
            return self.slot(tenant);
        }
        let (sender, slot) = oneshot::channel();
        self.change(tenant, |usage| {
            usage.quota = quota.max(1);
            let place = if is_urgent {
                usage.urgent
            } else {
                usage.waiting.len()
            };
            usage.waiting.insert(place, sender);
            usage.urgent += usize::from(is_urgent);
        });
        slot.await
            .expect("one that waits is dropped only when it has been answered")
    }

    pub fn release(self: &Arc<Self>, tenant: u64, state: PermitState) {
        self.change(tenant, |usage| {
            usage.held -= 1;
            usage.end_idle(state);
        });
    }

    /// Lets a wrapper keep its slot while its body runs, if that leaves the body enough slots.
    pub fn try_idle(self: &Arc<Self>, tenant: u64, is_exempt: bool) -> Option<PermitState> {
        self.change(tenant, |usage| {
            let is_within_quota = is_exempt || usage.idle - usage.exempt < usage.quota / 2;
            if usage.idle >= self.capacity / 4 || !is_within_quota {
                return None;
            }
            usage.idle += 1;
            if is_exempt {
                usage.exempt += 1;
                return Some(PermitState::IdleExempt);
            }
            Some(PermitState::Idle)
        })
    }

    pub fn end_idle(self: &Arc<Self>, tenant: u64, state: PermitState) {
        self.change(tenant, |usage| usage.end_idle(state));
    }

    pub fn is_full(&self) -> bool {
        locked(&self.state).held >= self.capacity
    }

    /// Whether the tenant has calls that wait for nothing but its own quota.
    pub fn is_past_quota(&self, tenant: u64) -> bool {
        let state = locked(&self.state);
        state
            .tenants
            .get(&tenant)
            .is_some_and(|usage| usage.is_at_quota() && !usage.waiting.is_empty())
    }

    /// How many slots are held, and how many calls wait.
    pub fn load(&self) -> (usize, usize) {
        let state = locked(&self.state);
        (
            state.held,
            state
                .tenants
                .values()
                .map(|usage| usage.waiting.len())
                .sum(),
        )
    }

    /// Changes a tenant's usage, and then hands out the slots that are free.
    fn change<T>(self: &Arc<Self>, tenant: u64, change: impl FnOnce(&mut SlotUsage) -> T) -> T {
        let mut state = locked(&self.state);
        let usage = state.tenants.entry(tenant).or_default();
        let (before, output) = (usage.held, change(usage));
        let freed = before - usage.held;
        state.held -= freed;
        let granted: Vec<_> = std::iter::from_fn(|| state.grant(self.capacity)).collect();
        state
            .tenants
            .retain(|_, usage| usage.held > 0 || !usage.waiting.is_empty());
        // A slot that nobody takes is dropped, which needs the lock.
        drop(state);
        for (tenant, waiter) in granted {
            _ = waiter.send(self.slot(tenant));
        }
        output
    }

    fn slot(self: &Arc<Self>, tenant: u64) -> Slot {
        Slot {
            slots: Some(self.clone()),
            tenant,
        }
    }
}

impl SlotUsage {
    fn end_idle(&mut self, state: PermitState) {
        self.idle -= usize::from(state != PermitState::Busy);
        self.exempt -= usize::from(state == PermitState::IdleExempt);
    }

    fn is_at_quota(&self) -> bool {
        self.held - self.exempt >= self.quota
    }

    fn has_room(&self, most: usize) -> bool {
        !self.is_at_quota() && self.held - self.idle < most
    }
}

impl SlotTable {
    /// A tenant with this many busy slots gets no more for now.
    fn max_busy(&self, capacity: usize) -> usize {
        let reserve = capacity / 4;
        match capacity - self.held {
            0 => 0,
            free if free <= reserve => reserve.div_ceil(RESERVE_TENANTS),
            _ => usize::MAX,
        }
    }

    /// This overtakes nobody: any tenant that had room for a slot would have been given one already.
    fn grant_at_once(&mut self, tenant: u64, quota: usize, capacity: usize) -> bool {
        let most = self.max_busy(capacity);
        let usage = self.tenants.entry(tenant).or_default();
        usage.quota = quota.max(1);
        let is_granted = usage.waiting.is_empty() && usage.has_room(most);
        if is_granted {
            self.count_grant(tenant);
        }
        is_granted
    }

    fn count_grant(&mut self, tenant: u64) {
        (self.held, self.granted) = (self.held + 1, self.granted + 1);
        let usage = self.tenants.entry(tenant).or_default();
        (usage.held, usage.last_granted) = (usage.held + 1, self.granted);
    }

    fn grant(&mut self, capacity: usize) -> Option<(u64, oneshot::Sender<Slot>)> {
        let most = self.max_busy(capacity);
        loop {
            let (&tenant, usage) = (self.tenants.iter_mut())
                .filter(|(_, usage)| !usage.waiting.is_empty() && usage.has_room(most))
                .min_by_key(|(_, usage)| (usage.held, usage.last_granted))?;
            usage.urgent = usage.urgent.saturating_sub(1);
            if let Some(waiter) = usage
                .waiting
                .pop_front()
                .filter(|waiter| !waiter.is_closed())
            {
                self.count_grant(tenant);
                return Some((tenant, waiter));
            }
        }
    }
}

impl Slot {
    /// Leaves it to the caller to [release](FairSlots::release) the slot.
    pub fn detach(mut self) {
        self.slots = None;
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if let Some(slots) = &self.slots {
            slots.release(self.tenant, PermitState::Busy);
        }
    }
}
