//! The tracing spans of runs and calls, and the trace context that a call gets.
//!
//! A failed span names the error's code and never its message, which may quote a run's data.

use backstitch_core::Json;
use backstitch_machine::{Function, Invocation, Outcome, Reply, Status};
use tracing::Span;

use crate::ports::Monitor;
use crate::{Error, Run};

/// The error of a span in which the runtime failed, rather than a step.
const ENGINE_FAULT: &str = "engine_fault";

pub(crate) fn of_call(invocation: &Invocation) -> Span {
    let function = match invocation.function {
        Function::Run | Function::Wrap(_) => "run",
        Function::Compensate(_) => "compensate",
        Function::Undo(_) => "undo",
    };
    tracing::info_span!(
        "call",
        step = &*invocation.path,
        plugin = &*invocation.target.plugin,
        uses = &*invocation.target.step,
        function,
        attempt = invocation.attempt,
        otel.status_description = tracing::field::Empty,
        error.type = tracing::field::Empty,
    )
}

/// The `meta` of a call that is made under the current span, in a run that started with this context.
pub(crate) fn meta(
    monitor: &dyn Monitor,
    traceparent: Option<&str>,
    tracestate: Option<&str>,
) -> Option<Json> {
    let parent = monitor
        .traceparent()
        .or_else(|| traceparent.map(String::from))?;
    let (parent, state) = (
        ("traceparent", parent),
        tracestate.map(|text| ("tracestate", text.to_owned())),
    );
    let entries = [parent].into_iter().chain(state);
    Some(Json::object(
        entries.map(|(name, text)| (name, text.into())),
    ))
}

pub(crate) fn end_call(span: &Span, reply: &Result<Reply, Error>) {
    match reply {
        Ok(Reply::Returned(returned)) => match &returned.outcome {
            Outcome::Failed(failure)
            | Outcome::Unknown(failure)
            | Outcome::Refused(failure)
            | Outcome::Retry(Some(failure), _) => fail(span, &failure.code),
            _ => {}
        },
        Ok(_) => {}
        Err(_) => fail(span, ENGINE_FAULT),
    }
}

/// A run that was cancelled or undone did as it was told, so its span has no error.
pub(crate) fn end_run(span: &Span, exit: &Result<Option<Run>, Error>) {
    match exit {
        Ok(Some(run)) if matches!(run.status, Status::Failed | Status::Stuck) => {
            fail(span, run.status.as_str());
        }
        Ok(_) => {}
        Err(_) => fail(span, ENGINE_FAULT),
    }
}

/// The span must have been made with both fields.
fn fail(span: &Span, code: &str) {
    span.record("otel.status_description", code);
    span.record("error.type", code);
}
