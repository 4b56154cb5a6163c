//! What every request passes on its way in and out.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderName, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use backstitch_gateway::TraceContext;
use backstitch_store::Token;
use tracing::{Instrument, Span, field};

use crate::tenants::hash_token;
use crate::{Problem, Server, Tenant, dashboard, problem, telemetry};

/// Who may call a route.
#[derive(Clone, Copy, PartialEq)]
pub enum RouteAccess {
    Anyone,
    Operator,
    /// Any token of a tenant.
    Read,
    /// One that is not read-only.
    Write,
    /// The same, for what no quota may block.
    Stop,
}

/// Who sent a request.
#[derive(Clone)]
pub struct ApiCaller {
    pub tenant: Arc<Tenant>,
    pub token: Token,
    pub access: RouteAccess,
    pub trace: Option<TraceContext>,
}

fn header_text(request: &Request, name: impl header::AsHeaderName) -> Option<&str> {
    request.headers().get(name)?.to_str().ok()
}

/// Lets in those with the right token, and serves a tenant on its own share of the CPU.
pub async fn authorize(
    State((server, access)): State<(Server, RouteAccess)>,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    if access == RouteAccess::Anyone {
        return Ok(next.run(request).await);
    }
    let unauthorized = |why| Problem::new(StatusCode::UNAUTHORIZED, why);
    let credentials =
        header_text(&request, header::AUTHORIZATION).and_then(|text| text.split_once(' '));
    let hash = credentials
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map(|(_, token)| hash_token(token.trim()));
    let hash =
        hash.ok_or_else(|| unauthorized("this needs a token; send `Authorization: Bearer TOKEN`"))?;
    // Hashes are compared, so the time that it takes says nothing of the token.
    if access == RouteAccess::Operator
        && server
            .node
            .options
            .metrics_token
            .as_deref()
            .is_some_and(|token| hash_token(token) == hash)
    {
        return Ok(next.run(request).await);
    }
    let found = server.node.store.token(&hash).await?;
    let (token, record) = found.ok_or_else(|| {
        unauthorized("the token is unknown or has been revoked; ask the operator for another")
    })?;
    let caller = ApiCaller {
        tenant: server.sync_tenant(&record)?,
        token,
        access,
        trace: telemetry::outgoing_context(&Span::current(), request.headers()),
    };
    request.extensions_mut().insert(caller.clone());

    let mut response = serve(&caller, request, next).await.into_response();
    if response.status() == StatusCode::TOO_MANY_REQUESTS {
        server.node.activity.metrics.count_refusal(&record.name);
    }
    response.extensions_mut().insert(caller);
    Ok(response)
}

async fn serve(caller: &ApiCaller, request: Request, next: Next) -> Result<Response, Problem> {
    let ApiCaller {
        tenant,
        token,
        access,
        ..
    } = caller;
    telemetry::name_tenant(&Span::current(), &tenant.name);
    match access {
        RouteAccess::Operator => {
            return Err(Problem::new(
                StatusCode::FORBIDDEN,
                "this is for the operator, whose token `serve` takes as BACKSTITCH_METRICS_TOKEN",
            ));
        }
        RouteAccess::Write | RouteAccess::Stop if token.is_read_only => {
            return Err(Problem::new(
                StatusCode::FORBIDDEN,
                "the token is read-only; use one that is not",
            ));
        }
        _ => {}
    }
    // PostgreSQL cannot store a NUL, so no name or id has one.
    if request
        .uri()
        .path_and_query()
        .is_some_and(|target| target.as_str().contains("%00"))
    {
        return Err(Problem::bad_request("the URL has a NUL character in it"));
    }
    let _permit = tenant.limiter.admit(
        tenant.settings().quotas.request_rate,
        *access == RouteAccess::Stop,
    )?;
    Ok(tenant
        .runtime
        .serve(next.run(request).in_current_span())
        .await?)
}

/// Traces, counts and logs a request, and gives its answer the form that all have.
pub async fn instrument(State(server): State<Server>, request: Request, next: Next) -> Response {
    let (began, method) = (Instant::now(), request.method().clone());
    let matched = request.extensions().get::<MatchedPath>().cloned();
    let route = matched.as_ref().map_or("", MatchedPath::as_str);
    let span = tracing::info_span!(
        "request",
        otel.name = %format_args!("{method} {route}"),
        otel.kind = "server",
        otel.status_code = field::Empty,
        error.type = field::Empty,
        http.request.method = method.as_str(),
        http.route = route,
        http.response.status_code = field::Empty,
    );
    telemetry::set_parent_from_headers(&span, request.headers());
    let mut response = as_problem(next.run(request).instrument(span.clone()).await).await;

    let (status, took) = (response.status(), began.elapsed());
    span.record("http.response.status_code", i64::from(status.as_u16()));
    // By OpenTelemetry's conventions, a client's mistake is no error of the server's span.
    if status.is_server_error() {
        span.record("otel.status_code", "error");
        span.record("error.type", status.as_str());
    }
    // A client can make up any number of methods, each of which would be a new metric label.
    let method = if matched.is_none() || status == StatusCode::METHOD_NOT_ALLOWED {
        ""
    } else {
        method.as_str()
    };
    server
        .node
        .activity
        .metrics
        .count_request(method, route, status.as_u16(), took);
    let caller = response.extensions_mut().remove::<ApiCaller>();
    if caller.is_some() || status.as_u16() >= 400 {
        let (tenant, token) = caller
            .as_ref()
            .map(|caller| (&*caller.token.tenant, &*caller.token.id))
            .unzip();
        let traceparent = caller
            .as_ref()
            .and_then(|caller| Some(&*caller.trace.as_ref()?.parent));
        let ms = took.as_micros() as f64 / 1e3;
        tracing::info!(
            method,
            route,
            status = status.as_u16(),
            ms,
            tenant,
            token,
            traceparent,
            "request"
        );
    }
    let always: [(HeaderName, _); 4] = [
        (header::CONTENT_SECURITY_POLICY, dashboard::POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response
        .headers_mut()
        .extend(always.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

/// axum words its own refusals as plain text, or not at all.
async fn as_problem(response: Response) -> Response {
    let status = response.status();
    if status.as_u16() < 400
        || response
            .headers()
            .get(header::CONTENT_TYPE)
            .is_some_and(|media_type| media_type == problem::MEDIA_TYPE)
    {
        return response;
    }
    let (mut parts, body) = response.into_parts();
    let text = axum::body::to_bytes(body, 1 << 20)
        .await
        .unwrap_or_default();
    let detail = if text.is_empty() {
        "there is no such route; /openapi.json lists those that there are".into()
    } else {
        String::from_utf8_lossy(&text)
    };
    let (problem, body) = Problem::new(status, detail).into_response().into_parts();
    parts.headers.remove(header::CONTENT_LENGTH);
    parts.headers.extend(problem.headers);
    Response::from_parts(parts, body)
}
