//! Watches one run of a drill, and in the first makes each call twice.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use backstitch::Rehearsal;
use backstitch_core::Json;
use backstitch_core::plan::{Kind, Plan};
use backstitch_machine::{Function, Invocation, Outcome, Redactor, find_step};

use super::{Payloads, locked, pattern_of};

pub struct Drill {
    plan: Arc<Plan>,
    repeats: bool,
    redactor: Redactor,
    pub payloads: Payloads,
    /// The first trouble with each step's `run` and `undo`, by pattern and whether it is the undo.
    repeats_differ: Mutex<BTreeMap<(String, bool), String>>,
}

impl Drill {
    pub fn new(plan: &Arc<Plan>, inputs: &Json, payloads: Payloads, repeats: bool) -> Self {
        let mut redactor = Redactor::default();
        redactor.hide_inputs(plan, inputs);
        Self {
            plan: plan.clone(),
            repeats,
            redactor,
            payloads,
            repeats_differ: Mutex::default(),
        }
    }

    /// Each step's pattern, and what its repeat did.
    pub fn differences(&self) -> Vec<(String, String)> {
        locked(&self.repeats_differ)
            .iter()
            .map(|((step, _), what)| (step.clone(), what.clone()))
            .collect()
    }
}

/// The part of a success that a repeat must give again. A server may well answer a repeat with
/// another status and date.
fn essence<'a>(call: &Invocation, outcome: &'a Outcome) -> Option<&'a Json> {
    let (Outcome::Done(result) | Outcome::Halt(result) | Outcome::Expand(result, _)) = outcome
    else {
        return None;
    };
    result
        .get("body")
        .filter(|_| call.target.plugin.ends_with("#http"))
        .or(Some(result))
}

impl Rehearsal for Drill {
    /// The engine never repeats a `once` call. Whether an emitted step is one is not known here.
    fn repeats(&self, call: &Invocation) -> bool {
        let is_repeatable = || {
            find_step(
                &self.plan,
                &call.path,
                |step| matches!(&step.kind, Kind::Uses(uses) if !uses.once),
            )
            .is_some()
        };
        self.repeats
            && !matches!(call.function, Function::Wrap(_) | Function::Compensate(_))
            && (call.is_backward || is_repeatable())
    }

    fn repeated(&self, call: &Invocation, first: &Outcome, second: &Outcome) {
        let function = if call.is_backward { "undo" } else { "run" };
        let brief = |value: &Json| format!("{:.80}", self.redactor.value(value).to_json());
        let what = match (essence(call, first), essence(call, second), second) {
            (Some(first), Some(second), _) if !call.is_backward && !first.equals(second) => {
                format!("`run` gave {}, and then {}", brief(first), brief(second))
            }
            (.., Outcome::Failed(failure) | Outcome::Unknown(failure)) => format!(
                "a second `{function}` failed with {}",
                self.redactor.failure(failure)
            ),
            _ => return,
        };
        locked(&self.repeats_differ)
            .entry((pattern_of(&call.path), call.is_backward))
            .or_insert(what);
    }

    fn take_payload(&self, path: &str) -> Option<Json> {
        self.payloads.take(path)
    }

    fn refused(&self, why: String) {
        self.payloads.refused(why);
    }
}

impl std::fmt::Debug for Drill {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Drill").finish_non_exhaustive()
    }
}
