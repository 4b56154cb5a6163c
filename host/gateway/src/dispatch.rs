//! Finds a request's route.

use std::sync::Arc;

use backstitch_net::Body;
use http::uri::Authority;
use http::{Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;
use tracing::Instrument;

use crate::connection::ClientConnection;
use crate::error_response::ErrorResponse;
use crate::{FrontState, Routing, TraceContext};
use backstitch_net::config::{Destination, Route};
use backstitch_net::services::{RequestTrace, Side};

/// What is known about a request once it has matched a route.
pub struct MatchedRequest<'a> {
    pub client: &'a ClientConnection,
    /// As the client wrote it.
    pub authority: Authority,
    /// In lower case, with no port or trailing dot.
    pub host: String,
    /// The route's host and path.
    pub route: String,
    /// The length in bytes of the part of the request's path that the route's prefix matched.
    pub prefix: usize,
    pub context: Option<TraceContext>,
    pub trace: &'a Arc<RequestTrace>,
}

impl FrontState {
    pub async fn dispatch(
        &self,
        routing: &Routing,
        client: Arc<ClientConnection>,
        request: Request<Incoming>,
    ) -> Response<Body> {
        let span = RequestTrace::span("server", request.method());
        let context = self.backend.adopt(&span, request.headers());
        let trace = self.registry.trace_inbound(span.clone(), client.clone());
        let request =
            request.map(|body| trace.watch(Side::Request, body, Some(self.client_timeout)));
        let answer = self
            .answer(routing, &client, context, &trace, request)
            .instrument(span)
            .await;
        trace.respond(answer.unwrap_or_else(ErrorResponse::into_response))
    }

    async fn answer(
        &self,
        routing: &Routing,
        client: &ClientConnection,
        context: Option<TraceContext>,
        trace: &Arc<RequestTrace>,
        request: Request<Body>,
    ) -> Result<Response<Body>, ErrorResponse> {
        if matches!(*request.method(), Method::CONNECT | Method::TRACE) {
            return Err(ErrorResponse::new(
                StatusCode::NOT_IMPLEMENTED,
                "the gateway takes neither CONNECT nor TRACE",
            ));
        }
        let authority = authority(&request).ok_or_else(|| {
            ErrorResponse::bad_request("the request needs one well-formed `Host`")
        })?;
        let (host, path) = (authority.host(), request.uri().path());
        let host = host.strip_suffix('.').unwrap_or(host).to_ascii_lowercase();
        if !path.starts_with('/') || has_dot_segment(path) {
            return Err(ErrorResponse::bad_request(
                "the path must start with `/`, and have no `.` or `..` segment",
            ));
        }
        let fitting = routing.routes.iter().filter_map(|route| {
            Some((
                route,
                match_host(route, &host)?,
                match_path(&route.path, path)?,
            ))
        });
        let (route, (_, pattern), prefix) = fitting
            .max_by_key(|(_, (closeness, _), prefix)| (*closeness, *prefix))
            .ok_or_else(|| {
                ErrorResponse::new(StatusCode::NOT_FOUND, "no route has this host and path")
            })?;

        let name = format!(
            "{pattern}{}",
            if route.path.is_empty() {
                "/"
            } else {
                &route.path
            }
        );
        let matched = MatchedRequest {
            client,
            authority,
            host,
            route: name,
            prefix,
            context,
            trace,
        };
        match &route.destination {
            Destination::Service(proxy) => {
                trace.matched(&matched.route, &proxy.service);
                self.proxy(proxy, &routing.services[&proxy.service], matched, request)
                    .await
            }
            Destination::Run(hook) => {
                trace.matched(&matched.route, "");
                trace.routed_to_run();
                self.deliver(hook, matched, request).await
            }
        }
    }
}

fn authority(request: &Request<Body>) -> Option<Authority> {
    let mut hosts = request.headers().get_all(header::HOST).iter();
    let authority = match (request.uri().authority(), hosts.next(), hosts.next()) {
        (Some(authority), _, None) => authority.clone(),
        (None, Some(host), None) => host.as_bytes().try_into().ok()?,
        _ => return None,
    };
    (!authority.as_str().contains('@')).then_some(authority)
}

/// Whether the path has a `.` or `..` segment in any spelling. A target might resolve it to a path
/// outside the route.
fn has_dot_segment(path: &str) -> bool {
    let path = percent_decode_str(path).decode_utf8_lossy();
    path.split(['/', '\\'])
        .any(|segment| matches!(segment.split(';').next(), Some("." | "..")))
}

/// How specifically the route matches the host (higher is closer), and with which of its patterns.
fn match_host<'a>(route: &'a Route, host: &str) -> Option<(u8, &'a str)> {
    let parent = host
        .split_once('.')
        .filter(|(label, _)| !label.is_empty())
        .map(|(_, parent)| parent);
    let fits = route
        .hosts
        .iter()
        .filter_map(|pattern| match pattern.strip_prefix("*.") {
            Some(wanted) => (Some(wanted) == parent).then_some((1, pattern.as_str())),
            None => (pattern == host).then_some((2, pattern.as_str())),
        });
    fits.max().or(route.hosts.is_empty().then_some((0, "")))
}

/// How many bytes of `path` match `prefix`, if it matches as whole segments.
fn match_path(prefix: &str, path: &str) -> Option<usize> {
    let mut segments = path.split('/').skip(1);
    prefix.split('/').skip(1).try_fold(0, |length, wanted| {
        let segment = segments.next()?;
        percent_decode_str(segment)
            .eq(wanted.bytes())
            .then_some(length + 1 + segment.len())
    })
}
