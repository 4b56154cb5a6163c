//! Admission. Every step passes a gate, which closes while the run is halted or paused, and every
//! plugin call holds one of `concurrency` slots.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;

use serde::{Deserialize, Serialize};

use super::tasks::TaskId;
use super::zones::{Stopped, ZoneId};
use super::{SharedState, State, locked};

/// The queue that a call waits in. Earlier lanes go first.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Lane {
    Hook,
    /// Compensations, undos, and calls that must be repeated before they can be undone.
    Backward,
    Forward,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Slots {
    limit: usize,
    used: usize,
    /// Whether the call in progress is `async: false`.
    exclusive: bool,
    /// For each lane, its tasks by arrival, and whether each needs the run to itself.
    lanes: [BTreeMap<u64, (TaskId, bool)>; 3],
    /// Tasks that have been given a slot, and have yet to wake.
    granted: BTreeSet<TaskId>,
    /// Tasks at the gate.
    gated: BTreeSet<TaskId>,
}

impl Slots {
    pub fn new(limit: usize) -> Self {
        Self {
            limit: limit.max(1),
            ..Self::default()
        }
    }

    pub fn release(&mut self) {
        self.used -= 1;
        self.exclusive = false;
    }
}

impl State {
    fn is_open(&self, lane: Lane) -> bool {
        let may_call = || {
            self.control.cancelled.is_none()
                && !self.control.suspended
                && self.wanted_lock().is_none()
                && !self.hooks.is_full()
        };
        match lane {
            Lane::Hook => true,
            Lane::Backward => may_call(),
            Lane::Forward => may_call() && !self.control.halting && !self.hooks.has_pending_init(),
        }
    }

    /// Whether all that holds the run back is `--max-iterations`.
    pub(super) fn is_out_of_iterations(&self) -> bool {
        self.control.iterations_left == Some(0)
            && !self.slots.gated.is_empty()
            && self.slots.lanes[Lane::Forward as usize].is_empty()
            && self.is_open(Lane::Forward)
    }

    /// Puts the current task in a lane, and gives the moment of its arrival.
    pub(super) fn queue_for_slot(&mut self, lane: Lane, exclusive: bool) -> u64 {
        let arrival = self.moment();
        self.slots.lanes[lane as usize].insert(arrival, (self.tasks.current, exclusive));
        arrival
    }

    /// Gives out the slots that are free, and lets one task through the gate. Says whether it woke any.
    pub(super) fn admit(&mut self) -> bool {
        let mut admitted = false;
        'lanes: for lane in [Lane::Hook, Lane::Backward, Lane::Forward] {
            let open = self.is_open(lane);
            let slots = &mut self.slots;
            while let Some(first) = slots.lanes[lane as usize].first_entry().filter(|_| open) {
                let (task, exclusive) = *first.get();
                // Stop at the first call that does not fit, or an exclusive call could starve.
                if slots.exclusive || slots.used >= if exclusive { 1 } else { slots.limit } {
                    break 'lanes;
                }
                first.remove();
                (slots.used, slots.exclusive, admitted) = (slots.used + 1, exclusive, true);
                slots.granted.insert(task);
                self.tasks.wake(task);
            }
        }
        if self.is_open(Lane::Forward)
            && self.control.iterations_left != Some(0)
            && let Some(task) = self.slots.gated.pop_first()
        {
            self.tasks.wake(task);
            admitted = true;
        }
        admitted
    }
}

impl SharedState {
    /// Waits until a new step may start, and counts it.
    pub async fn pass_gate(&self, zone: ZoneId) -> Result<(), Stopped> {
        let passed = self
            .until_stopped(zone, |state| {
                if !state.is_open(Lane::Forward) || state.control.iterations_left == Some(0) {
                    state.slots.gated.insert(state.tasks.current);
                    return None;
                }
                if let Some(left) = &mut state.control.iterations_left {
                    *left -= 1;
                }
                Some(())
            })
            .await;
        self.with(|state| state.slots.gated.remove(&state.tasks.current));
        passed
    }

    /// Waits for the slot that the task has queued for. With a zone, gives up when that stops.
    pub(super) async fn wait_for_slot(
        &self,
        lane: Lane,
        arrival: u64,
        zone: Option<ZoneId>,
    ) -> Result<(), Stopped> {
        let take = |state: &mut State| state.slots.granted.remove(&state.tasks.current);
        let granted = |state: &mut State| take(state).then_some(());
        let Some(zone) = zone else {
            self.until(granted).await;
            return Ok(());
        };
        self.until_stopped(zone, granted).await.inspect_err(|_| {
            self.with(|state| {
                state.slots.lanes[lane as usize].remove(&arrival);
                if take(state) {
                    state.slots.release();
                }
            });
        })
    }
}

/// The `concurrency` of a composed workflow. Its calls pass this before they queue for a slot.
#[derive(Serialize, Deserialize)]
pub struct Limiter(Mutex<Permits>);

#[derive(Serialize, Deserialize)]
struct Permits {
    free: usize,
    waiting: BTreeSet<TaskId>,
}

impl Limiter {
    pub fn new(limit: usize) -> Self {
        Self(Mutex::new(Permits {
            free: limit.max(1),
            waiting: BTreeSet::new(),
        }))
    }

    pub(super) async fn acquire(&self, shared: &SharedState, zone: ZoneId) -> Result<(), Stopped> {
        let acquired = shared
            .until_stopped(zone, |state| {
                let mut permits = locked(&self.0);
                permits.waiting.insert(state.tasks.current);
                permits.free = permits.free.checked_sub(1)?;
                Some(())
            })
            .await;
        // Also when the zone has stopped: a permit that this task was woken for must not be lost.
        shared.with(|state| {
            locked(&self.0).waiting.remove(&state.tasks.current);
            self.wake_next(state);
        });
        acquired
    }

    pub(super) fn release(&self, state: &mut State) {
        locked(&self.0).free += 1;
        self.wake_next(state);
    }

    fn wake_next(&self, state: &mut State) {
        let permits = locked(&self.0);
        state.tasks.wake_all(
            permits
                .waiting
                .first()
                .copied()
                .filter(|_| permits.free > 0),
        );
    }
}
