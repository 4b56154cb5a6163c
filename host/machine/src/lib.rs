//! The state machine of one run.
//!
//! [`Machine::apply`] takes one [`Record`] and says what to do next. It has no clock, randomness or
//! I/O, so a journal is just the records that it accepted, and recovery is applying them again. A
//! [snapshot](Machine::snapshot) stands in for all the records before it.
//!
//! Inside, each step is an `async fn` on a small deterministic scheduler, which lets the rules read
//! from top to bottom. Each one keeps its position in a serialisable value; see `state::progress`.
//!
//! - `protocol`: what goes in and out.
//! - `state`: what steps wait on, such as slots, timers and zones, and how events change it.
//! - `steps`: the way forward, one file for each kind of step.
//! - `rollback`: the way back.
//! - `rules`: the decisions that depend on which release wrote the journal.
//! - `snapshot`: the text that a machine is saved as.
//!
//! A record names what it answers by [`Ticket`], and tickets are numbered as they are issued. So the
//! order in which this crate does things is part of the store's format.
//!
//! This crate is an internal part of `backstitch`, whose API is the stable one.

mod doubt;
mod hooks;
mod lookup;
mod marks;
mod protocol;
mod redact;
mod resolve;
mod retry;
mod rollback;
mod rules;
mod snapshot;
mod state;
mod steps;
mod tags;

use std::sync::Arc;

use backstitch_core::Name;
use backstitch_core::plan::Plan;
pub use backstitch_mask::MASK;
pub use lookup::{find_spawned, find_step};
pub use marks::MarkPrefix;
pub use protocol::*;
pub use redact::Redactor;
pub use resolve::{Resolution, Variables, check_is_map};
pub use rules::Rules;
pub use snapshot::SnapshotError;
use state::{SharedState, State};
pub use tags::{Tags, Tracer};

/// One run of a workflow.
pub struct Machine {
    plan: Arc<Plan>,
    shared: SharedState,
}

impl Machine {
    /// A run that has done nothing yet. Its first record is [`Event::Resume`].
    pub fn new(plan: Arc<Plan>, setup: Setup) -> Self {
        let shared = SharedState::new(State::new(plan.clone(), &setup));
        shared.spawn(Box::pin(hooks::drain_queue(shared.clone())));
        shared.spawn(Box::pin(steps::run_root(shared.clone(), setup)));
        Self { plan, shared }
    }

    /// The run as it was when it gave `snapshot`. `plan` and `setup` are those that it began with.
    ///
    /// It answers every later record exactly as the original would, so a snapshot is only a cache.
    /// The one exception is [`Rejection::NeedsHistory`].
    pub fn restore(plan: Arc<Plan>, setup: Setup, snapshot: &str) -> Result<Self, SnapshotError> {
        let machine = Self::new(plan, setup);
        machine.shared.restore(snapshot::read(snapshot)?)?;
        Ok(machine)
    }

    /// The run's live state as text. It may be taken after any record.
    ///
    /// Taking it ends the machine's tasks, so the caller goes on with [`restore`](Self::restore).
    /// A live run therefore takes the same path as a recovered one.
    pub fn snapshot(self) -> String {
        snapshot::write(self.shared.save())
    }

    /// Roughly how many bytes of journal it has applied since it was made or restored. Work that
    /// leaves no record, such as a loop of `collect` steps, is counted too.
    pub fn replay_cost(&self) -> u64 {
        self.shared.with(|state| state.replay_cost)
    }

    /// Roughly how many bytes the steps in progress would take in a snapshot, without their values.
    pub fn frames_size(&self) -> u64 {
        const BYTES_PER_TASK: u64 = 400;
        self.shared.with(|state| state.tasks.count()) as u64 * BYTES_PER_TASK
    }

    /// Whether [`apply`](Self::apply) would accept `event`.
    pub fn check(&self, event: &Event) -> Result<(), Rejection> {
        self.shared.with(|state| state.check(event))
    }

