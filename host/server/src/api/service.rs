//! The routes that are about the node or the tenant, rather than a workflow or a run.

use std::sync::LazyLock;

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::{Extension, Json};
use backstitch_gateway::TargetStatus;
use schemars::JsonSchema;
use serde::Serialize;

use super::guard::ApiCaller;
use crate::wire::ServiceList;
use crate::{Problem, Quotas, Server};

/// A tenant, as it may see itself.
#[derive(Serialize, JsonSchema)]
pub struct TenantInfo {
    name: String,
    /// Whether the token can only look.
    read_only: bool,
    quotas: Quotas,
    /// Runs that have not finished.
    active_runs: u64,
    stored_bytes: u64,
}

pub async fn tenant(
    Extension(ApiCaller { tenant, token, .. }): Extension<ApiCaller>,
) -> Result<Json<TenantInfo>, Problem> {
    let usage = tenant.node.store.usage(&tenant.name).await?;
    Ok(Json(TenantInfo {
        name: tenant.name.to_string(),
        read_only: token.is_read_only,
        quotas: tenant.settings().quotas,
        active_runs: usage.active_runs,
        stored_bytes: usage.stored_bytes,
    }))
}

pub async fn health() -> &'static str {
    "ok\n"
}

pub async fn readiness(State(server): State<Server>) -> Result<&'static str, Problem> {
    server.node.check_is_serving()?;
    server.node.store.tenant("").await?;
    Ok("ok\n")
}

pub async fn metrics(State(server): State<Server>) -> impl IntoResponse {
    (
        [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        server
            .node
            .activity
            .metrics
            .render(&server.node.host.load()),
    )
}

pub async fn openapi() -> impl IntoResponse {
    static TEXT: LazyLock<String> =
        LazyLock::new(|| super::openapi::document(&super::routes()).to_string());
    ([(CONTENT_TYPE, super::route::JSON)], TEXT.as_str())
}

pub async fn all_services(State(server): State<Server>) -> Json<ServiceList> {
    Json(ServiceList {
        services: server.node.host.services().status(),
    })
}

/// Only states are shown: addresses and errors would reveal the operator's network, and load would
/// reveal other tenants.
pub async fn granted_services(
    Extension(ApiCaller { tenant, .. }): Extension<ApiCaller>,
) -> Json<ServiceList> {
    let (mut services, settings) = (tenant.node.host.services().status(), tenant.settings());
    services.retain(|service| {
        settings
            .grants
            .by_kind()
            .services()
            .any(|name| *name == service.name)
    });
    for target in services.iter_mut().flat_map(|service| &mut service.targets) {
        *target = TargetStatus {
            state: target.state,
            url: None,
            in_flight: None,
            error: None,
        };
    }
    Json(ServiceList { services })
}
