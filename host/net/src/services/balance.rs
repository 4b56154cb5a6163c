//! A pool of targets: choosing one, and sending a request to it.

use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::Poll;

use crate::{Body, Connections, Protocol, Replay, SendError, SendErrorKind, Timeouts};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Request, Response, header};
use hyper::body::{Body as _, Incoming};
use ring::digest::{self, SHA256};
use tokio::sync::Notify;

use super::target::{Lease, Target, TargetState};
use super::trace::RequestTrace;
use crate::config::{Algorithm, ServiceConfig};
use crate::locked;

/// A service, as one reading of the configuration file describes it.
pub struct Service {
    pub(super) name: String,
    pub(super) config: ServiceConfig,
    pub(super) targets: Vec<Arc<Target>>,
    /// How many requests have been placed.
    pub(super) turn: Mutex<usize>,
    /// Hears when any target's state changes.
    pub(super) changed: Arc<Notify>,
}

/// Who sends a request, and how.
pub struct Caller<'a> {
    /// What `sticky` keeps on one target.
    pub affinity: &'a [u8],
    /// The caller's timeouts. The service's own apply where they are shorter.
    pub patience: Timeouts,
    /// The connection pool to send through.
    pub connections: &'a Connections,
    /// The scheme and host that the caller knows the service by, and any path that was stripped.
    pub base: &'a str,
    /// Records the request's events.
    pub trace: &'a Arc<RequestTrace>,
}

impl Service {
    /// Tries one healthy target after another, for as long as that cannot repeat an effect.
    pub async fn send(
        &self,
        request: Request<Body>,
        caller: Caller<'_>,
    ) -> Result<Response<Incoming>, SendError> {
        let (head, body) = request.into_parts();
        let path = head
            .uri
            .path_and_query()
            .cloned()
            .unwrap_or(PathAndQuery::from_static("/"));
        let is_harmless = head.method.is_safe() && body.is_end_stream();
        let body = Replay::new(body);
        let mut terms = self.config.terms.clone();
        if head.headers.contains_key(header::UPGRADE) {
            terms.protocol = Protocol::Http1;
        }
        let (protocol, sender) = (terms.protocol, caller.connections.sender(terms));
        let patience = Timeouts {
            connect: caller
                .patience
                .connect
                .into_iter()
                .chain([self.config.connect_timeout])
                .min(),
            answer: caller
                .patience
                .answer
                .into_iter()
                .chain(self.config.timeout)
                .min(),
        };

        let (mut tried, mut last) = (Vec::new(), None);
        while let Some(lease) = self.lease(caller.affinity, &tried).await {
            let target = lease.0.clone();
            caller.trace.routed_to(lease);
            let mut request = Request::new(());
            *request.method_mut() = head.method.clone();
            *request.uri_mut() = target.at(path.clone());
            *request.headers_mut() = head.headers.clone();
            // TLS and HTTP/2 name the target themselves, and servers refuse a `Host` that differs.
            if protocol == Protocol::Http2 || target.uri.scheme_str() == Some("https") {
                request.headers_mut().remove(header::HOST);
            }
            request.headers_mut().extend(self.config.headers.clone());
            let (request, ()) = request.into_parts();

            let error = match sender.send_parts(&request, &body, patience, || ()).await {
                Ok(mut response) => {
                    caller.trace.status_received(response.status());
                    relocate(response.headers_mut(), &target.url, caller.base);
                    return Ok(response);
                }
                Err(error) => error,
            };
            caller.trace.exception(&error);
            let has_closed = matches!(error.kind, SendErrorKind::Terminated);
            if !(error.is_unsent || is_harmless && has_closed) || !body.is_whole() {
                return Err(error);
            }
            tried.push(target);
            last = Some(error.kind);
        }
        Err(self.unavailable(last, caller.trace))
    }

    /// Tenants and strangers read this, so it names no host.
    fn unavailable(&self, last: Option<SendErrorKind>, trace: &RequestTrace) -> SendError {
        let name = &self.name;
        let why = match last {
            Some(SendErrorKind::Certificate(_) | SendErrorKind::Roots(_)) => {
                "its certificate is not trusted".into()
            }
            Some(SendErrorKind::Dns(_)) => "its name did not resolve".into(),
            Some(kind) => kind.to_string(),
            None => {
                let why = format!(
                    "the service {name} has no healthy target; `backstitch targets` shows their states"
                );
                trace.exception(&why);
                return SendErrorKind::Unavailable(why).unsent();
            }
        };
        SendErrorKind::Unavailable(format!(
            "no target of the service {name} can be reached: {why}"
        ))
        .unsent()
    }

    /// Waits while the answer depends on a first check.
    async fn lease(&self, affinity: &[u8], tried: &[Arc<Target>]) -> Option<Lease> {
        loop {
            let changed = pin!(self.changed.notified());
            if let Poll::Ready(lease) = self.choose(affinity, tried) {
                return lease;
            }
            changed.await;
        }
    }

    fn choose(&self, affinity: &[u8], tried: &[Arc<Target>]) -> Poll<Option<Lease>> {
        let untried = self
            .targets
            .iter()
            .filter(|target| !tried.iter().any(|it| Arc::ptr_eq(it, target)));
        let hopeful = untried
            .map(|target| (target, target.state()))
            .filter(|(_, state)| *state != TargetState::Unhealthy);
        let mut hopeful: Vec<_> = hopeful.collect();
        if self.config.algorithm == Algorithm::Sticky {
            // The first choice is waited for, or the caller would move once that was healthy.
            let first = hopeful
                .into_iter()
                .max_by_key(|(target, _)| weight(affinity, target));
            hopeful = first.into_iter().collect();
        }
        let healthy = hopeful
            .iter()
            .filter(|(_, state)| *state == TargetState::Healthy);
        let healthy: Vec<_> = healthy.map(|(target, _)| *target).collect();
        if healthy.is_empty() {
            return if hopeful.is_empty() {
                Poll::Ready(None)
            } else {
                Poll::Pending
            };
        }

        // Held until the lease is counted, so that two requests do not both take the idlest target.
        let mut turn = locked(&self.turn);
        let mut in_turn = healthy
            .iter()
            .cycle()
            .skip(*turn % healthy.len())
            .take(healthy.len());
        *turn = turn.wrapping_add(1);
        let chosen = match self.config.algorithm {
            Algorithm::RoundRobin | Algorithm::Sticky => in_turn.next(),
            Algorithm::LeastConnections => in_turn.min_by_key(|target| target.in_flight()),
            Algorithm::Random => fastrand::choice(&healthy),
        };
        Poll::Ready(chosen.map(|target| Lease::new(target)))
    }
}

/// Rendezvous hashing: a caller goes to the target that weighs most for it. So a change to the pool
/// moves only the callers of a target that left, or those that a new one wins, and every process agrees.
fn weight(affinity: &[u8], target: &Target) -> Option<[u8; 8]> {
    let hashed = digest::digest(&SHA256, &[target.url.as_bytes(), b"\0", affinity].concat());
    hashed.as_ref().first_chunk().copied()
}

/// Makes a redirect to the target itself lead back through the gateway.
fn relocate(headers: &mut HeaderMap, target: &str, base: &str) {
    let rest = headers
        .get(header::LOCATION)
        .and_then(|it| it.to_str().ok()?.strip_prefix(target));
    let rest = rest.filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']));
    if let Some(location) =
        rest.and_then(|rest| HeaderValue::try_from(format!("{base}{rest}")).ok())
    {
        headers.insert(header::LOCATION, location);
    }
}
