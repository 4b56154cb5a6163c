//! Compares a run with what its test expects.

use backstitch_core::Json;
use backstitch_runtime::{EventKind, Outstanding, Run, Status};

use super::event_log::EventLog;

/// An expectation that a run did not meet.
pub struct Mismatch {
    /// Its key under `expect`.
    pub what: &'static str,
    /// What the test says.
    pub expected: Json,
    /// What the run has.
    pub actual: Json,
}

/// What is left out is not checked, but for `status`.
#[derive(Default)]
pub struct Expected {
    pub status: Option<Status>,
    pub result: Option<Json>,
    /// Of each error, only the keys that are given are checked.
    pub errors: Option<Vec<Json>>,
    pub ran: Option<Vec<String>>,
    pub undone: Option<Vec<String>>,
    pub compensated: Option<Vec<String>>,
    pub waiting: Option<Vec<String>>,
    pub outstanding: Option<Vec<String>>,
    pub left: Option<Vec<String>>,
}

impl Expected {
    fn status(&self) -> Status {
        let has_any =
            |list: &Option<Vec<String>>| list.as_ref().is_some_and(|list| !list.is_empty());
        match self.status {
            Some(status) => status,
            None if has_any(&self.outstanding) => Status::Stuck,
            None if self
                .errors
                .as_ref()
                .is_some_and(|errors| !errors.is_empty()) =>
            {
                Status::Failed
            }
            None if has_any(&self.waiting) => Status::Halted,
            None => Status::Succeeded,
        }
    }

    pub fn mismatches(&self, run: &Run, events: &EventLog) -> Vec<Mismatch> {
        let mut mismatches = Vec::new();
        let mut compare = |what, expected: Json, actual: Json| {
            if !expected.equals(&actual) {
                mismatches.push(Mismatch {
                    what,
                    expected,
                    actual,
                });
            }
        };
        compare("status", Json::of(&self.status()), Json::of(&run.status));
        if let Some(result) = &self.result {
            compare("result", result.clone(), Json::from(&run.result));
        }
        if let Some(expected) = &self.errors {
            let with_expected_keys = |(index, error)| {
                let error = Json::of(error);
                let keys = expected
                    .get(index)
                    .and_then(Json::as_map)
                    .map(|expected| expected.keys());
                keys.map_or(error.clone(), |keys| {
                    Json::object(
                        keys.map(|key| (key.clone(), error.get(key).cloned().unwrap_or_default())),
                    )
                })
            };
            compare(
                "errors",
                expected.clone().into(),
                run.errors
                    .iter()
                    .enumerate()
                    .map(with_expected_keys)
                    .collect(),
            );
        }
        let steps = |kinds| events.steps(&run.id, kinds);
        let paths = |items: &[Outstanding]| items.iter().map(|item| item.step.clone()).collect();
        for (what, expected, actual) in [
            ("ran", &self.ran, steps(&[EventKind::RunStart])),
            ("undone", &self.undone, steps(&[EventKind::UndoComplete])),
            (
                "compensated",
                &self.compensated,
                steps(&[EventKind::CompensateComplete, EventKind::CompensateContinue]),
            ),
            (
                "waiting",
                &self.waiting,
                run.waiting.iter().map(|wait| wait.step.clone()).collect(),
            ),
            ("outstanding", &self.outstanding, paths(&run.outstanding)),
            ("left", &self.left, paths(&run.left)),
        ] {
            if let Some(expected) = expected {
                compare(what, sorted(expected.clone()), sorted(actual));
            }
        }
        mismatches
    }
}

/// Steps that overlap come in any order, so a test must not depend on it.
fn sorted(mut paths: Vec<String>) -> Json {
    paths.sort();
    Json::of(&paths)
}
