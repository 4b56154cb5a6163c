//! The span, events and metrics of one request. They hold no path, query or header, any of which may
//! be secret.

mod body;

use std::any::Any;
use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{Method, Response, StatusCode};
use tracing::{Level, Span, field};

use self::body::TracedBody;
use super::events::{FLOW, MILESTONES, REQUEST_SPAN, milliseconds};
use super::metrics::GatewayMetrics;
use super::target::TargetLease;
use crate::{Body, BoxError, locked};

/// Numbers requests, so that one request's log lines can be found together.
static NEXT_ID: AtomicU64 = AtomicU64::new(1);

/// Which way bytes go.
#[derive(Clone, Copy)]
pub enum Side {
    /// From the client to the target.
    Request,
    /// From the target to the client.
    Response,
}

/// One request's telemetry. The request counts as finished when the last reference is dropped.
pub struct RequestTrace {
    pub(super) span: Span,
    id: u64,
    began: Instant,
    metrics: Arc<GatewayMetrics>,
    state: Mutex<RequestState>,
    /// The client's connection, which counts as busy while this is held. `None` for a plugin's
    /// request.
    connection: Option<Arc<dyn Any + Send + Sync>>,
}

#[derive(Default)]
struct RequestState {
    /// Empty for a plugin's request.
    route: String,
    service: String,
    lease: Option<TargetLease>,
    status: Option<u16>,
    /// Whether there was an error, and no other target answered afterwards.
    has_failed: bool,
    /// For each side: the bytes so far, and when the latest arrived.
    flows: [(u64, Duration); 2],
}

/// Logs an event with all that is known of the request.
macro_rules! emit {
    ($trace:expr, $state:expr, $target:expr, $level:expr, $event:expr, $took:expr $(, $name:ident = $value:expr)*) => {
        tracing::event!(
            target: $target,
            parent: &$trace.span,
            $level,
            request = $trace.id,
            route = Some(&*$state.route).filter(|it| !it.is_empty()),
            service = Some(&*$state.service).filter(|it| !it.is_empty()),
            url = $state.lease.as_ref().map(|lease| &*lease.0.url),
            status = $state.status,
            ms = milliseconds($took),
            $($name = $value,)*
            "gateway.request.{}",
            $event
        )
    };
}

impl RequestTrace {
    /// A span that has not been entered, so that it can still be given a parent.
    pub fn span(kind: &str, method: &Method) -> Span {
        tracing::info_span!(
            target: REQUEST_SPAN,
            "gateway.request",
            otel.kind = kind,
            otel.status_code = field::Empty,
            error.type = field::Empty,
            http.request.method = method.as_str(),
            http.response.status_code = field::Empty,
            http.route = field::Empty,
            service = field::Empty,
        )
    }

    pub(super) fn outbound(
        metrics: &Arc<GatewayMetrics>,
        method: &Method,
        service: &str,
    ) -> Arc<Self> {
        Self::start(metrics, Self::span("client", method), service, None)
    }

    pub(super) fn inbound(
        metrics: &Arc<GatewayMetrics>,
        span: Span,
        connection: Arc<dyn Any + Send + Sync>,
    ) -> Arc<Self> {
        Self::start(metrics, span, "", Some(connection))
    }

    fn start(
        metrics: &Arc<GatewayMetrics>,
        span: Span,
        service: &str,
        connection: Option<Arc<dyn Any + Send + Sync>>,
    ) -> Arc<Self> {
        let trace = Self {
            span,
            id: NEXT_ID.fetch_add(1, Relaxed),
            began: Instant::now(),
            metrics: metrics.clone(),
            state: Mutex::new(RequestState {
                service: service.into(),
                ..RequestState::default()
            }),
            connection,
        };
        trace.milestone("start", |_| ());
        trace.into()
    }

    fn milestone(&self, event: &str, update: impl FnOnce(&mut RequestState)) {
        let mut state = locked(&self.state);
        update(&mut state);
        let took = self.count(event, &state);
        emit!(self, state, MILESTONES, Level::TRACE, event, took);
    }

