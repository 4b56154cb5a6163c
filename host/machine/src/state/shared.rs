//! The state that a run's tasks share.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::World;
use super::interrupts::Interrupts;
use super::leftovers::Leftovers;
use super::requests::Requests;
use super::slots::Slots;
use super::tasks::{TaskId, Tasks};
use super::timers::Timers;
use super::zones::{ROOT, Stopped, ZoneId, Zones};
use crate::middleware::Chores;
use crate::{MarkPrefix, Output, Redactor, Report, Rules, Setup, Status, Time};
use backstitch_core::plan::Plan;
use backstitch_core::{Json, Name};

/// Plugin calls in progress when neither the workflow nor the caller says.
const DEFAULT_CONCURRENCY: usize = 64;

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
    pub chores: Chores,
    pub control: Control,
    pub redactor: Redactor,
    pub marks: MarkPrefix,
    /// The run's inputs, with their tags.
    pub inputs: Json,
    pub output: Output,

    /// The time of the record being applied.
    pub now: Time,
    /// The top-level workflow's context.
    pub context: Json,
    pub result: Json,
    pub events_emitted: u64,
    pub emitted_steps: usize,
    moments: u64,
}

/// What has been asked of the run as a whole, and how it has answered.
#[derive(Default)]
pub struct Control {
    /// The status, while the run does not move by itself.
    pub resting: Option<Status>,
    /// Nothing new may start.
    pub halting: bool,
    /// Nothing new may start or be undone until another driver has the run.
    pub suspended: bool,
    /// The `halt` hooks have been called for, and `init` is due before anything goes on.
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
    watchers: BTreeSet<TaskId>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Cause {
    Failure,
    Request,
}

pub struct Lock {
    pub key: Name,
    /// What gave the key, with its tags.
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
            chores: Chores::default(),
            control: Control::default(),
            redactor,
            marks,
            inputs,
            output: Output::default(),
            now: 0,
            context: plan.context.under(&restorer.value(&setup.context)),
            result: Json::Null,
            events_emitted: 0,
            emitted_steps: 0,
            moments: 0,
            plan,
        }
    }

    /// A number greater than any given before. It orders starts and finishes.
    pub fn moment(&mut self) -> u64 {
        self.moments += 1;
        self.moments
    }

    /// Wakes the tasks in [`World::until_told`].
    pub fn tell_watchers(&mut self) {
        self.tasks
            .wake_all(std::mem::take(&mut self.control.watchers));
    }

    /// Has the current task woken by the next [`tell_watchers`](Self::tell_watchers).
    pub fn watch(&mut self) {
        self.control.watchers.insert(self.tasks.current);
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

impl World {
    /// The rules may be raised whenever a task waits, so ask at each decision.
    pub fn rules(&self) -> Rules {
        self.with(|state| state.rules)
    }

    /// Waits for a condition on the run as a whole.
    pub async fn until_told(&self, condition: impl Fn(&State) -> bool) {
        self.until(|state| {
            if condition(state) {
                return Some(());
            }
            state.watch();
            None
        })
        .await;
    }

    /// Waits while the run is halting, without counting as a step.
    pub async fn wait_out_halt(&self, zone: ZoneId) -> Result<(), Stopped> {
        self.until_stopped(zone, |state| {
            if state.control.halting {
                state.watch();
            }
            (!state.control.halting).then_some(())
        })
        .await
    }

    /// Waits for the lock with this key. A run that stops first has nothing to guard.
    pub async fn take_lock(&self, key: Name, value: Json) -> Result<(), Stopped> {
        self.with(|state| {
            state.control.lock = Some(Lock {
                key,
                value,
                held: false,
            })
        });
        let mut taken = false;
        let outcome = self
            .until_stopped(ROOT, |state| {
                state.watch();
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
