//! The world of one test: mocked steps, payloads, and a clock that does not wait.

use std::collections::HashSet;
use std::sync::Mutex;
use std::time::Duration;

use backstitch::Rehearsal;
use backstitch_core::Json;
use backstitch_core::plan::{Kind, Plan};
use backstitch_machine::{Function, Invocation, Outcome, find_step};

use super::file::Case;
use super::{Payloads, locked, matches};

/// What each attempt gives. The last repeats, and with none the call succeeds.
#[derive(Clone, Debug)]
pub struct Mock {
    pub run: Vec<Outcome>,
    pub undo: Vec<Outcome>,
    pub compensate: Vec<Outcome>,
}

#[derive(Debug)]
pub struct Mocks {
    mocks: Vec<(String, Mock)>,
    pub payloads: Payloads,
    /// How much more time may pass while the run is halted.
    skip: Mutex<Duration>,
    /// The paths that were called or waited at.
    reached: Mutex<HashSet<String>>,
    /// The paths whose last `run` failed, so that a supplied callback is their `compensate`.
    failed: Mutex<HashSet<String>>,
}

impl Mocks {
    pub fn of(case: &Case) -> Self {
        Self {
            mocks: case.mocks.clone(),
            payloads: Payloads::new(case.payloads.clone()),
            skip: case.skip.into(),
            reached: Mutex::default(),
            failed: Mutex::default(),
        }
    }

    /// Whether `pattern` names a step that can be mocked or answered. An emitted one must have been reached.
    pub fn is_known(&self, plan: &Plan, pattern: &str) -> bool {
        let path = pattern.replace("[*]", "[0]");
        let is_call = self.mocks.iter().any(|(mocked, _)| mocked == pattern);
        let written = match path.rsplit_once("/(") {
            Some((step, _)) => find_step(plan, step, |_| true),
            None if is_call => find_step(plan, &path, |step| {
                matches!(step.kind, Kind::Uses(_) | Kind::Around(..) | Kind::Spawn(_))
            }),
            None => find_step(plan, &path, |step| matches!(step.kind, Kind::Interrupt(_))),
        };
        written.is_some()
            || locked(&self.reached)
                .iter()
                .any(|path| matches(pattern, path))
    }
}

impl Rehearsal for Mocks {
    fn mock(&self, call: &Invocation) -> Option<Outcome> {
        let path = &*call.path;
        locked(&self.reached).insert(path.into());
        let (_, mock) = self
            .mocks
            .iter()
            .find(|(pattern, _)| pattern == path)
            .or_else(|| {
                self.mocks
                    .iter()
                    .find(|(pattern, _)| matches(pattern, path))
            })?;
        let mut failed = locked(&self.failed);
        let outcomes = match call.function {
            _ if !call.is_backward => &mock.run,
            Function::Compensate(_) => &mock.compensate,
            Function::Run if failed.contains(path) => &mock.compensate,
            _ => &mock.undo,
        };
        let outcome = outcomes
            .get(call.attempt as usize - 1)
            .or(outcomes.last())
            .cloned()
            .unwrap_or(Outcome::Done(Json::Null));
        if !call.is_backward {
            _ = if matches!(outcome, Outcome::Failed(_)) {
                failed.insert(path.into())
            } else {
                failed.remove(path)
            };
        }
        Some(match (&call.function, outcome) {
            (Function::Compensate(_), Outcome::Done(result)) if !result.is_null() => {
                Outcome::Recovered(result)
            }
            (_, outcome) => outcome,
        })
    }

    fn take_payload(&self, path: &str) -> Option<Json> {
        locked(&self.reached).insert(path.into());
        self.payloads.take(path)
    }

    fn refused(&self, why: String) {
        self.payloads.refused(why);
    }

    fn skips(&self, wait: Duration, is_halted: bool) -> bool {
        let mut left = locked(&self.skip);
        !is_halted || left.checked_sub(wait).map(|rest| *left = rest).is_some()
    }
}
