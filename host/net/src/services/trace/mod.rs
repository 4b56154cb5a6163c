//! The story of one request. It holds no path, query or header, any of which may be a secret.

mod body;

use std::any::Any;
use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::{Body, BoxError};
use bytes::Bytes;
use http::{Method, Response, StatusCode};
use tracing::{Level, Span, field};

use self::body::Watched;
use super::events::{FLOW, MILESTONES, REQUEST_SPAN, milliseconds};
use super::metrics::Metrics;
use super::target::Lease;
use crate::locked;

/// Ties a request's lines in the log together.
static NEXT_ID: AtomicU64 = AtomicU64::new(1);

/// Which way bytes go.
#[derive(Clone, Copy)]
pub enum Side {
    /// From the client to the target.
    Request,
    /// From the target to the client.
    Response,
}

/// Shared by all that works for the request, which stops when the last of them lets go.
pub struct RequestTrace {
    pub(super) span: Span,
    id: u64,
    began: Instant,
    metrics: Arc<Metrics>,
    facts: Mutex<Facts>,
    /// The client's connection, which is busy for as long as this lasts.
    connection: Option<Arc<dyn Any + Send + Sync>>,
}

#[derive(Default)]
struct Facts {
    /// Empty for a plugin's request.
    route: String,
    service: String,
    lease: Option<Lease>,
    status: Option<u16>,
    /// Whether something went wrong that no other target made up for.
    has_failed: bool,
    /// For each side: the bytes so far, and when the last came.
    flows: [(u64, Duration); 2],
}

/// Logs an event with all that is known of the request.
macro_rules! tell {
    ($trace:expr, $facts:expr, $target:expr, $level:expr, $event:expr, $took:expr $(, $name:ident = $value:expr)*) => {
        tracing::event!(
            target: $target,
            parent: &$trace.span,
            $level,
            request = $trace.id,
            route = Some(&*$facts.route).filter(|it| !it.is_empty()),
            service = Some(&*$facts.service).filter(|it| !it.is_empty()),
            url = $facts.lease.as_ref().map(|lease| &*lease.0.url),
            status = $facts.status,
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

    pub(super) fn outbound(metrics: &Arc<Metrics>, method: &Method, service: &str) -> Arc<Self> {
        Self::start(metrics, Self::span("client", method), service, None)
    }

    pub(super) fn inbound(
        metrics: &Arc<Metrics>,
        span: Span,
        connection: Arc<dyn Any + Send + Sync>,
    ) -> Arc<Self> {
        Self::start(metrics, span, "", Some(connection))
    }

    fn start(
        metrics: &Arc<Metrics>,
        span: Span,
        service: &str,
        connection: Option<Arc<dyn Any + Send + Sync>>,
    ) -> Arc<Self> {
        let trace = Self {
            span,
            id: NEXT_ID.fetch_add(1, Relaxed),
            began: Instant::now(),
            metrics: metrics.clone(),
            facts: Mutex::new(Facts {
                service: service.into(),
                ..Facts::default()
            }),
            connection,
        };
        trace.milestone("start", |_| ());
        trace.into()
    }

    fn milestone(&self, event: &str, learn: impl FnOnce(&mut Facts)) {
        let mut facts = locked(&self.facts);
        learn(&mut facts);
        let took = self.count(event, &facts);
        tell!(self, facts, MILESTONES, Level::TRACE, event, took);
    }

    fn count(&self, event: &str, facts: &Facts) -> Duration {
        let took = self.began.elapsed();
        self.metrics
            .request_event(event, &facts.route, &facts.service, took, 0);
        took
    }

    /// Records the route that the request matched. `service` is empty if the route leads to a run.
    pub fn matched(&self, route: &str, service: &str) {
        self.span.record("http.route", route);
        let mut facts = locked(&self.facts);
        (facts.route, facts.service) = (route.into(), service.into());
    }

    /// Records that the request goes to a run.
    pub fn routed_to_run(&self) {
        self.milestone("routed", |_| ());
    }

    /// Keeps the lease until the request stops, or goes to another target.
    pub(super) fn routed_to(&self, lease: Lease) {
        self.span.record("service", &*lease.0.service);
        self.milestone("routed", |facts| facts.lease = Some(lease));
    }

    pub(super) fn status_received(&self, status: StatusCode) {
        self.milestone("status_received", |facts| {
            (facts.status, facts.has_failed) = (Some(status.as_u16()), false);
        });
    }

    /// Records that the connection has become a WebSocket.
    pub fn upgraded(&self) {
        self.milestone("upgraded", |_| ());
    }

    /// Hands the response on, and follows its body.
    pub fn respond<B>(self: &Arc<Self>, response: Response<B>) -> Response<Body>
    where
        B: hyper::body::Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
    {
        let status = response.status().as_u16();
        self.span
            .record("http.response.status_code", i64::from(status));
        self.milestone("response_started", |facts| {
            facts.status = Some(status);
            self.metrics.response(&facts.route, &facts.service, status);
        });
        response.map(|body| self.watch(Side::Response, body, None))
    }

    /// Follows a body, which fails if it stalls for longer than `patience`.
    pub fn watch<B>(self: &Arc<Self>, side: Side, body: B, patience: Option<Duration>) -> Body
    where
        B: hyper::body::Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
    {
        Body::new(Watched::new(body, self.clone(), side, patience))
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
        let (mut facts, now) = (locked(&self.facts), self.began.elapsed());
        let (total, last) = facts.flows[side as usize];
        facts.flows[side as usize] = (total.saturating_add(bytes), now);
        let took = now.saturating_sub(last);
        self.metrics
            .request_event(event, &facts.route, &facts.service, took, bytes);
        tell!(self, facts, FLOW, Level::TRACE, event, took, bytes = bytes);
    }

    /// Logs an error and marks the request as failed, unless another target answers it later.
    pub fn exception(&self, error: &dyn Display) {
        let mut facts = locked(&self.facts);
        facts.has_failed = true;
        let took = self.count("exception", &facts);
        tell!(
            self,
            facts,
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
        let facts = locked(&self.facts);
        // By OpenTelemetry's conventions, a 4xx is an error of a client's span and not of a server's.
        let least_error = if self.connection.is_some() { 500 } else { 400 };
        let status = facts.status.filter(|status| *status >= least_error);
        if status.is_some() || facts.has_failed {
            let kind = status.map_or("_OTHER".into(), |status| status.to_string());
            self.span.record("otel.status_code", "error");
            self.span.record("error.type", kind);
        }
        let (took, [(sent, _), (received, _)]) = (self.count("stop", &facts), facts.flows);
        tell!(
            self,
            facts,
            MILESTONES,
            Level::INFO,
            "stop",
            took,
            request_bytes = sent,
            response_bytes = received
        );
    }
}
