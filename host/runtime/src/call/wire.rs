//! Between a run's values and the JSON text that plugins exchange. What comes from a plugin has
//! its secrets masked, so that none reaches the journal. A result is the exception: the caller marks it.

use backstitch_core::json::MAX_DEPTH;
use backstitch_core::{Failure, Json, code};
use backstitch_machine::Outcome;
use backstitch_mask::Masker;
use backstitch_sandbox::{self as sandbox, CompensateResult, RetryRequest, RunResult, UndoResult};
use indexmap::IndexMap;
use serde_json::value::RawValue;

pub fn to_wire(failure: &Failure) -> sandbox::Failure {
    let details = (!failure.details.is_null()).then(|| failure.details.to_json());
    sandbox::Failure {
        code: failure.code.to_string(),
        message: failure.message.to_string(),
        details,
    }
}

/// Details that are not JSON are kept as text: the failure matters more than its form.
pub fn from_wire(failure: sandbox::Failure) -> Failure {
    let details = failure
        .details
        .map(|details| Json::parse(&details).unwrap_or_else(|_| flatten_deep_members(&details)));
    Failure {
        details: details.unwrap_or_default(),
        ..Failure::new(&failure.code, failure.message)
    }
}

/// Details that nest too deeply. Only the deep members become text, since `in_doubt` must stay readable.
fn flatten_deep_members(details: &str) -> Json {
    let Ok(members) = serde_json::from_str::<IndexMap<String, &RawValue>>(details) else {
        return details.into();
    };
    Json::object(members.into_iter().map(|(key, text)| {
        let value = Json::parse(text.get())
            .ok()
            .filter(|it| it.depth() < MAX_DEPTH);
        (key, value.unwrap_or_else(|| text.get().into()))
    }))
}

pub fn read_value(what: &str, text: &str) -> Result<Json, Failure> {
    Json::parse(text).map_err(|why| {
        Failure::new(
            code::INVALID_RESULT,
            format!("{what} is not usable JSON: {why}"),
        )
    })
}

pub fn read_outcome(outcome: sandbox::CallOutcome, masker: &Masker) -> Outcome {
    use sandbox::CallOutcome::{Compensate, Fault, Refused, Run, Undo};
    let result = |text: &str| read_value("the step's result", text);
    let retry =
        |request: RetryRequest| Outcome::Retry(request.reason.map(from_wire), request.after_ms);
    let outcome = match outcome {
        Run(RunResult::Done(text)) => result(&text).map(Outcome::Done),
        Run(RunResult::Halt(text)) => result(&text).map(Outcome::Halt),
        Run(RunResult::Expand(expansion)) => result(&expansion.value).map(|value| {
            // The step has succeeded, so it must be undone when its steps turn out to be invalid.
            Outcome::Expand(
                value,
                read_value("", &masker.mask_json(&expansion.steps))
                    .unwrap_or_else(|_| "text that is not JSON".into()),
            )
        }),
        Compensate(CompensateResult::Recovered(text)) => result(&text).map(Outcome::Recovered),
        Compensate(CompensateResult::Done) | Undo(UndoResult::Done) => {
            Ok(Outcome::Done(Json::Null))
        }
        Run(RunResult::Retry(request))
        | Compensate(CompensateResult::Retry(request))
        | Undo(UndoResult::Retry(request)) => Ok(retry(request)),
        Run(RunResult::Failed(failure))
        | Compensate(CompensateResult::Failed(failure))
        | Undo(UndoResult::Failed(failure)) => Ok(Outcome::Failed(from_wire(failure))),
        Fault(failure) => Err(from_wire(failure)),
        Refused(failure) => Ok(Outcome::Refused(from_wire(failure))),
    };
    outcome.unwrap_or_else(Outcome::Unknown)
}
