//! The executor of a test: it answers mocked calls itself, and makes the others.

use std::collections::HashSet;
use std::sync::Mutex;

use backstitch_core::Json;
use backstitch_machine::{Function, Invocation, Outcome, Reply, Returned};
use backstitch_runtime::{Error, Executor, PendingCall};
use futures::future::BoxFuture;

use super::locked;
use super::paths::matches;

/// What each attempt gives. The last repeats, and with none the call succeeds.
#[derive(Clone, Debug)]
pub struct Mock {
    pub run: Vec<Outcome>,
    pub undo: Vec<Outcome>,
    pub compensate: Vec<Outcome>,
}

pub struct Mocks {
    /// By pattern. An exact path takes precedence, and otherwise the first that matches.
    mocks: Vec<(String, Mock)>,
    /// The paths that were called.
    reached: Mutex<HashSet<String>>,
    /// The paths whose last `run` failed, so that a supplied callback is their `compensate`.
    failed: Mutex<HashSet<String>>,
}

impl Mocks {
    pub fn new(mocks: Vec<(String, Mock)>) -> Self {
        Self {
            mocks,
            reached: Mutex::default(),
            failed: Mutex::default(),
        }
    }

    pub fn has_reached(&self, pattern: &str) -> bool {
        let reached = locked(&self.reached);
        reached.iter().any(|path| matches(pattern, path))
    }

    /// `None` if the call is not mocked.
    fn outcome(&self, call: &Invocation) -> Option<Outcome> {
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
            if matches!(outcome, Outcome::Failed(_)) {
                failed.insert(path.into());
            } else {
                failed.remove(path);
            }
        }
        Some(match (&call.function, outcome) {
            (Function::Compensate(_), Outcome::Done(result)) if !result.is_null() => {
                Outcome::Recovered(result)
            }
            (_, outcome) => outcome,
        })
    }
}

impl Executor for Mocks {
    fn execute(&self, call: PendingCall) -> BoxFuture<'static, Result<Reply, Error>> {
        let outcome = self.outcome(call.invocation());
        Box::pin(async move {
            match outcome {
                Some(outcome) => Ok(Reply::Returned(Returned::new(call.invocation(), outcome))),
                None => call.make().await,
            }
        })
    }
}
