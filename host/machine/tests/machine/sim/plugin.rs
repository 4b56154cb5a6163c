//! The plugin `t`, which does what its arguments say to a ledger that the engine cannot see.
//!
//! `run`, `compensate` and `undo` list an action for each attempt, of which the last repeats. `ms`
//! is how long `run` takes, and `value` is its result. The ledger is as hostile as the guarantees
//! allow: an effect may land whatever the call answers, unless that is a definite failure of a step
//! that cannot compensate.

use std::collections::BTreeMap;

use backstitch_core::load::StepInfo;
use backstitch_core::{Failure, Json, Name, code};
use backstitch_machine::{BodyRun, Function, Invocation, Outcome};
use fastrand::Rng;

/// The actions after which nobody knows whether the effect is there.
const UNCERTAIN: [&str; 4] = ["trap", "timeout", "unanswered", "gateway"];

pub fn steps() -> Vec<StepInfo> {
    let step = |name, can_undo, can_compensate| StepInfo {
        can_undo,
        can_compensate,
        ..StepInfo::new(name)
    };
    let reader = |name| StepInfo {
        args_schema: Some(Json::object([("x-read-only", true.into())])),
        ..StepInfo::new(name)
    };
    vec![
        // These have an effect that can be undone: that of `bare` by `remove`.
        step("do", true, false),
        step("guarded", true, true),
        step("wrap", true, false),
        step("guarded_wrap", true, true),
        step("bare", false, false),
        // These have one that cannot.
        step("mail", false, false),
        step("guarded_mail", false, true),
        // These have none. `remove` is given the result of `bare` as `key`.
        step("remove", false, false),
        step("sweep", false, false),
        reader("echo"),
        reader("pages"),
        step("hook", false, false),
        step("bad_hook", false, false),
    ]
}

/// The path of each effect, by idempotency key.
#[derive(Clone, Default)]
pub struct Ledger {
    pub undoable: BTreeMap<Name, Name>,
    pub permanent: BTreeMap<Name, Name>,
    /// Decides whether an uncertain effect lands, and whether a repeat is refused. Without it the
    /// effect always lands, and no repeat is refused.
    pub random: Option<Rng>,
}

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
            (Function::Wrap(bodies), _) => self.wrap(call, bodies, action("run")),
            (_, "remove") => self.take_back(
                call,
                args.get("key").and_then(Json::as_str).unwrap_or(""),
                action("run"),
            ),
            // A supplied compensation, which has the path of its step.
            (_, "sweep") => {
                self.undoable.retain(|_, path| *path != call.path);
                Outcome::Done(Json::Null)
            }
            (_, "echo") => Outcome::Done(args.clone()),
            (_, "pages") => Outcome::Done(page(call)),
            (_, "hook") => Outcome::Done(hook(args)),
            (_, "bad_hook") => setback(call, "failed"),
            _ if self.effects_of(call).contains_key(&call.key) && self.one_in(3) => {
                setback(call, "conflict")
            }
            _ => self.run(call, action("run")),
        }
    }

    fn one_in(&mut self, chances: u32) -> bool {
        (self.random.as_mut()).is_some_and(|random| random.u32(..chances) == 0)
    }

    fn effects_of(&mut self, call: &Invocation) -> &mut BTreeMap<Name, Name> {
        match call.target.step.ends_with("mail") {
            true => &mut self.permanent,
            false => &mut self.undoable,
        }
    }

    fn land(&mut self, call: &Invocation) {
        self.effects_of(call)
            .insert(call.key.clone(), call.path.clone());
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
        let may_land = UNCERTAIN.contains(&action) || call.target.step.starts_with("guarded");
        if matches!(action, "done" | "halt" | "expand") || (may_land && !self.one_in(4)) {
            self.land(call);
        }
        match action {
            "done" => Outcome::Done(value),
            "halt" => Outcome::Halt(value),
            "expand" => Outcome::Expand(value, args.get("steps").unwrap().clone()),
            other => setback(call, other),
        }
    }

    /// A wrapper has its effect before its body runs, and takes it back before a definite failure.
    fn wrap(&mut self, call: &Invocation, bodies: &[BodyRun], action: &str) -> Outcome {
        let early = next_turn(&call.arguments.args, bodies);
        if matches!(early, Some(Outcome::RunBody(_))) {
            self.land(call);
        } else if &*call.target.step == "wrap" && (early.is_some() || !UNCERTAIN.contains(&action))
        {
            self.undoable.remove(&call.key);
        }
        early.unwrap_or_else(|| self.run(call, action))
    }

    fn take_back(&mut self, call: &Invocation, key: &str, action: &str) -> Outcome {
        // Only what answers `done` must have taken the effect away.
        if action == "done" || (action != "recovered" && self.one_in(4)) {
            self.effects_of(call).remove(key);
        }
        match action {
            "done" => Outcome::Done(Json::Null),
            "recovered" => {
                self.land(call);
                Outcome::Recovered("recovered".into())
            }
            "halt" => Outcome::Halt(Json::Null),
            other => setback(call, other),
        }
    }
}

/// Any word that is not an action is a failure's code.
fn setback(call: &Invocation, action: &str) -> Outcome {
    let failure = |code| Failure::new(code, format!("attempt {}", call.attempt));
    let with_detail = |code, name, value: Json| Failure {
        details: Json::object([(name, value)]),
        ..failure(code)
    };
    match action {
        "retry" => Outcome::Retry(None, None),
        "busy" => Outcome::Retry(Some(failure("busy")), Some(7)),
        "trap" | "timeout" => Outcome::Unknown(failure(action)),
        "unanswered" => Outcome::Failed(failure(code::OUTCOME_UNKNOWN)),
        "gateway" => Outcome::Failed(with_detail("http_504", "in_doubt", true.into())),
        "throttled" => {
            let day = 86_400_000u64.into();
            Outcome::Failed(with_detail("http_429", "retry_after_ms", day))
        }
        code => Outcome::Failed(failure(code)),
    }
}

/// Runs the body `times` times, and passes on its failure unless told to `swallow` it.
fn next_turn(args: &Json, bodies: &[BodyRun]) -> Option<Outcome> {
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

/// The integers below `total`, or else the pages that `script` lists, one for each call.
fn page(call: &Invocation) -> Json {
    let args = &call.arguments.args;
    if let Some(script) = args.get("script").and_then(Json::as_list) {
        let (_, number) = call.path.trim_end_matches(')').rsplit_once(' ').unwrap();
        return script[number.parse::<usize>().unwrap() % script.len()].clone();
    }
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
