//! Load balancing: chooses one of a service's targets, and sends a request to it.

use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::Poll;

use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Request, Response, header};
use hyper::body::{Body as _, Incoming};
use ring::digest::{self, SHA256};
use tokio::sync::Notify;

use super::target::{ServiceTarget, TargetLease, TargetState};
use super::trace::RequestTrace;
use crate::config::{Algorithm, ServiceConfig};
use crate::{Body, Connections, Protocol, Replay, SendError, SendErrorKind, Timeouts, locked};

/// A service, as one reading of the configuration file describes it.
pub struct Service {
    pub(super) name: String,
    pub(super) config: ServiceConfig,
    pub(super) targets: Vec<Arc<ServiceTarget>>,
    /// How many targets have been chosen so far, which drives the round robin.
    pub(super) turn: Mutex<usize>,
    /// Notified when any target's state changes.
    pub(super) changed: Arc<Notify>,
}

/// The sender of a request to a service.
pub struct ServiceCaller<'a> {
    /// The key that `sticky` maps to a target: a run's id, or something that identifies a client.
    pub affinity: &'a [u8],
    /// The caller's timeouts. The service's own apply where they are shorter.
    pub timeouts: Timeouts,
    /// The connection pool to send through.
    pub connections: &'a Connections,
    /// The caller's URL for the service, including any stripped path prefix. Redirects are rewritten
    /// to it.
    pub base: &'a str,
    /// Records the request's events.
    pub trace: &'a Arc<RequestTrace>,
}

impl Service {
    /// Tries the healthy targets in turn, moving on only when that cannot repeat an effect.
    pub async fn send(
        &self,
        request: Request<Body>,
        caller: ServiceCaller<'_>,
    ) -> Result<Response<Incoming>, SendError> {
        let (head, body) = request.into_parts();
        let path = head
            .uri
            .path_and_query()
            .cloned()
            .unwrap_or(PathAndQuery::from_static("/"));
        let is_harmless = head.method.is_safe() && body.is_end_stream();
        let body = Replay::new(body);
        let mut options = self.config.options.clone();
        if head.headers.contains_key(header::UPGRADE) {
            options.protocol = Protocol::Http1;
        }
        let (protocol, sender) = (options.protocol, caller.connections.sender(options));
        let timeouts = Timeouts {
            connect: caller
                .timeouts
                .connect
                .into_iter()
                .chain([self.config.connect_timeout])
                .min(),
            response: caller
                .timeouts
                .response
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
            // SNI and `:authority` already name the target, and servers refuse a `Host` that
            // differs.
            if protocol == Protocol::Http2 || target.uri.scheme_str() == Some("https") {
                request.headers_mut().remove(header::HOST);
            }
            request.headers_mut().extend(self.config.headers.clone());
            let (request, ()) = request.into_parts();

            let error = match sender.send_parts(&request, &body, timeouts, || ()).await {
                Ok(mut response) => {
                    caller.trace.status_received(response.status());
                    rewrite_location(response.headers_mut(), &target.url, caller.base);
                    return Ok(response);
                }
                Err(error) => error,
            };
            caller.trace.exception(&error);
            let has_closed = matches!(error.kind, SendErrorKind::Terminated);
            if !(error.is_unsent || is_harmless && has_closed) || !body.can_replay() {
                return Err(error);
            }
            tried.push(target);
            last = Some(error.kind);
        }
        Err(self.unavailable(last, caller.trace))
    }

    /// The error when no target is left. It names no host, since tenants and clients read it.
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

    /// Chooses a target. It waits if the choice depends on a first health check that has not
    /// finished.
    async fn lease(&self, affinity: &[u8], tried: &[Arc<ServiceTarget>]) -> Option<TargetLease> {
        loop {
            let changed = pin!(self.changed.notified());
            if let Poll::Ready(lease) = self.choose(affinity, tried) {
                return lease;
            }
            changed.await;
        }
    }

    fn choose(&self, affinity: &[u8], tried: &[Arc<ServiceTarget>]) -> Poll<Option<TargetLease>> {
        let untried = self
            .targets
            .iter()
            .filter(|target| !tried.iter().any(|it| Arc::ptr_eq(it, target)));
        let candidates = untried
            .map(|target| (target, target.state()))
            .filter(|(_, state)| *state != TargetState::Unhealthy);
        let mut candidates: Vec<_> = candidates.collect();
        if self.config.algorithm == Algorithm::Sticky {
            // Wait for the preferred target's first check. Otherwise the caller would switch targets
            // once it passed.
            let first = candidates
                .into_iter()
                .max_by_key(|(target, _)| weight(affinity, target));
            candidates = first.into_iter().collect();
        }
        let healthy = candidates
            .iter()
            .filter(|(_, state)| *state == TargetState::Healthy);
        let healthy: Vec<_> = healthy.map(|(target, _)| *target).collect();
        if healthy.is_empty() {
            return if candidates.is_empty() {
                Poll::Ready(None)
            } else {
                Poll::Pending
            };
        }

        // Held until the request is counted, so that two requests do not both take the least busy
        // target.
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
        Poll::Ready(chosen.map(|target| TargetLease::new(target)))
    }
}

/// Rendezvous hashing: a caller goes to the target with the highest weight for its key. Every
/// process agrees on that, and adding or removing a target moves only that target's callers.
fn weight(affinity: &[u8], target: &ServiceTarget) -> Option<[u8; 8]> {
    let hashed = digest::digest(&SHA256, &[target.url.as_bytes(), b"\0", affinity].concat());
    hashed.as_ref().first_chunk().copied()
}

/// Rewrites a `Location` that points at the target, so that it points at `base`.
fn rewrite_location(headers: &mut HeaderMap, target: &str, base: &str) {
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
