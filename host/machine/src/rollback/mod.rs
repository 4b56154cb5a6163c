//! The way back: working through the undo log.
//!
//! The log is in the store, so a run of a million steps does not hold a million undos in memory.

mod handler;
mod settle;
mod wrapper;

use std::collections::{BTreeSet, VecDeque};

pub use handler::HandlerOutcome;
use serde::{Deserialize, Serialize};
pub use settle::Unsettled;

use crate::protocol::{CallSite, Command, Effect, Fetch, Reply, RollbackAction};
use crate::state::{BoxFuture, Frame, SharedState, TaskGroup, ZoneId};

/// The most effects being settled at once. The run's `concurrency` limits their calls further.
const MAX_TOGETHER: usize = 256;

#[derive(Serialize, Deserialize)]
struct Rollback {
    /// What reads the effects after those in `fetched`, if there may be any.
    query: Option<Fetch>,
    is_fetching: bool,
    /// Those that have been read and not started, newest first.
    fetched: VecDeque<Effect>,
    settling: TaskGroup<Effect, ()>,
    /// When the step of each of those started, and its position.
    spans: BTreeSet<(u64, u64)>,
}

impl Frame for Rollback {
    const KIND: &'static str = "rollback";
}

impl Rollback {
    /// An effect waits for those whose steps started after its own had finished.
    fn must_wait(&self, effect: &Effect) -> bool {
        self.spans.len() >= MAX_TOGETHER
            || (self.spans.last()).is_some_and(|(started, _)| *started > effect.position)
    }

    /// Waits for an effect to be settled. Gives false if none is in progress.
    async fn finish_one(&mut self, shared: &SharedState) -> bool {
        let finished = self.settling.next(shared).await;
        finished.is_some_and(|(effect, ())| self.spans.remove(&(effect.started, effect.position)))
    }
}

impl SharedState {
    /// Adds to the undo log, for a step that lasted from the first of these moments to the second.
    pub fn add_effect(
        &self,
        zone: ZoneId,
        site: &CallSite,
        span: (u64, u64),
        action: RollbackAction,
    ) {
        let effect = Effect::new(site, span, action);
        self.with(|state| {
            if let RollbackAction::Step(entry) = &effect.action {
                (state.leftovers).add_entry(effect.position, &site.path, entry.is_in_doubt());
            }
            state.log_effect(zone, effect);
        });
    }

    /// Settles the zone's effects, newest first. Those whose steps overlapped go together.
    ///
    /// A boundary passes the zone around it as `outer`. Once that stops, the rest is left to its
    /// rollback, which knows how they are ordered among its own.
    pub async fn roll_back(&self, zone: ZoneId, outer: Option<ZoneId>) {
        let is_superseded =
            || outer.is_some_and(|outer| self.with(|state| state.zones.is_stopped(outer)));
        let start = |effect: &Effect| -> BoxFuture<'static, ()> {
            Box::pin(settle::settle(self.clone(), zone, effect.clone()))
        };
        let mut rollback = self.progress(|| Rollback {
            query: self.with(|state| state.zones.effects(zone)),
            is_fetching: false,
            fetched: VecDeque::new(),
            settling: TaskGroup::new(self),
            spans: BTreeSet::new(),
        });
        rollback.settling.restore(self, start);
        loop {
            while let Some(next) = rollback.fetched.front() {
                if rollback.must_wait(next) {
                    rollback.finish_one(self).await;
                } else if let Some(effect) = rollback.fetched.pop_front()
                    && !is_superseded()
                    && self.with(|state| state.leftovers.needs_settling(effect.position))
                {
                    rollback.spans.insert((effect.started, effect.position));
                    let task = start(&effect);
                    rollback.settling.spawn(self, effect, task);
                }
            }
            if !rollback.is_fetching && is_superseded() {
                rollback.query = None;
            }
            let Some(mut query) = rollback.query.clone() else {
                break;
            };
            rollback.is_fetching = true;
            let Reply::Fetched(effects, more) = self.ask(Command::Fetch(query.clone())).await
            else {
                unreachable!("a reply of another kind is refused")
            };
            query.positions.end = effects.last().map_or(query.positions.end, |it| it.position);
            rollback.query = more.then_some(query);
            (rollback.fetched, rollback.is_fetching) = (effects.into(), false);
        }
        while rollback.finish_one(self).await {}
    }
}
