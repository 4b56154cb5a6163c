//! The run state machine.
//!
//! [`Machine::apply`] takes one [`Record`] and says what to do next. It has no clock, randomness or I/O,
//! so a journal is just the records that it accepted, and recovery is applying them again.
//!
//! Inside, each step is an `async fn` on a small deterministic scheduler. That lets the rules read
//! from top to bottom:
//!
//! - `protocol`: what goes in and out.
//! - `machine`: what steps wait on, such as slots, timers and zones, and how requests change it.
//! - `steps`: the way forward, one file for each kind of step.
//! - `rollback`: the way back.
//! - `rules`: the decisions that depend on which release wrote the journal.
//!
//! A record names what it answers by [`Ticket`], and tickets are numbered as they are issued. So the
//! order in which this module does things is part of the store's format.

mod doubt;
mod marks;
mod middleware;
mod protocol;
mod redact;
mod resolve;
mod rollback;
mod rules;
mod setback;
mod state;
mod steps;
mod tags;

use std::sync::Arc;

pub use backstitch_mask::MASK;
pub use marks::MarkPrefix;
pub use protocol::*;
pub use redact::Redactor;
pub use resolve::{Resolution, Variables, check_is_map};
pub use rollback::Effect;
pub use rules::Rules;
use state::{State, World};
pub use steps::{find_spawned, find_step};
pub use tags::{Tags, Tracer};

use backstitch_core::Name;
use backstitch_core::plan::Plan;

/// One run of a workflow.
pub struct Machine {
    plan: Arc<Plan>,
    world: World,
}

impl Machine {
    /// A run that has done nothing yet. Its first record is [`Event::Resume`].
    pub fn new(plan: Arc<Plan>, setup: Setup) -> Self {
        let world = World::new(State::new(plan.clone(), &setup));
        world.spawn(middleware::do_chores(world.clone()));
        world.spawn(steps::conduct(world.clone(), setup));
        Self { plan, world }
    }

    /// Whether [`apply`](Self::apply) would accept `event`.
    pub fn check(&self, event: &Event) -> Result<(), Rejection> {
        self.world.with(|state| state.check(event))
    }

    /// Moves the run on. A refused record changes nothing and must not be journaled.
    pub fn apply(&mut self, record: Record) -> Result<Output, Rejection> {
        let mut output = Output::default();
        self.apply_onto(record, &mut output).map(|()| output)
    }

    /// As [`apply`](Self::apply), adding to what `output` holds.
    pub fn apply_onto(&mut self, record: Record, output: &mut Output) -> Result<(), Rejection> {
        let accepted = self.world.with(|state| {
            std::mem::swap(&mut state.output, output);
            state.accept(record)
        });
        if accepted == Ok(true) {
            self.world.work();
        }
        self.world
            .with(|state| std::mem::swap(&mut state.output, output));
        accepted.map(drop)
    }

    /// Its workflow.
    pub fn plan(&self) -> &Arc<Plan> {
        &self.plan
    }

    /// The time of its last record.
    pub fn time(&self) -> Time {
        self.world.with(|state| state.now)
    }

    /// Whether any command is unanswered. A new driver must then begin with [`Event::Crashed`].
    pub fn has_requests(&self) -> bool {
        self.world.with(|state| !state.requests.is_empty())
    }

    /// Whether it is being handed over. A new driver must then begin with [`Event::Crashed`] too.
    pub fn is_suspended(&self) -> bool {
        self.world.with(|state| state.control.suspended)
    }

    /// The rules that it is under.
    pub fn rules(&self) -> Rules {
        self.world.with(|state| state.rules)
    }

    /// Whether a halt is in force, which only [`Event::Resume`] or a rollback lifts.
    pub fn is_halting(&self) -> bool {
        self.world.with(|state| state.control.halting)
    }

    /// Where the run stands.
    pub fn status(&self) -> Status {
        self.world.with(|state| state.status())
    }

    /// The run as users see it, with sensitive values hidden.
    pub fn report(&self) -> Report {
        self.world.with(|state| state.report())
    }

    /// When the run next needs [`Event::Tick`].
    pub fn wake_at(&self) -> Option<Time> {
        self.world.with(|state| state.wake_at())
    }

    /// The lock that the run is waiting for. Taking it is answered with [`Event::Locked`].
    pub fn wanted_lock(&self) -> Option<Name> {
        self.world.with(|state| state.wanted_lock().cloned())
    }

    /// That key as it is displayed.
    pub fn shown_lock(&self) -> Option<Name> {
        self.world.with(|state| {
            state
                .wanted_lock()
                .and(state.control.lock.as_ref())
                .map(|lock| state.redactor.name(&lock.value))
        })
    }

    /// Whether a halt or a cancel is waiting for calls, which [`Event::CutOff`] would end.
    pub fn is_winding_down(&self) -> bool {
        self.world.with(|state| state.is_winding_down())
    }

    /// Hides the run's sensitive inputs.
    pub fn redactor(&self) -> Redactor {
        self.world.with(|state| state.redactor.clone())
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        // Sleeping tasks hold the world that holds them.
        drop(self.world.with(|state| std::mem::take(&mut state.tasks)));
    }
}
