//! Zones: the parts of a run that fail and roll back together.
//!
//! The run is one, and each error boundary opens another inside it. Stopping a zone ends the waits
//! of every step in it and keeps new ones from starting.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use backstitch_core::plan::Retry;
use backstitch_core::{Failure, Name};
use serde::{Deserialize, Serialize};

use super::tasks::TaskId;
use super::{Cause, SharedState, State};
use crate::protocol::{Change, Effect, Fetch, Hazard, Left, StepError};

/// Errors kept for one zone. A rollback of a million elements can fail a million times.
const MAX_ERRORS: usize = 1000;

pub type ZoneId = u64;

pub const ROOT: ZoneId = 0;

/// The step's zone has stopped. Any error behind that is already recorded.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Stopped;

/// Which failures a zone keeps from the one around it.
#[derive(Default, Serialize, Deserialize)]
pub enum Catch {
    #[default]
    Nothing,
    Retryable(Arc<Retry>),
    Everything,
}

#[derive(Default, Serialize, Deserialize)]
struct Zone {
    parent: ZoneId,
    /// The ids of the zones from the root down to this one, such as `4/9/`.
    lineage: Name,
    children: BTreeSet<ZoneId>,
    catch: Catch,
    stopped: bool,
    /// The tasks to wake when it stops.
    waiters: BTreeSet<TaskId>,
    /// By the moment when each happened.
    errors: BTreeMap<u64, StepError>,
    /// Whether the undo log has ever had an entry from in here.
    has_effects: bool,
    /// The steps in here that a rollback would leave done.
    done: Left,
}

/// The open zones. Each one's id is the moment it opened, so its effects all have later positions.
#[derive(Serialize, Deserialize)]
pub struct Zones(BTreeMap<ZoneId, Zone>);

impl Default for Zones {
    fn default() -> Self {
        Self(BTreeMap::from([(ROOT, Zone::default())]))
    }
}

impl Zones {
    fn get(&mut self, id: ZoneId) -> &mut Zone {
        self.0
            .get_mut(&id)
            .expect("a zone is closed only after everything in it has ended")
    }

    pub fn is_stopped(&self, id: ZoneId) -> bool {
        self.0[&id].stopped
    }

    pub fn done_in(&mut self, id: ZoneId) -> &mut Left {
        &mut self.get(id).done
    }

    /// What stays done in each open zone, outermost first.
    pub(super) fn all_done(&self) -> impl Iterator<Item = &Left> {
        self.0.values().map(|zone| &zone.done)
    }

    /// The zone's first failure at or inside `path`.
    pub fn first_failure(&self, id: ZoneId, path: &str) -> Option<&Failure> {
        self.0[&id]
            .errors
            .values()
            .find(|error| is_within(&error.step, path))
            .map(|error| &error.failure)
    }

    /// The query for the zone's entries in the undo log, unless it has none.
    pub fn effects(&self, id: ZoneId) -> Option<Fetch> {
        let zone = &self.0[&id];
        zone.has_effects.then(|| Fetch {
            zones: zone.lineage.clone(),
            positions: id..i64::MAX as u64,
        })
    }
}

/// Whether `path` is the step at `prefix` or lies inside it. The empty prefix is the whole run.
fn is_within(path: &str, prefix: &str) -> bool {
    prefix.is_empty()
        || path
            .strip_prefix(prefix)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '[']))
}

impl State {
    pub fn open_zone(&mut self, parent: ZoneId, catch: Catch) -> ZoneId {
        let id = self.moment();
        let outer = self.zones.get(parent);
        outer.children.insert(id);
        let lineage = format!("{}{id}/", outer.lineage).into();
        let zone = Zone {
            parent,
            lineage,
            catch,
            stopped: outer.stopped,
            ..Zone::default()
        };
        self.zones.0.insert(id, zone);
        id
    }

    /// Closes a zone in which nothing runs any more. Its errors pass to the zone around it if that
    /// has stopped, and are given otherwise.
    pub fn close_zone(&mut self, id: ZoneId) -> Vec<StepError> {
        let Some(zone) = self.zones.0.remove(&id) else {
            return Vec::new();
        };
        let outer = self.zones.get(zone.parent);
        outer.children.remove(&id);
        outer.done.merge(&zone.done);
        if !self.zones.is_stopped(zone.parent) {
            return zone.errors.into_values().collect();
        }
        for (moment, error) in zone.errors {
            self.fail_at_moment(zone.parent, moment, error);
        }
        Vec::new()
    }

