//! The results of one run of a body, by name.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use backstitch_core::plan::Body;
use backstitch_core::{Json, Name};
use indexmap::IndexSet;
use serde::{Deserialize, Serialize};

use crate::state::locked;

/// Each name has a position: first the steps that were written, then those that were emitted.
pub struct Scope {
    body: Arc<Body>,
    entries: Mutex<Entries>,
}

struct Entries {
    emitted: IndexSet<Name>,
    steps: Vec<Entry>,
}

#[derive(Clone, Default)]
struct Entry {
    is_finished: bool,
    /// A step that was replaced is not finished, but has a result for its replacement to read. A
    /// finished step has none if a snapshot dropped it.
    result: Option<Json>,
}

/// A scope in a snapshot.
#[derive(Serialize, Deserialize)]
pub struct SavedScope {
    emitted: IndexSet<Name>,
    finished: Vec<Range<usize>>,
    results: Vec<(usize, Json)>,
}

impl Scope {
    pub fn new(body: &Arc<Body>) -> Self {
        let entries = Entries {
            emitted: IndexSet::new(),
            steps: vec![Entry::default(); body.steps.len()],
        };
        Self {
            body: body.clone(),
            entries: Mutex::new(entries),
        }
    }

    pub fn body(&self) -> &Body {
        &self.body
    }

    pub fn position_of(&self, name: &str) -> Option<usize> {
        let emitted =
            || Some(self.body.steps.len() + locked(&self.entries).emitted.get_index_of(name)?);
        self.body.positions.get(name).copied().or_else(emitted)
    }

    pub fn result_of(&self, name: &str) -> Option<Json> {
        self.position_of(name)
            .map(|position| self.result_at(position))
    }

    pub fn result_at(&self, position: usize) -> Json {
        (locked(&self.entries).steps[position].result.clone()).unwrap_or_default()
    }

    pub fn is_finished(&self, position: usize) -> bool {
        locked(&self.entries).steps[position].is_finished
    }

    pub fn set(&self, position: usize, result: Json, is_finished: bool) {
        locked(&self.entries).steps[position] = Entry {
            is_finished,
            result: Some(result),
        };
    }

    /// Gives an emitted step its position.
    pub fn add(&self, name: Name) -> usize {
        let mut entries = locked(&self.entries);
        entries.emitted.insert(name);
        entries.steps.push(Entry::default());
        entries.steps.len() - 1
    }

    /// Unless it `keeps_all`, this drops the results that nothing in the body can still read.
    pub fn save(&self, keeps_all: bool) -> SavedScope {
        let entries = locked(&self.entries);
        let mut is_read = vec![keeps_all; entries.steps.len()];
        for position in self.read_by_return() {
            is_read[position] = true;
        }
        for (is_read, dependants) in is_read.iter_mut().zip(&self.body.dependants) {
            *is_read |= dependants.iter().any(|it| !entries.steps[*it].is_finished);
        }
        let (mut finished, mut results) = (Vec::<Range<usize>>::new(), Vec::new());
        for (position, entry) in entries.steps.iter().enumerate() {
            match finished.last_mut() {
                _ if !entry.is_finished => {}
                Some(range) if range.end == position => range.end += 1,
                _ => finished.push(position..position + 1),
            }
            if let Some(result) = entry.result.as_ref().filter(|_| is_read[position]) {
                results.push((position, result.clone()));
            }
        }
        SavedScope {
            emitted: entries.emitted.clone(),
            finished,
            results,
        }
    }

    /// The positions of the steps that the body's own result is made from.
    fn read_by_return(&self) -> Vec<usize> {
        let Some(result) = &self.body.result else {
            return Vec::from_iter(self.body.steps.len().checked_sub(1));
        };
        let references = result.expressions().iter().flat_map(|it| &it.references);
        let of_steps = references.filter(|reference| &*reference.root == "steps");
        of_steps
            .filter_map(|reference| self.body.positions.get(reference.first_key()?).copied())
            .collect()
    }

    /// Gives `None` if `saved` has a position that the body lacks.
    pub fn restore(body: &Arc<Body>, saved: SavedScope) -> Option<Self> {
        let mut steps = vec![Entry::default(); body.steps.len() + saved.emitted.len()];
        for position in saved.finished.into_iter().flatten() {
            steps.get_mut(position)?.is_finished = true;
        }
        for (position, result) in saved.results {
            steps.get_mut(position)?.result = Some(result);
        }
        let emitted = saved.emitted;
        Some(Self {
            body: body.clone(),
            entries: Mutex::new(Entries { emitted, steps }),
        })
    }

    pub fn has_dropped_results(&self) -> bool {
        (locked(&self.entries).steps.iter()).any(|it| it.is_finished && it.result.is_none())
    }
}
