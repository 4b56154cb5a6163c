//! The plugin `t`, which does what its arguments say to a ledger that the engine cannot see.
//!
//! `run`, `compensate` and `undo` list an action for each attempt, of which the last repeats. `ms`
//! is how long `run` takes, and `value` is its result.

use std::collections::BTreeMap;

use backstitch_core::load::StepInfo;
use backstitch_core::run::{BodyRun, Function, Invocation, Outcome};
use backstitch_core::{Failure, Json, Name, code};

pub fn steps() -> Vec<StepInfo> {
    let step = |name, can_undo, can_compensate| StepInfo {
        can_undo,
        can_compensate,
        ..StepInfo::new(name)
    };
    vec![
        // These have an effect.
        step("do", true, false),
        step("guarded", true, true),
        step("wrap", true, false),
        step("bare", false, false),
        // These have none. `remove` takes back that of `bare`, given its result as `key`.
        step("remove", false, false),
        step("echo", false, false),
        step("pages", false, false),
        step("hook", false, false),
        step("bad_hook", false, false),
    ]
}

/// The path of each effect, by idempotency key.
#[derive(Clone, Default)]
pub struct Ledger(pub BTreeMap<Name, Name>);

impl Ledger {
    pub fn answer(&mut self, call: &Invocation) -> Outcome {
        let args = &call.arguments.args;
        let action = |phase| {
            let actions = args.get(phase).and_then(Json::as_list).unwrap_or_default();
            actions
                .get(call.attempt as usize - 1)
                .or(actions.last())
                .and_then(Json::as_str)
                .unwrap_or("done")
        };
        match (&call.function, &*call.target.step) {
            (Function::Undo(_), _) => self.take_back(call, &call.key, action("undo")),
            (Function::Compensate(_), _) => self.take_back(call, &call.key, action("compensate")),
            (Function::Wrap(bodies), _) => {
                wrap(args, bodies).unwrap_or_else(|| self.run(call, action("run")))
            }
            (_, "remove") => self.take_back(
                call,
                args.get("key").and_then(Json::as_str).unwrap_or(""),
                action("run"),
            ),
            (_, "echo") => Outcome::Done(args.clone()),
            (_, "pages") => Outcome::Done(page(args)),
            (_, "hook") => Outcome::Done(hook(args)),
            (_, "bad_hook") => setback(call, "failed"),
            _ => self.run(call, action("run")),
        }
    }

    fn run(&mut self, call: &Invocation, action: &str) -> Outcome {
        let args = &call.arguments.args;
        let fallback = if &*call.target.step == "bare" {
            &call.key
        } else {
            &call.path
        };
        let value = args
            .get("value")
            .cloned()
            .unwrap_or(Json::String(fallback.clone()));
        // A step that can compensate need not clean up before it fails.
        if matches!(action, "done" | "halt" | "expand" | "trap") || &*call.target.step == "guarded"
        {
            self.0.insert(call.key.clone(), call.path.clone());
        }
        match action {
            "done" => Outcome::Done(value),
            "halt" => Outcome::Halt(value),
            "expand" => Outcome::Expand(value, args.get("steps").unwrap().clone()),
            other => setback(call, other),
        }
    }

    fn take_back(&mut self, call: &Invocation, key: &str, action: &str) -> Outcome {
        if action == "done"
            || (action == "retry" && matches!(call.function, Function::Compensate(_)))
        {
            self.0.remove(key);
        }
        match action {
            "done" => Outcome::Done(Json::Null),
            "recovered" => Outcome::Recovered("recovered".into()),
            "halt" => Outcome::Halt(Json::Null),
            other => setback(call, other),
        }
    }
}

/// Any word that is not an action is a failure's code.
fn setback(call: &Invocation, action: &str) -> Outcome {
    let failure = |code| Failure::new(code, format!("attempt {}", call.attempt));
    match action {
        "retry" => Outcome::Retry(None, None),
        "busy" => Outcome::Retry(Some(failure("busy")), Some(7)),
        "trap" => Outcome::Unknown(failure(code::TRAP)),
        code => Outcome::Failed(failure(code)),
    }
}

/// Runs the body `times` times, and passes on its failure unless told to `swallow` it.
fn wrap(args: &Json, bodies: &[BodyRun]) -> Option<Outcome> {
    if let Some(Err(failure)) = bodies
        .last()
        .map(|body| &body.outcome)
        .filter(|_| args.get("swallow").is_none())
    {
        return Some(Outcome::Failed(failure.clone()));
    }
    let turn = bodies.len() as u64;
    (turn < args.get("times").and_then(Json::as_u64).unwrap_or(1))
        .then(|| Outcome::RunBody(Json::object([("turn", turn.into())])))
}

/// The integers below `total`.
fn page(args: &Json) -> Json {
    let number = |key| args.get(key).and_then(Json::as_u64).unwrap_or(0);
    let end = number("total").min(number("cursor") + number("limit"));
    let next = if end < number("total") {
        end.into()
    } else {
        Json::Null
    };
    Json::object([
        ("items", (number("cursor")..end).map(Json::from).collect()),
        ("next", next),
    ])
}

/// Leaves its mark on a context, a result or the errors.
fn hook(args: &Json) -> Json {
    let (name, value) = args.as_map().unwrap().iter().next().unwrap();
    match &**name {
        "context" => value.with([(
            "hooks",
            (value.get("hooks").and_then(Json::as_u64).unwrap_or(0) + 1).into(),
        )]),
        "result" => vec![value.clone()].into(),
        "errors" => value
            .as_list()
            .unwrap()
            .iter()
            .map(|error| error.with([("message", "reworded".into())]))
            .collect(),
        _ => Json::Null,
    }
}
