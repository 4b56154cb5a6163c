//! A plugin that misbehaves on request. It does without the SDK, which would keep it in line.
//!
//! `echo` gives back its arguments, and can compensate and undo. The `-in-undo` steps do the same
//! in `run`, and misbehave when undone. The others, in [`steps`], can only run.

mod http;
mod steps;

use serde_json::Value;

use crate::bindings::backstitch::plugin::types::{
    Call, Capability, CompensateResult, Failure, RunResult, StepInfo, UndoResult,
};
use crate::bindings::exports::backstitch::plugin::step::Guest;
use crate::steps::STEPS;

mod bindings {
    #![allow(unsafe_code, reason = "generated")]
    use super::Rogue;
    wit_bindgen::generate!({ path: "../../../wit", world: "plugin" });
    export!(Rogue);
}

struct Rogue;

/// Runs a step, whose result is text that need not be JSON.
fn perform(step: &str, args: &str) -> Result<String, Failure> {
    let args: Value = serde_json::from_str(args).unwrap_or_default();
    let (_, step) = STEPS
        .iter()
        .find(|(name, _)| *name == step)
        .expect("the step is listed");
    step(&args).map_err(|error| Failure {
        code: "rogue".into(),
        message: error.to_string(),
        details: None,
    })
}

impl Guest for Rogue {
    fn describe() -> Vec<StepInfo> {
        let names =
            STEPS
                .iter()
                .map(|(name, _)| *name)
                .chain(["echo", "spin-in-undo", "trap-in-undo"]);
        names
            .map(|name| StepInfo {
                name: name.into(),
                description: String::new(),
                args_schema: None,
            })
            .collect()
    }

    fn can(step: String, capability: Capability) -> bool {
        match capability {
            Capability::Compensate => step == "echo",
            Capability::Undo => step == "echo" || step.ends_with("-in-undo"),
        }
    }

    fn run(call: Call) -> RunResult {
        if call.step == "echo" || call.step.ends_with("-in-undo") {
            return RunResult::Done(call.args);
        }
        perform(&call.step, &call.args).map_or_else(RunResult::Failed, RunResult::Done)
    }

    fn compensate(_: Call, reason: Failure) -> CompensateResult {
        CompensateResult::Recovered(reason.message.len().to_string())
    }

    fn undo(call: Call, _: String) -> UndoResult {
        match call
            .step
            .strip_suffix("-in-undo")
            .map(|step| perform(step, &call.args))
        {
            Some(Err(failure)) => UndoResult::Failed(failure),
            _ => UndoResult::Done,
        }
    }
}
