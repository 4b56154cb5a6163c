//! Shares instances between tenants.
//!
//! A free slot goes to the waiting tenant that holds the fewest. A slot cannot be taken back, so only
//! three quarters of them are lent to whoever asks. The rest are kept for tenants that hold few.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};

use foldhash::fast::FixedState;
use tokio::sync::oneshot;

use crate::locked;

/// How many tenants the last quarter is meant to serve.
const LATECOMERS: usize = 64;

pub struct Slots {
    capacity: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    held: usize,
    granted: u64,
    /// Only tenants that hold a slot or wait for one.
    claims: HashMap<u64, Claim, FixedState>,
}

#[derive(Default)]
struct Claim {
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

/// The right to one instance.
pub struct Slot {
    slots: Arc<Slots>,
    tenant: u64,
    is_idle: bool,
    is_exempt: bool,
}

impl Slots {
    pub fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self {
            capacity,
            state: Mutex::default(),
        })
    }

    /// A slot, if the tenant need not wait for one.
    pub fn try_take(self: &Arc<Self>, tenant: u64, quota: usize) -> Option<Slot> {
        let is_granted = locked(&self.state).grant_at_once(tenant, quota, self.capacity);
        is_granted.then(|| self.slot(tenant))
    }

    /// Waits for a slot. The tenant never holds more than `quota`. What is urgent goes before its other calls.
    pub async fn take(self: &Arc<Self>, tenant: u64, quota: usize, is_urgent: bool) -> Slot {
        if let Some(slot) = self.try_take(tenant, quota) {
            return slot;
        }
        let (sender, slot) = oneshot::channel();
        self.change(tenant, |claim| {
            claim.quota = quota.max(1);
            let place = if is_urgent {
                claim.urgent
            } else {
                claim.waiting.len()
            };
            claim.waiting.insert(place, sender);
            claim.urgent += usize::from(is_urgent);
        });
        slot.await
            .expect("one that waits is dropped only when it has been answered")
    }

    /// Whether the tenant has calls that wait for nothing but its own quota.
    pub fn is_past_quota(&self, tenant: u64) -> bool {
        let state = locked(&self.state);
        state
            .claims
            .get(&tenant)
            .is_some_and(|claim| claim.is_at_quota() && !claim.waiting.is_empty())
    }

    /// How many slots are held, and how many calls wait.
    pub fn load(&self) -> (usize, usize) {
        let state = locked(&self.state);
        (
            state.held,
            state.claims.values().map(|claim| claim.waiting.len()).sum(),
        )
    }

    /// Changes a claim, and gives out what slots there are then.
    fn change<T>(self: &Arc<Self>, tenant: u64, change: impl FnOnce(&mut Claim) -> T) -> T {
        let mut state = locked(&self.state);
        let claim = state.claims.entry(tenant).or_default();
        let (before, output) = (claim.held, change(claim));
        let freed = before - claim.held;
        state.held -= freed;
        let granted: Vec<_> = std::iter::from_fn(|| state.grant(self.capacity)).collect();
        state
            .claims
            .retain(|_, claim| claim.held > 0 || !claim.waiting.is_empty());
        // A slot that nobody takes is dropped, which needs the lock.
        drop(state);
        for (tenant, waiter) in granted {
            _ = waiter.send(self.slot(tenant));
        }
        output
    }

    fn slot(self: &Arc<Self>, tenant: u64) -> Slot {
        Slot {
            slots: self.clone(),
            tenant,
            is_idle: false,
            is_exempt: false,
        }
    }
}

impl Claim {
    fn is_at_quota(&self) -> bool {
        self.held - self.exempt >= self.quota
    }

    fn has_room(&self, most: usize) -> bool {
        !self.is_at_quota() && self.held - self.idle < most
    }
}

impl State {
    /// A tenant that is busy with so many slots gets no more for now.
    fn most(&self, capacity: usize) -> usize {
        let reserve = capacity / 4;
        match capacity - self.held {
            0 => 0,
            free if free <= reserve => reserve.div_ceil(LATECOMERS),
            _ => usize::MAX,
        }
    }

    /// Those who wait have no room, or they would have been served. So one that has passes nobody.
    fn grant_at_once(&mut self, tenant: u64, quota: usize, capacity: usize) -> bool {
        let most = self.most(capacity);
        let claim = self.claims.entry(tenant).or_default();
        claim.quota = quota.max(1);
        let is_granted = claim.waiting.is_empty() && claim.has_room(most);
        if is_granted {
            self.count_grant(tenant);
        }
        is_granted
    }

    fn count_grant(&mut self, tenant: u64) {
        (self.held, self.granted) = (self.held + 1, self.granted + 1);
        let claim = self.claims.entry(tenant).or_default();
        (claim.held, claim.last_granted) = (claim.held + 1, self.granted);
    }

    fn grant(&mut self, capacity: usize) -> Option<(u64, oneshot::Sender<Slot>)> {
        let most = self.most(capacity);
        loop {
            let (&tenant, claim) = (self.claims.iter_mut())
                .filter(|(_, claim)| !claim.waiting.is_empty() && claim.has_room(most))
                .min_by_key(|(_, claim)| (claim.held, claim.last_granted))?;
            claim.urgent = claim.urgent.saturating_sub(1);
            if let Some(waiter) = claim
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
    /// Says whether a wrapper may keep this while its body runs, which needs slots too.
    pub fn try_to_idle(&mut self, is_exempt: bool) -> bool {
        let most = self.slots.capacity / 4;
        self.is_idle = self.slots.change(self.tenant, |claim| {
            let has_room =
                claim.idle < most && (is_exempt || claim.idle - claim.exempt < claim.quota / 2);
            claim.idle += usize::from(has_room);
            claim.exempt += usize::from(has_room && is_exempt);
            has_room
        });
        self.is_exempt = self.is_idle && is_exempt;
        self.is_idle
    }

    /// The wrapper goes on.
    pub fn stop_idling(&mut self) {
        self.slots
            .change(self.tenant, |claim| self.count_as_busy(claim));
        (self.is_idle, self.is_exempt) = (false, false);
    }

    fn count_as_busy(&self, claim: &mut Claim) {
        claim.idle -= usize::from(self.is_idle);
        claim.exempt -= usize::from(self.is_exempt);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.slots.change(self.tenant, |claim| {
            claim.held -= 1;
            self.count_as_busy(claim);
        });
    }
}
