//! The component's side of `wit/plugin.wit`.

mod http;

use self::bindings::backstitch::plugin::{host, types};
use self::bindings::exports::backstitch::plugin::step::Guest;
pub(crate) use self::http::exchange;
use crate::host::Level;
use crate::verbatim::Verbatim;
use crate::{Call, Compensated, Failure, Outcome, Plugin, Result};

#[allow(missing_docs, unsafe_code, reason = "generated")]
pub mod bindings {
    wit_bindgen::generate!({ world: "plugin", path: "wit", pub_export_macro: true });
}

#[doc(hidden)]
pub trait Exported {
    fn plugin() -> Plugin;
}

impl<T: Exported> Guest for T {
    fn describe() -> Vec<types::StepInfo> {
        let lower = |step: crate::StepInfo| types::StepInfo {
            name: step.name.into(),
            description: step.description,
            args_schema: Some(step.args_schema.to_string()),
        };
        T::plugin().describe().into_iter().map(lower).collect()
    }

    fn can(step: String, capability: types::Capability) -> bool {
        match capability {
            types::Capability::Compensate => T::plugin().can_compensate(&step),
            types::Capability::Undo => T::plugin().can_undo(&step),
        }
    }

    fn run(call: types::Call) -> types::RunResult {
        use types::RunResult::{Done, Expand, Failed, Halt, Retry};
        match T::plugin().run(&lift_call(call)) {
            Ok(Outcome::Done(value)) => Done(value),
            Ok(Outcome::Halt(value)) => Halt(value),
            Ok(Outcome::Expand { value, steps }) => Expand(types::Expansion {
                value,
                steps: steps.to_string(),
            }),
            Err(failure) => lower_failure(failure, Retry, Failed),
        }
    }

    fn compensate(call: types::Call, reason: types::Failure) -> types::CompensateResult {
        use types::CompensateResult::{Done, Failed, Recovered, Retry};
        match T::plugin().compensate(&lift_call(call), lift_failure(reason)) {
            Ok(Compensated::Done) => Done,
            Ok(Compensated::Recovered(value)) => Recovered(value),
            Err(failure) => lower_failure(failure, Retry, Failed),
        }
    }

    fn undo(call: types::Call, value: String) -> types::UndoResult {
        use types::UndoResult::{Done, Failed, Retry};
        match T::plugin().undo(&lift_call(call), &value) {
            Ok(()) => Done,
            Err(failure) => lower_failure(failure, Retry, Failed),
        }
    }
}

fn lift_call(call: types::Call) -> Call {
    let types::Call {
        step,
        args,
        options,
        context,
        run_id,
        path,
        attempt,
        idempotency_key,
        meta,
    } = call;
    Call {
        step,
        run_id,
        path,
        attempt,
        idempotency_key,
        args,
        options,
        context,
        meta,
    }
}

fn lift_failure(failure: types::Failure) -> Failure {
    let (details, verbatim) = Verbatim::read(&failure.details.unwrap_or_default());
    Failure {
        details: details.map(Box::new),
        verbatim,
        ..Failure::new(failure.code, failure.message)
    }
}

fn lower_failure<R>(
    failure: Failure,
    retry: fn(types::RetryRequest) -> R,
    failed: fn(types::Failure) -> R,
) -> R {
    let reason = types::Failure {
        code: failure.code,
        message: failure.message,
        details: failure.details.map(|it| failure.verbatim.write(&it)),
    };
    match failure.retry {
        Some(request) => retry(types::RetryRequest {
            reason: request.has_reason.then_some(reason),
            after_ms: request
                .after
                .map(|after| after.as_millis().try_into().unwrap_or(u32::MAX)),
        }),
        None => failed(reason),
    }
}

pub(crate) fn log(level: Level, message: &str) {
    let level = match level {
        Level::Trace => host::Level::Trace,
        Level::Debug => host::Level::Debug,
        Level::Info => host::Level::Info,
        Level::Warn => host::Level::Warn,
        Level::Error => host::Level::Error,
    };
    host::log(level, message);
}

pub(crate) use host::{load, secret};

pub(crate) fn save(key: &str, value: &[u8]) -> Result<()> {
    host::save(key, value).map_err(lift_failure)
}

pub(crate) fn run_body(args: &str) -> Result<String> {
    host::run_body(args).map_err(lift_failure)
}
