//! The state that a run's tasks share: what they wait on, and how events change it.

mod call;
mod closed_interrupts;
mod control;
mod events;
mod hook_queue;
mod interrupts;
mod leftovers;
mod progress;
mod requests;
mod saved;
mod slots;
mod tasks;
mod timers;
mod zones;

use std::collections::BTreeSet;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use backstitch_core::plan::Plan;
use backstitch_core::{Json, Name};
pub use call::{CallResult, Role};
pub use events::EventDetail;
use hook_queue::HookQueue;
pub use hook_queue::{Hooks, OwnContext, QueuedHook};
use interrupts::Interrupts;
use leftovers::Leftovers;
use progress::Transfer;
pub use progress::{Frame, Tracked};
use requests::Requests;
use serde::{Deserialize, Serialize};
pub use slots::Limiter;
use slots::Slots;
pub use tasks::{BoxFuture, TaskGroup};
use tasks::{TaskId, Tasks};
use timers::Timers;
pub use timers::{TimerAction, TimerId};
use zones::Zones;
pub use zones::{Catch, ROOT, Stopped, ZoneId};

use crate::marks::MarkPrefix;
use crate::protocol::{Output, Report, Setup, Status, Time};
use crate::redact::Redactor;
use crate::rules::Rules;

/// Plugin calls in progress when neither the workflow nor the caller says.
const DEFAULT_CONCURRENCY: usize = 64;

/// A handle on a run's [`State`]. Each task has one.
#[derive(Clone)]
pub struct SharedState(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    /// These are outside the lock, since every frame reads them.
    is_saving: AtomicBool,
    is_restoring: AtomicBool,
    transfer: Mutex<Transfer>,
}

pub struct State {
    pub plan: Arc<Plan>,
    pub max_value: u64,
    pub fail_at: Vec<Name>,
    pub rules: Rules,

    pub tasks: Tasks,
    pub requests: Requests,
    pub slots: Slots,
    pub timers: Timers,
    pub zones: Zones,
    pub interrupts: Interrupts,
    pub leftovers: Leftovers,
    pub hooks: HookQueue,
    pub control: Control,
    pub redactor: Redactor,
    pub marks: MarkPrefix,
    /// The run's inputs, with their tags.
    pub inputs: Json,
    pub output: Output,
    /// See [`Machine::replay_cost`](crate::Machine::replay_cost).
    pub replay_cost: u64,
    /// Whether this was restored from a snapshot that left out results which no step could read.
    pub has_dropped_results: bool,

    /// The time of the record being applied.
    pub now: Time,
    /// The top-level workflow's context.
    pub context: Json,
    pub result: Json,
    pub events_emitted: u64,
    /// How many steps plugins have added.
    pub emitted_steps: usize,
    /// Whether a plugin has answered with steps to add. They may read any result, so from then on
    /// snapshots keep every one.
    pub has_emitted: bool,
    moments: u64,
}

/// What has been asked of the run as a whole, such as a halt or a cancel, and how far that has got.
#[derive(Default, Serialize, Deserialize)]
pub struct Control {
    /// The status, while the run does not move by itself.
    pub resting: Option<Status>,
    /// Nothing new may start.
    pub halting: bool,
    /// Nothing new may start or be undone until another driver has the run.
    pub suspended: bool,
    /// The `halt` hooks have been queued, so `init` is due before anything goes on.
    pub dormant: bool,
    /// Set by a cancel, to the status that it leads to. No step is called until an undo.
    pub cancelled: Option<Status>,
    pub cancel_reason: Option<Name>,
    /// Why the run is rolling back.
    pub cause: Option<Cause>,
    /// An undo was asked for that the rollback has not yet taken up.
    pub undo_requested: bool,
    /// How many more steps may start.
    pub iterations_left: Option<u64>,
    pub lock: Option<Lock>,
    /// The tasks to wake when any of the above changes.
    waiters: BTreeSet<TaskId>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Cause {
    Failure,
    Request,
}

#[derive(Serialize, Deserialize)]
pub struct Lock {
    pub key: Name,
    /// The key as a value, which keeps its sensitive parts tagged.
    pub value: Json,
    pub held: bool,
}

impl State {
    pub fn new(plan: Arc<Plan>, setup: &Setup) -> Self {
        let concurrency = setup
            .concurrency
            .or(plan.concurrency)
            .unwrap_or(DEFAULT_CONCURRENCY);
        let mut redactor = setup.inherited_redactor();
        let (restorer, marks) = (setup.tags.restorer(), MarkPrefix::of(&setup.seed));
        let inputs = redactor.hide_inputs(&plan, &restorer.value(&setup.inputs));
        Self {
            max_value: setup.max_value,
            fail_at: setup.fail_at.clone(),
            rules: setup.rules,
            tasks: Tasks::default(),
            requests: Requests::default(),
            slots: Slots::new(concurrency),
            timers: Timers::default(),
            zones: Zones::default(),
            interrupts: Interrupts::default(),
            leftovers: Leftovers::default(),
            hooks: HookQueue::default(),
            control: Control::default(),
            redactor,
            marks,
            inputs,
            output: Output::default(),
            replay_cost: 0,
            has_dropped_results: false,
            now: 0,
            context: plan.context.under(&restorer.value(&setup.context)),
            result: Json::Null,
            events_emitted: 0,
            emitted_steps: 0,
            has_emitted: false,
            moments: 0,
            plan,
        }
    }