    /// Whether `event` would be rejected with [`Rejection::NeedsHistory`]. This is quicker to ask.
    pub fn needs_history(&self, event: &Event) -> bool {
        matches!(event, Event::Reply(_, reply) if reply.emitted().is_some())
            && self.check(event) == Err(Rejection::NeedsHistory)
    }

    /// Moves the run on. A rejected record changes nothing and must not be journaled.
    pub fn apply(&mut self, record: Record) -> Result<Output, Rejection> {
        let mut output = Output::default();
        self.apply_onto(record, &mut output).map(|()| output)
    }

    /// As [`apply`](Self::apply), adding to what `output` holds.
    pub fn apply_onto(&mut self, record: Record, output: &mut Output) -> Result<(), Rejection> {
        let accepted = self.shared.with(|state| {
            std::mem::swap(&mut state.output, output);
            state.accept(record)
        });
        if accepted == Ok(true) {
            self.shared.poll_tasks();
        }
        self.shared
            .with(|state| std::mem::swap(&mut state.output, output));
        accepted.map(drop)
    }

    /// Its workflow.
    pub fn plan(&self) -> &Arc<Plan> {
        &self.plan
    }

    /// The time of its last record.
    pub fn time(&self) -> Time {
        self.shared.with(|state| state.now)
    }

    /// The `seq` of its last step event, or 0.
    pub fn last_seq(&self) -> u64 {
        self.shared.with(|state| state.events_emitted)
    }

    /// Whether any command is unanswered. A new driver must then begin with [`Event::Crashed`].
    pub fn has_requests(&self) -> bool {
        self.shared.with(|state| !state.requests.is_empty())
    }

    /// The path of the step whose call has this ticket, while the call is unanswered.
    pub fn caller(&self, ticket: Ticket) -> Option<Name> {
        self.shared
            .with(|state| state.requests.caller(ticket).cloned())
    }

    /// Whether it is being handed over. A new driver must then begin with [`Event::Crashed`] too.
    pub fn is_suspended(&self) -> bool {
        self.shared.with(|state| state.control.suspended)
    }

    /// The rules that it is under.
    pub fn rules(&self) -> Rules {
        self.shared.rules()
    }

    /// Whether a halt is in force, which only [`Event::Resume`] or a rollback lifts.
    pub fn is_halting(&self) -> bool {
        self.shared.with(|state| state.control.halting)
    }

    /// Where the run stands.
    pub fn status(&self) -> Status {
        self.shared.with(|state| state.status())
    }

    /// The run as users see it, with sensitive values hidden.
    pub fn report(&self) -> Report {
        self.shared.with(|state| state.report())
    }

    /// When the run next needs [`Event::Tick`].
    pub fn wake_at(&self) -> Option<Time> {
        self.shared.with(|state| state.wake_at())
    }

    /// The lock that the run is waiting for. Taking it is answered with [`Event::Locked`].
    pub fn wanted_lock(&self) -> Option<Name> {
        self.shared.with(|state| state.wanted_lock().cloned())
    }

    /// That key as it is displayed.
    pub fn shown_lock(&self) -> Option<Name> {
        self.shared.with(|state| {
            state
                .wanted_lock()
                .and(state.control.lock.as_ref())
                .map(|lock| state.redactor.name(&lock.value))
        })
    }

    /// Whether a halt or a cancel is waiting for calls, which [`Event::CutOff`] would end.
    pub fn is_winding_down(&self) -> bool {
        self.shared.with(|state| state.is_winding_down())
    }

    /// Hides the run's sensitive inputs.
    pub fn redactor(&self) -> Redactor {
        self.shared.with(|state| state.redactor.clone())
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        // The state holds the tasks and each task holds the state, so neither would ever be freed.
        drop(self.shared.with(|state| std::mem::take(&mut state.tasks)));
    }
}
