//! What a trace is told of runs and calls, and what a call is told of its trace.
//!
//! A failed span names the error's code and never its message, which may quote a run's data.

use backstitch_core::Json;
use backstitch_machine::{Outcome, Reply, Status};
use tracing::Span;

use crate::drive::Context;
use crate::{Error, Run};

/// The error of a span that the engine, and no step, could not carry through.
const ENGINE_FAULT: &str = "engine_fault";

/// The `meta` of a call that is made under the current span.
pub(crate) fn meta(context: &Context) -> Option<Json> {
    let (account, header) = (context.engine.account(), &context.header);
    let parent = account.and_then(|account| account.watcher().traceparent());
    let parent = (
        "traceparent",
        parent.or_else(|| header.traceparent.clone())?,
    );
    let state = header.tracestate.clone().map(|text| ("tracestate", text));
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
pub(crate) fn end_run(span: &Span, ending: &Result<Option<Run>, Error>) {
    match ending {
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
