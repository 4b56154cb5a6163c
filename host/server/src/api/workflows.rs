//! Deploying and describing workflows.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::Path;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use backstitch_core::draw;
use backstitch_core::plan::{Input, Plan};
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::guard::ApiCaller;
use crate::Problem;
use crate::wire::{Deployment, SIGNATURE_HEADER};

/// The current version of each workflow, by name.
#[derive(Serialize, JsonSchema)]
pub struct WorkflowList {
    workflows: Vec<Deployment>,
}

/// A workflow's current version.
#[derive(Serialize, JsonSchema)]
pub struct WorkflowInfo {
    #[serde(flatten)]
    current: Deployment,
    description: Option<String>,
    /// A JSON Schema with a property for each input. A sensitive one is also `writeOnly`. A default
    /// shows nothing that is sensitive.
    #[serde(serialize_with = "backstitch_core::json::serialize_exact")]
    inputs: Value,
    /// This version and the older ones that runs still have, newest first.
    versions: Vec<Deployment>,
}

pub async fn list(
    Extension(ApiCaller { tenant, .. }): Extension<ApiCaller>,
) -> Result<Json<WorkflowList>, Problem> {
    let versions = tenant.node.store.current_versions(&tenant.name).await?;
    Ok(Json(WorkflowList {
        workflows: versions.iter().map(Into::into).collect(),
    }))
}

pub async fn describe(
    Extension(ApiCaller { tenant, .. }): Extension<ApiCaller>,
    Path(name): Path<String>,
) -> Result<Json<WorkflowInfo>, Problem> {
    let (version, workflow) = tenant.deployed(&name).await?;
    let versions = tenant.node.store.versions(&tenant.name, &name).await?;
    Ok(Json(WorkflowInfo {
        current: (&version).into(),
        description: workflow.description().map(Into::into),
        inputs: input_schema(workflow.plan()),
        versions: versions.iter().map(Into::into).collect(),
    }))
}

pub async fn deploy(
    Extension(caller): Extension<ApiCaller>,
    Path(name): Path<String>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Deployment>, Problem> {
    let signature = headers.get(SIGNATURE_HEADER).map(|encoded| {
        let text = STANDARD
            .decode(encoded)
            .ok()
            .and_then(|bytes| String::from_utf8(bytes).ok());
        text.ok_or_else(|| {
            Problem::bad_request(format!(
                "the header {SIGNATURE_HEADER} must hold the bundle's .minisig file, in base64"
            ))
        })
    });
    let signature = signature.transpose()?;
    let (bundle, body_permit) = caller
        .bytes(body, caller.tenant.node.options.max_bundle)
        .await?;
    let tenant = caller.tenant.clone();
    let permit = tenant.limiter.deployments.clone().acquire_owned().await;
    // Loading cannot be stopped, so a client that hangs up must not free its permit early.
    let deployed = tokio::spawn(caller.tenant.runtime.serve(async move {
        let _held = (permit, body_permit);
        tenant.deploy(&name, bundle, signature).await
    }));
    Ok(Json(deployed.await???))
}

pub async fn withdraw(
    caller: Extension<ApiCaller>,
    Path(name): Path<String>,
) -> Result<Json<WorkflowList>, Problem> {
    caller.tenant.withdraw(&name).await?;
    list(caller).await
}

pub async fn graph(
    Extension(caller): Extension<ApiCaller>,
    Path(name): Path<String>,
) -> Result<Response, Problem> {
    svg_response(caller.tenant.deployed(&name).await?.1.plan())
}

pub fn svg_response(plan: &Arc<Plan>) -> Result<Response, Problem> {
    let svg = draw::draw_unstyled(plan).map_err(|_| {
        Problem::new(
            StatusCode::UNPROCESSABLE_ENTITY,
            "the workflow has too many steps for one picture",
        )
    })?;
    Ok(([(header::CONTENT_TYPE, super::SVG)], svg).into_response())
}

fn input_schema(plan: &Plan) -> Value {
    let property = |input: &Input| {
        let source = input.schema.source().to_exact_value();
        let mut schema = source.as_object().cloned().unwrap_or_default();
        if input.sensitive {
            schema.extend(["sensitive", "writeOnly"].map(|key| (key.into(), true.into())));
        }
        let default = input
            .default
            .as_ref()
            .and_then(|it| input.without_sensitive(it));
        schema.extend(default.map(|it| ("default".into(), it.to_exact_value())));
        Value::Object(schema)
    };
    let properties: Map<_, _> = plan
        .inputs
        .iter()
        .map(|(name, input)| (name.to_string(), property(input)))
        .collect();
    let required: Vec<_> = plan
        .inputs
        .iter()
        .filter(|(_, input)| input.default.is_none())
        .map(|(name, _)| name)
        .collect();
    json!({"type": "object", "properties": properties, "required": required, "additionalProperties": false})
}
