//! Sends a trace's `tracestate` wherever a plugin sends its `traceparent`.
//!
//! W3C Trace Context requires the two to travel together, and a plugin may know only of the first.

use http::{HeaderMap, HeaderValue};
use serde::Deserialize;

#[derive(Deserialize)]
pub(crate) struct TraceState {
    traceparent: String,
    tracestate: String,
}

impl TraceState {
    /// From a call's `meta`, if that has one.
    pub fn of(meta: &str) -> Option<Self> {
        // Most have none, and are not worth parsing.
        meta.contains("tracestate")
            .then(|| serde_json::from_str(meta).ok())?
    }

    pub(super) fn add_to(&self, headers: &mut HeaderMap) {
        if headers
            .get("traceparent")
            .is_some_and(|sent| *sent == self.traceparent)
            && let Ok(state) = HeaderValue::from_str(&self.tracestate)
        {
            headers.entry("tracestate").or_insert(state);
        }
    }
}
