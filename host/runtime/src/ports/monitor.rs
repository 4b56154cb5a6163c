//! The host's view of what a tenant's runs do.

use tracing::Span;

use crate::Update;

/// Receives updates, and ties the spans of runs into traces.
pub trait Monitor: Send + Sync {
    /// Is called before the observers. The run waits meanwhile, so it must be quick.
    fn observe(&self, update: Update<'_>);

    /// Makes a run's new span part of the trace that started the run.
    fn link_span(&self, span: &Span, traceparent: Option<&str>, tracestate: Option<&str>);

    /// The `traceparent` of the current span, if spans are being recorded.
    fn traceparent(&self) -> Option<String>;
}
