//! Who may start: the gate that steps pass, and the slots that plugin calls hold.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Mutex;

use foldhash::fast::FixedState;

use super::tasks::TaskId;
use super::{State, Stopped, World, ZoneId, locked};

/// The queue that a call waits in. Earlier lanes go first.
#[derive(Clone, Copy, PartialEq)]
pub enum Lane {
    Hook,
    /// Compensations, undos, and calls that must be repeated before they can be undone.
    Backward,
    Forward,
}

pub struct Slots {
    limit: usize,
    used: usize,
    /// Whether the call in progress is `async: false`.
    exclusive: bool,
    /// For each lane, its tasks by arrival, and whether each needs the run to itself.
    lanes: [BTreeMap<u64, (TaskId, bool)>; 3],
    granted: HashSet<TaskId, FixedState>,
    /// Tasks at the gate.
    gated: BTreeSet<TaskId>,
}

impl Slots {
    pub fn new(limit: usize) -> Self {
        Self {
            limit: limit.max(1),
            used: 0,
            exclusive: false,
            lanes: Default::default(),
            granted: HashSet::default(),
            gated: BTreeSet::new(),
        }
    }

    pub fn release(&mut self) {
        self.used -= 1;
        self.exclusive = false;
    }
}

impl State {
    fn is_open(&self, lane: Lane) -> bool {
        let going_back = || {
            self.control.cancelled.is_none()
                && !self.control.suspended
                && self.wanted_lock().is_none()
                && !self.chores.are_behind()
        };
        match lane {
            Lane::Hook => true,
            Lane::Backward => going_back(),
            Lane::Forward => going_back() && !self.control.halting && !self.chores.init_is_due(),
        }
    }

    /// Whether all that holds the run back is `--max-iterations`.
    pub(super) fn is_out_of_iterations(&self) -> bool {
        self.control.iterations_left == Some(0)
            && !self.slots.gated.is_empty()
            && self.slots.lanes[Lane::Forward as usize].is_empty()
            && self.is_open(Lane::Forward)
    }

    /// Gives out the slots that are free, and lets one task through the gate. Says whether it woke any.
    pub(super) fn admit(&mut self) -> bool {
        let mut admitted = false;
        'lanes: for lane in [Lane::Hook, Lane::Backward, Lane::Forward] {
            let open = self.is_open(lane);
            let slots = &mut self.slots;
            while let Some(first) = slots.lanes[lane as usize].first_entry().filter(|_| open) {
                let (task, exclusive) = *first.get();
                // Nobody overtakes, or an exclusive call could wait for ever.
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

impl World {
    /// Waits until a new step may start, and counts it.
    pub async fn pass_gate(&self, zone: ZoneId) -> Result<(), Stopped> {
        let passed = self
            .until_stopped(zone, |state| {
                if !state.is_open(Lane::Forward) || state.control.iterations_left == Some(0) {
                    state.slots.gated.insert(state.tasks.current);
                    return None;
                }
                state
                    .control
                    .iterations_left
                    .iter_mut()
                    .for_each(|left| *left -= 1);
                Some(())
            })
            .await;
        self.with(|state| state.slots.gated.remove(&state.tasks.current));
        passed
    }

    /// Waits for a slot. With a zone, gives up when that stops.
    pub(super) async fn take_slot(
        &self,
        lane: Lane,
        exclusive: bool,
        zone: Option<ZoneId>,
    ) -> Result<(), Stopped> {
        let (task, arrival) = self.with(|state| {
            let (task, arrival) = (state.tasks.current, state.moment());
            state.slots.lanes[lane as usize].insert(arrival, (task, exclusive));
            (task, arrival)
        });
        let granted = |state: &mut State| state.slots.granted.remove(&task).then_some(());
        let Some(zone) = zone else {
            self.until(granted).await;
            return Ok(());
        };
        self.until_stopped(zone, granted).await.inspect_err(|_| {
            self.with(|state| {
                state.slots.lanes[lane as usize].remove(&arrival);
                if state.slots.granted.remove(&task) {
                    state.slots.release();
                }
            });
        })
    }
}

/// The `concurrency` of a composed workflow. Its calls pass this before they queue for a slot.
pub struct Limiter(Mutex<Permits>);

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

    pub(super) async fn acquire(&self, world: &World, zone: ZoneId) -> Result<(), Stopped> {
        let acquired = world
            .until_stopped(zone, |state| {
                let mut permits = locked(&self.0);
                permits.waiting.insert(state.tasks.current);
                permits.free = permits.free.checked_sub(1)?;
                Some(())
            })
            .await;
        // Whichever way this task leaves, a permit that it did not take is the next one's.
        world.with(|state| {
            locked(&self.0).waiting.remove(&state.tasks.current);
            self.offer(state);
        });
        acquired
    }

    pub(super) fn release(&self, state: &mut State) {
        locked(&self.0).free += 1;
        self.offer(state);
    }

    fn offer(&self, state: &mut State) {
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
