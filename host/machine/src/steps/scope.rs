//! The results of one run of a body, by name.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use crate::state::locked;
use backstitch_core::plan::Body;
use backstitch_core::{Json, Name};

/// Each name has a position: first the steps that were written, then those that were emitted.
pub struct Scope {
    body: Arc<Body>,
    entries: Mutex<Entries>,
}

struct Entries {
    emitted: HashMap<Name, usize>,
    /// With whether each is final. A step that was replaced has a result for its replacement to read.
    results: Vec<(Json, bool)>,
}

impl Scope {
    pub fn new(body: &Arc<Body>) -> Self {
        let entries = Entries {
            emitted: HashMap::new(),
            results: vec![(Json::Null, false); body.steps.len()],
        };
        Self {
            body: body.clone(),
            entries: Mutex::new(entries),
        }
    }

    pub fn position_of(&self, name: &str) -> Option<usize> {
        self.body
            .positions
            .get(name)
            .copied()
            .or_else(|| locked(&self.entries).emitted.get(name).copied())
    }

    pub fn result_of(&self, name: &str) -> Option<Json> {
        self.position_of(name)
            .map(|position| self.result_at(position))
    }

    pub fn result_at(&self, position: usize) -> Json {
        locked(&self.entries).results[position].0.clone()
    }

    pub fn is_finished(&self, position: usize) -> bool {
        locked(&self.entries).results[position].1
    }

    pub fn set(&self, position: usize, result: Json, is_final: bool) {
        locked(&self.entries).results[position] = (result, is_final);
    }

    /// Gives an emitted step its position.
    pub fn add(&self, name: Name) -> usize {
        let mut entries = locked(&self.entries);
        let position = entries.results.len();
        entries.results.push((Json::Null, false));
        entries.emitted.insert(name, position);
        position
    }
}
