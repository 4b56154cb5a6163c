//! Compares a run with what its test expects.

use backstitch::{EventKind, Outstanding, Run, Status};
use backstitch_core::Json;
use console::style;
use similar::{ChangeTag, TextDiff};

use super::Trail;
use crate::output::escape;

/// Lines that are the same are shown only this near to one that differs.
const CONTEXT_LINES: usize = 3;

/// What is left out is not checked, but for `status`.
#[derive(Default)]
pub struct Expected {
    pub status: Option<Status>,
    pub result: Option<Json>,
    /// Each is checked as far as it goes.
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

    /// A diff for each thing that is not as expected, as escaped lines.
    pub fn mismatches(&self, run: &Run, trail: &Trail) -> Vec<String> {
        let mut lines = diff("status", &Json::of(&self.status()), &Json::of(&run.status));
        lines.extend(
            self.result
                .iter()
                .flat_map(|result| diff("result", result, &Json::from(&run.result))),
        );
        if let Some(expected) = &self.errors {
            let as_far_as = |(index, error)| {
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
            lines.extend(diff(
                "errors",
                &expected.clone().into(),
                &run.errors.iter().enumerate().map(as_far_as).collect(),
            ));
        }
        let steps = |kinds| trail.steps(&run.id, kinds);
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
            lines.extend(expected.iter().flat_map(|expected| {
                diff(what, &sorted(expected.clone()), &sorted(actual.clone()))
            }));
        }
        lines
    }
}

/// Steps that overlap come in any order, so a test must not depend on it.
fn sorted(mut paths: Vec<String>) -> Json {
    paths.sort();
    Json::of(&paths)
}

fn diff(what: &str, expected: &Json, actual: &Json) -> Vec<String> {
    if expected.equals(actual) {
        return Vec::new();
    }
    let [expected, actual] = [expected, actual].map(|value| {
        let mut value = value.to_exact_value();
        value.sort_all_objects();
        // Without commas, a line does not differ just for being the last.
        let text = serde_json::to_string_pretty(&Json::from(&value)).unwrap_or_default();
        (text + "\n").replace(",\n", "\n")
    });
    let diff = TextDiff::from_lines(&expected, &actual);
    let groups = diff.grouped_ops(CONTEXT_LINES);
    let changes = groups
        .iter()
        .flatten()
        .flat_map(|operation| diff.iter_changes(operation))
        .map(|change| {
            let line = format!("  {} {}", change.tag(), escape(change.value().trim_end()));
            match change.tag() {
                ChangeTag::Delete => style(line).red().to_string(),
                ChangeTag::Insert => style(line).green().to_string(),
                ChangeTag::Equal => line,
            }
        });
    [format!("{what} (- expected, + actual):")]
        .into_iter()
        .chain(changes)
        .collect()
}