    fn count(&self, event: &str, state: &RequestState) -> Duration {
        let took = self.began.elapsed();
        self.metrics
            .request_event(event, &state.route, &state.service, took, 0);
        took
    }

    /// Records the route that the request matched. `service` is empty if the route leads to a run.
    pub fn matched(&self, route: &str, service: &str) {
        self.span.record("http.route", route);
        let mut state = locked(&self.state);
        (state.route, state.service) = (route.into(), service.into());
    }

    /// Records that the request goes to a run.
    pub fn routed_to_run(&self) {
        self.milestone("routed", |_| ());
    }

    /// Keeps the lease until the request stops, or goes to another target.
    pub(super) fn routed_to(&self, lease: TargetLease) {
        self.span.record("service", &*lease.0.service);
        self.milestone("routed", |state| state.lease = Some(lease));
    }

    pub(super) fn status_received(&self, status: StatusCode) {
        self.milestone("status_received", |state| {
            (state.status, state.has_failed) = (Some(status.as_u16()), false);
        });
    }

    /// Records that the connection has become a WebSocket.
    pub fn upgraded(&self) {
        self.milestone("upgraded", |_| ());
    }

    /// Records the response's status, and traces its body.
    pub fn respond<B>(self: &Arc<Self>, response: Response<B>) -> Response<Body>
    where
        B: hyper::body::Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
    {
        let status = response.status().as_u16();
        self.span
            .record("http.response.status_code", i64::from(status));
        self.milestone("response_started", |state| {
            state.status = Some(status);
            self.metrics.response(&state.route, &state.service, status);
        });
        response.map(|body| self.watch(Side::Response, body, None))
    }

    /// Traces a body, and fails it if it stalls for longer than `stall_timeout`.
    pub fn watch<B>(self: &Arc<Self>, side: Side, body: B, stall_timeout: Option<Duration>) -> Body
    where
        B: hyper::body::Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
    {
        Body::new(TracedBody::new(body, self.clone(), side, stall_timeout))
    }

    pub(super) fn chunk(&self, side: Side, bytes: u64) {
        self.flow(
            ["request_chunk", "response_chunk"][side as usize],
            side,
            bytes,
        );
    }

    /// Records one WebSocket frame with a payload of `bytes`.
    pub fn frame(&self, side: Side, bytes: u64) {
        self.flow(["client_frame", "target_frame"][side as usize], side, bytes);
    }

    fn flow(&self, event: &str, side: Side, bytes: u64) {
        let (mut state, now) = (locked(&self.state), self.began.elapsed());
        let (total, last) = state.flows[side as usize];
        state.flows[side as usize] = (total.saturating_add(bytes), now);
        let took = now.saturating_sub(last);
        self.metrics
            .request_event(event, &state.route, &state.service, took, bytes);
        emit!(self, state, FLOW, Level::TRACE, event, took, bytes = bytes);
    }

    /// Logs an error and marks the request as failed, unless another target answers it later.
    pub fn exception(&self, error: &dyn Display) {
        let mut state = locked(&self.state);
        state.has_failed = true;
        let took = self.count("exception", &state);
        emit!(
            self,
            state,
            MILESTONES,
            Level::WARN,
            "exception",
            took,
            error = error.to_string()
        );
    }
}

impl Drop for RequestTrace {
    fn drop(&mut self) {
        let state = locked(&self.state);
        // By OpenTelemetry's conventions, a 4xx is an error of a client's span and not of a server's.
        let least_error = if self.connection.is_some() { 500 } else { 400 };
        let status = state.status.filter(|status| *status >= least_error);
        if status.is_some() || state.has_failed {
            let kind = status.map_or("_OTHER".into(), |status| status.to_string());
            self.span.record("otel.status_code", "error");
            self.span.record("error.type", kind);
        }
        let (took, [(sent, _), (received, _)]) = (self.count("stop", &state), state.flows);
        emit!(
            self,
            state,
            MILESTONES,
            Level::INFO,
            "stop",
            took,
            request_bytes = sent,
            response_bytes = received
        );
    }
}
