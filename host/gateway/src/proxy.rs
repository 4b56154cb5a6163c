//! A `service` route: passes a request to a target, and streams both ways.

use backstitch_net::{Body, HOP_BY_HOP, SendErrorKind, Timeouts, announce_body};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Version, header};
use http_body_util::BodyExt;
use hyper::body::Body as _;

use crate::dispatch::MatchedRequest;
use crate::error_response::ErrorResponse;
use crate::{FrontState, tunnel};
use backstitch_net::config::Proxy;
use backstitch_net::services::{Service, ServiceCaller};

/// Headers, besides `X-Forwarded-*`, with which a client could fake its address.
const FORGEABLE: [&str; 2] = ["forwarded", "x-real-ip"];

impl FrontState {
    pub async fn proxy(
        &self,
        proxy: &Proxy,
        service: &Service,
        matched: MatchedRequest<'_>,
        mut request: Request<Body>,
    ) -> Result<Response<Body>, ErrorResponse> {
        let named = proxy
            .sticky_header
            .as_ref()
            .and_then(|name| request.headers().get(name));
        let affinity = named.map_or_else(
            || matched.client.address.to_string().into(),
            |it| it.as_bytes().to_vec(),
        );
        let is_websocket = request.version() == Version::HTTP_11 && is_websocket(request.headers());
        let client = is_websocket.then(|| hyper::upgrade::on(&mut request));

        let stripped = if proxy.strips_path {
            strip(&mut request, matched.prefix)?
        } else {
            String::new()
        };
        // Hyper decodes only `chunked`. `Transfer-Encoding` is not forwarded, so the target could
        // not decode any other.
        if tokens(request.headers(), "transfer-encoding")
            .any(|it| !it.eq_ignore_ascii_case("chunked"))
        {
            return Err(ErrorResponse::new(
                StatusCode::NOT_IMPLEMENTED,
                "the gateway takes no `Transfer-Encoding` but `chunked`; use `Content-Encoding`",
            ));
        }
        let wants_trailers = has_token(request.headers(), "te", "trailers");
        remove_hop_by_hop(request.headers_mut(), is_websocket);
        set_forwarding_headers(request.headers_mut(), &matched, &stripped);
        if !request.body().is_end_stream() {
            announce_body(request.headers_mut());
        }
        if wants_trailers {
            request
                .headers_mut()
                .insert(header::TE, HeaderValue::from_static("trailers"));
        }

        let caller = ServiceCaller {
            affinity: &affinity,
            timeouts: Timeouts::default(),
            connections: &self.connections,
            base: &format!(
                "{}://{}{stripped}",
                matched.client.scheme, matched.authority
            ),
            trace: matched.trace,
        };
        let mut response =
            service
                .send(request, caller)
                .await
                .map_err(|error| match error.kind {
                    SendErrorKind::ReadTimeout => ErrorResponse::new(
                        StatusCode::GATEWAY_TIMEOUT,
                        "the service took too long to answer",
                    ),
                    SendErrorKind::Unavailable(_) => ErrorResponse::new(
                        StatusCode::BAD_GATEWAY,
                        "the service has no healthy target; try again",
                    ),
                    _ => ErrorResponse::new(
                        StatusCode::BAD_GATEWAY,
                        "the service gave no usable answer",
                    ),
                })?;

        let is_upgraded = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        if is_upgraded {
            let client = client.ok_or_else(|| {
                ErrorResponse::new(
                    StatusCode::BAD_GATEWAY,
                    "the service switched protocols unasked",
                )
            })?;
            let target = hyper::upgrade::on(&mut response);
            tokio::spawn(tunnel::join(
                client,
                target,
                matched.trace.clone(),
                self.client_timeout,
            ));
        }
        remove_hop_by_hop(response.headers_mut(), is_upgraded);
        *response.version_mut() = Version::default();
        Ok(response.map(|body| Body::new(body.map_err(Into::into))))
    }
}

/// Removes the first `length` bytes of the path, and returns them.
fn strip(request: &mut Request<Body>, length: usize) -> Result<String, ErrorResponse> {
    let whole = request.uri().path_and_query().map_or("/", |it| it.as_str());
    let (prefix, rest) = whole.split_at_checked(length).unwrap_or(("", whole));
    let (prefix, rest) = (
        prefix.to_owned(),
        format!("/{}", rest.strip_prefix('/').unwrap_or(rest)),
    );
    *request.uri_mut() = rest
        .parse()
        .map_err(|_| ErrorResponse::bad_request("the path is malformed"))?;
    Ok(prefix)
}

fn tokens<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    let values = headers
        .get_all(name)
        .into_iter()
        .filter_map(|value| value.to_str().ok());
    values.flat_map(|value| value.split(',')).map(str::trim)
}

fn has_token(headers: &HeaderMap, name: &str, token: &str) -> bool {
    tokens(headers, name).any(|it| it.eq_ignore_ascii_case(token))
}

/// Only WebSocket upgrades are forwarded. An `h2c` tunnel would bypass the routes.
fn is_websocket(headers: &HeaderMap) -> bool {
    has_token(headers, "connection", "upgrade") && has_token(headers, "upgrade", "websocket")
}

/// Removes the hop-by-hop headers.
fn remove_hop_by_hop(headers: &mut HeaderMap, is_websocket: bool) {
    if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    let named: Vec<_> = tokens(headers, "connection").map(str::to_owned).collect();
    for name in named.iter().map(String::as_str).chain(HOP_BY_HOP) {
        headers.remove(name);
    }
    if is_websocket {
        headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
        headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
    }
}

/// Sets `Host`, the `X-Forwarded-*` headers and the trace context, replacing any that the client
/// sent.
fn set_forwarding_headers(headers: &mut HeaderMap, matched: &MatchedRequest<'_>, stripped: &str) {
    let is_forwarding_header = |name: &str| {
        name.replace('_', "-").starts_with("x-forwarded-") || FORGEABLE.contains(&name)
    };
    let forged: Vec<_> = headers
        .keys()
        .filter(|name| is_forwarding_header(name.as_str()))
        .cloned()
        .collect();
    for name in forged {
        headers.remove(name);
    }
    // HTTP/2 may split cookies over several headers, but HTTP/1.1 needs them in one.
    let cookies: Vec<_> = headers
        .get_all(header::COOKIE)
        .iter()
        .map(HeaderValue::as_bytes)
        .collect();
    let cookies = cookies.join(&b"; "[..]);
    let parent = matched.context.as_ref().map(|it| &*it.parent);
    let state = matched.context.as_ref().and_then(|it| it.state.as_deref());
    if parent.is_some() {
        // The client's `tracestate` may belong to a `traceparent` that was rejected.
        headers.remove("tracestate");
    }
    for (name, value) in [
        ("host", matched.authority.as_str().as_bytes()),
        (
            "x-forwarded-for",
            matched.client.address.to_string().as_bytes(),
        ),
        ("x-forwarded-host", matched.authority.as_str().as_bytes()),
        ("x-forwarded-proto", matched.client.scheme.as_bytes()),
        ("x-forwarded-prefix", stripped.as_bytes()),
        ("traceparent", parent.unwrap_or_default().as_bytes()),
        ("tracestate", state.unwrap_or_default().as_bytes()),
        ("cookie", &cookies),
    ] {
        if let Some(value) = HeaderValue::from_bytes(value)
            .ok()
            .filter(|it| !it.is_empty())
        {
            headers.insert(name, value);
        }
    }
}