    /// A number greater than any given before. It orders starts and finishes.
    pub fn moment(&mut self) -> u64 {
        self.moments += 1;
        self.moments
    }

    /// Wakes the tasks in [`SharedState::until_control`].
    pub fn wake_control_waiters(&mut self) {
        self.tasks
            .wake_all(std::mem::take(&mut self.control.waiters));
    }

    /// Has the current task woken by the next [`wake_control_waiters`](Self::wake_control_waiters).
    pub fn wait_on_control(&mut self) {
        self.control.waiters.insert(self.tasks.current);
    }

    pub fn is_rolling_back(&self) -> bool {
        self.zones.is_stopped(ROOT)
    }

    /// Whether a halt or a cancel is in force.
    pub fn is_paused(&self) -> bool {
        self.control.halting || self.control.cancelled.is_some()
    }

    pub fn is_winding_down(&self) -> bool {
        self.is_paused() && self.control.resting.is_none()
    }

    pub fn request_lock(&mut self, key: Name, value: Json) {
        let held = false;
        self.control.lock = Some(Lock { key, value, held });
    }

    pub fn wanted_lock(&self) -> Option<&Name> {
        let lock = self.control.lock.as_ref()?;
        (!lock.held && self.control.resting.is_none() && !self.is_paused()).then_some(&lock.key)
    }

    pub fn status(&self) -> Status {
        match self.control.resting {
            Some(status) => status,
            None if self.wanted_lock().is_some() => Status::Queued,
            None if self.is_rolling_back() && self.control.cancelled != Some(Status::Cancelled) => {
                Status::RollingBack
            }
            None => Status::Running,
        }
    }

    /// Stops moving, with this status.
    pub fn rest(&mut self, status: Status) {
        self.control.resting = Some(status);
        if let Some(lock) = &mut self.control.lock {
            lock.held &= !status.is_finished();
        }
    }

    pub fn report(&self) -> Report {
        let status = self.status();
        let (outstanding, outstanding_omitted) = self.unsettled();
        let mut errors = self.shown_errors(ROOT, "");
        for error in &mut errors {
            let attempt = (error.step.clone(), error.phase);
            error.cured = self.leftovers.cured.contains(&attempt);
        }
        Report {
            status,
            result: if status == Status::Succeeded {
                self.redactor.value(&self.result)
            } else {
                Json::Null
            },
            errors,
            outstanding,
            outstanding_omitted,
            left: self.left(),
            settled: self.leftovers.settled_by_hand.iter().cloned().collect(),
            is_halting: self.control.halting,
            waiting: self.interrupts.waiting(&self.redactor),
            reason: self.control.cancel_reason.clone(),
        }
    }
}

pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl SharedState {
    pub fn new(state: State) -> Self {
        Self(Arc::new(Shared {
            state: Mutex::new(state),
            is_saving: AtomicBool::new(false),
            is_restoring: AtomicBool::new(false),
            transfer: Mutex::default(),
        }))
    }

    pub fn with<T>(&self, action: impl FnOnce(&mut State) -> T) -> T {
        action(&mut locked(&self.0.state))
    }

    /// The rules may be raised whenever a task waits, so ask at each decision.
    pub fn rules(&self) -> Rules {
        self.with(|state| state.rules)
    }

    /// Waits for a condition on the run as a whole.
    pub async fn until_control(&self, condition: impl Fn(&State) -> bool) {
        self.until(|state| {
            if condition(state) {
                return Some(());
            }
            state.wait_on_control();
            None
        })
        .await;
    }

    /// Waits while the run is halting, without counting as a step.
    pub async fn wait_out_halt(&self, zone: ZoneId) -> Result<(), Stopped> {
        self.until_stopped(zone, |state| {
            if state.control.halting {
                state.wait_on_control();
            }
            (!state.control.halting).then_some(())
        })
        .await
    }

    /// Waits for the lock that was [requested](State::request_lock). A run that stops first has
    /// nothing to guard, and gives up.
    pub async fn wait_for_lock(&self) -> Result<(), Stopped> {
        let mut taken = false;
        let outcome = self
            .until_stopped(ROOT, |state| {
                state.wait_on_control();
                taken = state.control.lock.as_ref().is_some_and(|lock| lock.held);
                taken.then_some(())
            })
            .await;
        if !taken {
            self.with(|state| state.control.lock = None);
        }
        outcome
    }
}
