//! Starting, finding and steering runs.

use std::time::Duration;

use axum::body::Body;
use axum::extract::{Path, Query};
use axum::response::Response;
use axum::{Extension, Json};
use backstitch_core::units::parse_duration;
use backstitch_runtime::history::Details;
use backstitch_runtime::{DriveOptions, Run, RunFilter, RunSummary, Runs, Status};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use super::guard::ApiCaller;
use crate::Problem;
use crate::wire::{CancelRun, RunPage, UndoRun};

const LONGEST_WAIT: Duration = Duration::from_secs(5 * 60);

type RunResponse = Result<Json<Run>, Problem>;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct WaitQuery {
    /// How long to wait for the run to finish, halt or get stuck, such as `30s`. At most `5m` is waited.
    #[serde(deserialize_with = "duration")]
    #[schemars(with = "String", skip_serializing_if = "Duration::is_zero")]
    wait: Duration,
}

fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    parse_duration(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
}

impl WaitQuery {
    fn allowed(&self) -> Duration {
        self.wait.min(LONGEST_WAIT)
    }

    async fn answer(self, caller: &ApiCaller, id: &str) -> RunResponse {
        caller.tenant.wait(id, self.allowed()).await.map(Json)
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RunQuery {
    /// Only those with this status.
    status: Option<Status>,
    /// Only those of this workflow.
    workflow: Option<String>,
    /// Only those whose generated id starts or ends with these six or more characters. It gives one page.
    id_part: Option<String>,
    /// The `next` of the page before.
    cursor: Option<String>,
    /// At most this many. Default 100; at most 1,000 are given.
    limit: Option<usize>,
}

pub fn page_size(limit: Option<usize>) -> usize {
    limit.unwrap_or(100).min(1000)
}

/// What a run was started with.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Origin")]
pub struct OriginResponse {
    #[serde(flatten)]
    run: RunSummary,
    /// The version of its workflow.
    version: Option<u64>,
    /// The id of the run that spawned it.
    parent: Option<String>,
    /// With their defaults. What is sensitive is left out.
    #[schemars(with = "Value")]
    inputs: backstitch_core::Json,
    #[schemars(with = "Value")]
    context: backstitch_core::Json,
}

pub async fn start(
    Extension(caller): Extension<ApiCaller>,
    Path(name): Path<String>,
    Query(wait): Query<WaitQuery>,
    body: Body,
) -> RunResponse {
    let (request, body_permit) = caller.json(body).await?;
    let ApiCaller { tenant, trace, .. } = caller;
    let run = tenant.launch(&name, request, trace).await?;
    drop(body_permit);
    tenant.wait_for_new(run, wait.allowed()).await.map(Json)
}

pub async fn resume(
    Extension(caller): Extension<ApiCaller>,
    Path(id): Path<String>,
    Query(wait): Query<WaitQuery>,
    body: Body,
) -> RunResponse {
    let (request, body_permit) = caller.json(body).await?;
    caller.tenant.resume(&id, request).await?;
    drop(body_permit);
    wait.answer(&caller, &id).await
}

pub async fn interrupt(
    Extension(caller): Extension<ApiCaller>,
    Path(correlation_id): Path<String>,
    Query(wait): Query<WaitQuery>,
    body: Body,
) -> RunResponse {
    let (payload, body_permit) = caller.json(body).await?;
    let id = caller.tenant.interrupt(&correlation_id, payload).await?;
    drop(body_permit);
    wait.answer(&caller, &id).await
}

pub async fn undo(
    Extension(caller): Extension<ApiCaller>,
    Path(id): Path<String>,
    Query(wait): Query<WaitQuery>,
    body: Body,
) -> RunResponse {
    let (UndoRun { skip }, _) = caller.json(body).await?;
    caller
        .tenant
        .runtime
        .undo(&id, &skip, DriveOptions::default())
        .await?;
    wait.answer(&caller, &id).await
}

pub async fn cancel(
    Extension(caller): Extension<ApiCaller>,
    Path(id): Path<String>,
    Query(wait): Query<WaitQuery>,
    body: Body,
) -> RunResponse {
    let (CancelRun { reason }, _) = caller.json(body).await?;
    caller.tenant.runtime.cancel(&id, reason.as_deref()).await?;
    wait.answer(&caller, &id).await
}

pub async fn get(
    Extension(caller): Extension<ApiCaller>,
    Path(id): Path<String>,
    Query(wait): Query<WaitQuery>,
) -> RunResponse {
    wait.answer(&caller, &id).await
}

pub async fn list(
    Extension(ApiCaller { tenant, .. }): Extension<ApiCaller>,
    Query(query): Query<RunQuery>,
) -> Result<Json<RunPage>, Problem> {
    let limit = page_size(query.limit).max(1);
    if let Some(part) = &query.id_part {
        let found = tenant.runtime.runs().search(part, limit).await?;
        let fits = |run: &RunSummary| {
            query.status.is_none_or(|status| status == run.status)
                && query
                    .workflow
                    .as_ref()
                    .is_none_or(|name| *name == run.workflow)
        };
        return Ok(Json(RunPage {
            runs: found.into_iter().filter(fits).collect(),
            next: None,
        }));
    }
    let filter = RunFilter {
        status: query.status,
        workflow: query.workflow.map(Into::into),
        after: query.cursor,
        limit: Some(limit + 1),
    };
    let mut runs = tenant.runtime.runs().list(filter).await?;
    let next = (runs.len() > limit).then(|| runs[limit - 1].cursor.clone());
    runs.truncate(limit);
    Ok(Json(RunPage { runs, next }))
}

pub async fn details(
    Extension(ApiCaller { tenant, .. }): Extension<ApiCaller>,
    Path(id): Path<String>,
) -> Result<Json<Details>, Problem> {
    let _permit = tenant.limiter.readers.acquire().await;
    Ok(Json(tenant.runtime.history().show(&id).await?))
}

pub async fn origin(
    Extension(ApiCaller { tenant, .. }): Extension<ApiCaller>,
    Path(id): Path<String>,
) -> Result<Json<OriginResponse>, Problem> {
    let (store, row) = (&tenant.node.store, tenant.row(&id).await?);
    let origin = tenant.runtime.history().origin(&row).await?;
    let versions = store.versions(&tenant.name, &row.workflow).await?;
    let versions = || versions.iter().filter(|version| version.pin == row.pin);
    let version = versions()
        .find(|version| version.created <= row.created)
        .or_else(|| versions().next());
    let parent = match row.parent {
        Some(key) => tenant
            .runtime
            .runs()
            .by_key(key)
            .await?
            .map(|parent| parent.id.to_string()),
        None => None,
    };
    Ok(Json(OriginResponse {
        run: Runs::summary(&row),
        version: version.map(|version| version.number),
        parent,
        inputs: origin.inputs,
        context: origin.context,
    }))
}

pub async fn graph(
    Extension(ApiCaller { tenant, .. }): Extension<ApiCaller>,
    Path(id): Path<String>,
) -> Result<Response, Problem> {
    let row = tenant.row(&id).await?;
    super::workflows::svg_response(&tenant.runtime.history().origin(&row).await?.plan)
}
