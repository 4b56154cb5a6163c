//! Reads and writes W3C Trace Context: the headers `traceparent` and `tracestate`.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use axum::http::HeaderMap;
use backstitch_gateway::TraceContext;
use opentelemetry::Context;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

const TRACEPARENT: &str = "traceparent";
const TRACESTATE: &str = "tracestate";

/// Like the subscriber that it goes with, it is set once for the process.
static PROPAGATES: AtomicBool = AtomicBool::new(true);

pub(super) fn set_propagation(is_on: bool) {
    PROPAGATES.store(is_on, Relaxed);
}

fn read(traceparent: Option<&str>, tracestate: Option<&str>) -> Context {
    let headers: HashMap<_, _> = [(TRACEPARENT, traceparent), (TRACESTATE, tracestate)]
        .into_iter()
        .filter_map(|(name, text)| Some((name.to_owned(), text?.to_owned())))
        .collect();
    TraceContextPropagator::new().extract_with_context(&Context::new(), &headers)
}

fn read_headers(headers: &HeaderMap) -> Context {
    if !PROPAGATES.load(Relaxed) {
        return Context::new();
    }
    let texts = |name| Vec::from_iter(headers.get_all(name).iter().flat_map(|it| it.to_str()));
    // Only `tracestate` may be split over several lines.
    match texts(TRACEPARENT)[..] {
        [parent] => read(Some(parent), Some(&texts(TRACESTATE).join(","))),
        _ => Context::new(),
    }
}

fn write(context: &Context) -> Option<TraceContext> {
    let mut headers = HashMap::new();
    TraceContextPropagator::new().inject_context(context, &mut headers);
    Some(TraceContext {
        parent: headers.remove(TRACEPARENT)?,
        state: headers.remove(TRACESTATE).filter(|it| !it.is_empty()),
    })
}

/// Makes a span that has not been entered a child of `traceparent`, or else the root of a trace.
pub fn set_parent(span: &Span, traceparent: Option<&str>, tracestate: Option<&str>) {
    if !span.is_disabled() {
        _ = span.set_parent(read(traceparent, tracestate));
    }
}

/// As [`set_parent`], with what a client sent.
pub fn set_parent_from_headers(span: &Span, headers: &HeaderMap) {
    if !span.is_disabled() {
        _ = span.set_parent(read_headers(headers));
    }
}

/// What a request's work passes on: its span's context, or else the client's, if that is well formed.
pub fn outgoing_context(span: &Span, headers: &HeaderMap) -> Option<TraceContext> {
    context_of(span).or_else(|| write(&read_headers(headers)))
}

/// `None` when no spans are recorded, or none is to be passed on.
pub fn context_of(span: &Span) -> Option<TraceContext> {
    if span.is_disabled() || !PROPAGATES.load(Relaxed) {
        return None;
    }
    write(&span.context())
}
