//! Trying workflows out: with mocks for `test`, and for real for `drill`.

pub mod drill;
pub mod expect;
pub mod file;
pub mod mocks;

use std::collections::HashSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use backstitch::{EventKind, Update};
use backstitch_core::Json;

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A path with `[*]` for each element's number.
pub fn pattern_of(path: &str) -> String {
    let mut parts = path.split('[');
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |pattern, part| {
        pattern + "[*" + part.trim_start_matches(|c: char| c.is_ascii_digit())
    })
}

/// Whether `pattern` is `path`, but for `[*]` in place of some numbers.
pub fn matches(pattern: &str, path: &str) -> bool {
    let is_alike = |(pattern, part): (&str, &str)| pattern == part || pattern == pattern_of(part);
    pattern.split('/').count() == path.split('/').count()
        && pattern.split('/').zip(path.split('/')).all(is_alike)
}

/// Answers to interrupts, by pattern. A path is answered once.
#[derive(Debug, Default)]
pub struct Payloads {
    given: Vec<(String, Json)>,
    answered: Mutex<HashSet<String>>,
    refusals: Mutex<Vec<String>>,
}

impl Payloads {
    pub fn new(given: Vec<(String, Json)>) -> Self {
        Self {
            given,
            ..Self::default()
        }
    }

    fn take(&self, path: &str) -> Option<Json> {
        let (_, payload) = self
            .given
            .iter()
            .find(|(pattern, _)| matches(pattern, path))?;
        locked(&self.answered)
            .insert(path.into())
            .then(|| payload.clone())
    }

    fn refused(&self, why: String) {
        locked(&self.refusals).push(why);
    }

    pub fn refusals(&self) -> Vec<String> {
        locked(&self.refusals).clone()
    }
}

/// What runs have done, as an observer hears it.
#[derive(Clone, Default)]
pub struct Trail(Arc<Mutex<Vec<(String, EventKind, String)>>>);

impl Trail {
    pub fn observer(&self) -> impl Fn(Update<'_>) + Send + Sync + 'static {
        let trail = self.clone();
        move |update| {
            if let Update::Event { run, event, .. } = update {
                locked(&trail.0).push((run.into(), event.kind(), event.step().into()));
            }
        }
    }

    /// The paths of the run's steps that had one of these events, each once, in order.
    pub fn steps(&self, run: &str, kinds: &[EventKind]) -> Vec<String> {
        let (events, mut seen) = (locked(&self.0), HashSet::new());
        let events = events
            .iter()
            .filter(|(id, kind, step)| id == run && kinds.contains(kind) && seen.insert(step));
        events.map(|(.., step)| step.clone()).collect()
    }
}
