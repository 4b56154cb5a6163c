//! The executor of a drill's first run: it makes each call twice, as could happen after a crash, and
//! notes where the second differs.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use backstitch_core::Json;
use backstitch_core::plan::{Kind, Plan};
use backstitch_machine::{Function, Invocation, Outcome, Redactor, Reply, Returned, find_step};
use backstitch_runtime::{Error, Executor, PendingCall};
use futures::future::BoxFuture;

use super::locked;
use super::paths::pattern_of;

/// Clones share their findings.
#[derive(Clone)]
pub struct Repeater {
    plan: Arc<Plan>,
    redactor: Redactor,
    /// The first difference in each step's `run` and `undo`, by pattern and whether it is the undo.
    differences: Arc<Mutex<BTreeMap<(String, bool), String>>>,
}

impl Repeater {
    pub fn new(plan: &Arc<Plan>, redactor: Redactor) -> Self {
        Self {
            plan: plan.clone(),
            redactor,
            differences: Arc::default(),
        }
    }

    /// Each step's pattern, and what its repeat did.
    pub fn differences(&self) -> Vec<(String, String)> {
        locked(&self.differences)
            .iter()
            .map(|((step, _), what)| (step.clone(), what.clone()))
            .collect()
    }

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
        !matches!(call.function, Function::Wrap(_) | Function::Compensate(_))
            && (call.is_backward || is_repeatable())
    }

    fn compare(&self, call: &Invocation, first: &Outcome, second: &Outcome) {
        let function = if call.is_backward { "undo" } else { "run" };
        let brief = |value: &Json| format!("{:.80}", self.redactor.value(value).to_json());
        let what = match (
            comparable_part(call, first),
            comparable_part(call, second),
            second,
        ) {
            (Some(first), Some(second), _) if !call.is_backward && !first.equals(second) => {
                format!("`run` gave {}, and then {}", brief(first), brief(second))
            }
            (.., Outcome::Failed(failure) | Outcome::Unknown(failure)) => format!(
                "a second `{function}` failed with {}",
                self.redactor.failure(failure)
            ),
            _ => return,
        };
        locked(&self.differences)
            .entry((pattern_of(&call.path), call.is_backward))
            .or_insert(what);
    }
}

impl Executor for Repeater {
    fn execute(&self, call: PendingCall) -> BoxFuture<'static, Result<Reply, Error>> {
        let repeater = self.clone();
        Box::pin(async move {
            let (invocation, duplicate) = (call.invocation().clone(), call.duplicate());
            let first = call.make().await?;
            let Some(once) = success(&first).filter(|_| repeater.repeats(&invocation)) else {
                return Ok(first);
            };
            let second = duplicate.await.make().await?;
            if let Reply::Returned(twice) = &second {
                repeater.compare(&invocation, once, &twice.outcome);
            }
            // A repeat that fails must not keep the first call's effect from being undone.
            Ok(if success(&second).is_some() {
                second
            } else {
                first
            })
        })
    }
}

fn success(reply: &Reply) -> Option<&Outcome> {
    match reply {
        Reply::Returned(Returned {
            outcome: outcome @ (Outcome::Done(_) | Outcome::Halt(_) | Outcome::Expand(..)),
            ..
        }) => Some(outcome),
        _ => None,
    }
}

/// The part of a success that a repeat must give again. A server may well answer a repeat with
/// another status and date.
fn comparable_part<'a>(call: &Invocation, outcome: &'a Outcome) -> Option<&'a Json> {
    let (Outcome::Done(result) | Outcome::Halt(result) | Outcome::Expand(result, _)) = outcome
    else {
        return None;
    };
    result
        .get("body")
        .filter(|_| call.target.plugin.ends_with("#http"))
        .or(Some(result))
}