    /// Reports what stays done in a zone that was rolled back, and gives why it must not run again.
    pub fn leave_done(&mut self, id: ZoneId) -> Hazard {
        let done = std::mem::take(self.zones.done_in(id));
        self.leftovers.left.merge(&done);
        self.add_hazard(id, done.hazard);
        done.hazard
    }

    /// Records an error and stops its zone, and those around it that do not catch it.
    pub fn fail(&mut self, id: ZoneId, error: StepError) -> Stopped {
        let moment = self.moment();
        self.fail_at_moment(id, moment, error);
        Stopped
    }

    fn fail_at_moment(&mut self, id: ZoneId, moment: u64, error: StepError) {
        let mut outermost = id;
        while outermost != ROOT {
            let zone = self.zones.get(outermost);
            let caught = match &zone.catch {
                Catch::Nothing => false,
                Catch::Retryable(retry) => retry.covers(&error.failure.code),
                Catch::Everything => true,
            };
            if caught || zone.stopped {
                break;
            }
            outermost = zone.parent;
        }
        self.stop(outermost);
        let errors = &mut self.zones.get(id).errors;
        errors.insert(moment, error);
        if errors.len() > MAX_ERRORS {
            errors.pop_last();
        }
    }

    pub(super) fn stop(&mut self, id: ZoneId) {
        if !self.zones.is_stopped(id) {
            self.stop_with_children(id);
            self.withdraw_calls();
        }
    }

    fn stop_with_children(&mut self, id: ZoneId) {
        let zone = self.zones.get(id);
        if std::mem::replace(&mut zone.stopped, true) {
            return;
        }
        let (waiters, children) = (std::mem::take(&mut zone.waiters), zone.children.clone());
        self.tasks.wake_all(waiters);
        for child in children {
            self.stop_with_children(child);
        }
        if id == ROOT {
            self.control.halting = false;
            self.stop_run(Cause::Failure);
        }
    }

    /// The zone's errors from the steps at or inside `path`, with sensitive values hidden.
    pub fn shown_errors(&self, id: ZoneId, path: &str) -> Vec<StepError> {
        let errors = self.zones.0[&id]
            .errors
            .values()
            .filter(|error| is_within(&error.step, path));
        errors
            .map(|error| StepError {
                failure: self.redactor.failure(&error.failure),
                ..error.clone()
            })
            .collect()
    }

    /// Puts `replacements` where the errors from the steps at or inside `path` were.
    pub fn replace_errors(&mut self, id: ZoneId, path: &str, replacements: Vec<StepError>) {
        let errors = &mut self.zones.get(id).errors;
        let replaced = errors.extract_if(.., |_, error| is_within(&error.step, path));
        let mut moments = replaced
            .map(|(moment, _)| moment)
            .collect::<Vec<_>>()
            .into_iter();
        for error in replacements.into_iter().take(MAX_ERRORS) {
            let moment = moments.next().unwrap_or_else(|| self.moment());
            self.zones.get(id).errors.insert(moment, error);
        }
    }

    /// Puts an effect in the undo log, to be settled when this zone or one around it rolls back.
    pub fn log_effect(&mut self, mut id: ZoneId, mut effect: Effect) {
        effect.zones = self.zones.get(id).lineage.clone();
        self.output
            .changes
            .push(Change::AddEffect(Box::new(effect)));
        while !std::mem::replace(&mut self.zones.get(id).has_effects, true) {
            id = self.zones.get(id).parent;
        }
    }
}

impl SharedState {
    /// Like [`until`](Self::until), but the wait ends when the zone stops.
    pub fn until_stopped<T>(
        &self,
        id: ZoneId,
        mut condition: impl FnMut(&mut State) -> Option<T>,
    ) -> impl Future<Output = Result<T, Stopped>> {
        self.until(move |state| {
            if state.zones.is_stopped(id) {
                return Some(Err(Stopped));
            }
            let (value, task) = (condition(state), state.tasks.current);
            let waiters = &mut state.zones.get(id).waiters;
            match value {
                Some(_) => waiters.remove(&task),
                None => waiters.insert(task),
            };
            value.map(Ok)
        })
    }
}
