//! How far the rollback of each body has come. A step with a body has no undo, and so no undo events,
//! but must not be shown as done once its steps have been taken back.

use std::collections::{HashMap, HashSet};

use backstitch_core::Name;

use crate::{EventKind, Phase};

/// As many steps as any view lists.
const MAX_BODIES: usize = 600_000;

#[derive(Default)]
pub struct Bodies {
    /// By the path of the step that has the body. Only those with something to undo are here.
    bodies: HashMap<Name, Body>,
    /// The steps whose last undo failed.
    failed: HashSet<Name>,
}

#[derive(Default)]
struct Body {
    /// How many steps in it, at any depth, are still to be undone.
    to_undo: u64,
    /// How many of those have failed to be.
    failed: u64,
    /// A step that failed goes on saying so.
    has_succeeded: bool,
    /// A wrapper has an effect of its own, and its own events tell of that.
    is_wrapper: bool,
}

/// `ship` and `ship[3]/box` for `ship[3]/box/label`.
fn owners(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(slash, _)| {
        let name = path[..slash].rfind('/').map_or(0, |before| before + 1);
        &path[..path[name..slash].find('[').map_or(slash, |at| name + at)]
    })
}

impl Bodies {
    fn body(&mut self, path: &str) -> Option<&mut Body> {
        if self.bodies.len() < MAX_BODIES && !self.bodies.contains_key(path) {
            self.bodies.insert(path.into(), Body::default());
        }
        self.bodies.get_mut(path)
    }

    pub fn add_wrapper(&mut self, path: &str) {
        if let Some(body) = self.body(path) {
            body.is_wrapper = true;
        }
    }

    /// Counts a step that has entered the undo log.
    pub fn add_undo_entry(&mut self, step: &str) {
        for owner in owners(step) {
            if let Some(body) = self.body(owner) {
                body.to_undo += 1;
            }
        }
    }

    pub fn add_event(&mut self, step: &Name, kind: EventKind, revise: impl FnMut(&str, EventKind)) {
        match kind.phase() {
            Phase::Undo => self.update(step, kind == EventKind::UndoError, 0, revise),
            Phase::Run if let Some(body) = self.bodies.get_mut(step) => {
                body.has_succeeded = kind == EventKind::RunComplete;
            }
            _ => {}
        }
    }

    /// Counts a step that has left the undo log.
    pub fn settle(&mut self, step: &Name, revise: impl FnMut(&str, EventKind)) {
        self.update(step, false, 1, revise);
    }

    fn update(
        &mut self,
        step: &Name,
        has_failed: bool,
        settled: u64,
        mut revise: impl FnMut(&str, EventKind),
    ) {
        let had_failed = self.failed.remove(step);
        if has_failed {
            self.failed.insert(step.clone());
        }
        for owner in owners(step) {
            let Some(body) = self.bodies.get_mut(owner) else {
                continue;
            };
            body.to_undo = body.to_undo.saturating_sub(settled);
            body.failed = (body.failed + u64::from(has_failed)).saturating_sub(had_failed.into());
            let kind = match (body.to_undo, body.failed) {
                (0, _) => EventKind::UndoComplete,
                (_, 0) => EventKind::UndoStart,
                _ => EventKind::UndoError,
            };
            if body.has_succeeded && !body.is_wrapper {
                revise(owner, kind);
            }
        }
    }
}
