//! Collects the step events of runs.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use backstitch_runtime::{EventKind, Settings, Update};

use super::locked;

/// The step events of all a runtime's runs, in order.
pub struct EventLog(Arc<Mutex<Vec<Entry>>>);

struct Entry {
    run: String,
    kind: EventKind,
    step: String,
}

impl EventLog {
    /// A log of what the runtime that is made from `settings` will do.
    pub fn attach(settings: &mut Settings) -> Self {
        let entries = Arc::new(Mutex::new(Vec::new()));
        let log = Self(entries.clone());
        settings.add_observer(move |update| {
            if let Update::Event { run, event, .. } = update {
                locked(&entries).push(Entry {
                    run: run.into(),
                    kind: event.kind(),
                    step: event.step().into(),
                });
            }
        });
        log
    }

    /// The paths of the run's steps that had one of these events, each once, in order.
    pub(super) fn steps(&self, run: &str, kinds: &[EventKind]) -> Vec<String> {
        let (entries, mut seen) = (locked(&self.0), HashSet::new());
        entries
            .iter()
            .filter(|it| it.run == run && kinds.contains(&it.kind) && seen.insert(&it.step))
            .map(|it| it.step.clone())
            .collect()
    }
}
