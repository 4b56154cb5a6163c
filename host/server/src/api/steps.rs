//! A run's steps, a page or one at a time, however many it has.

use std::collections::HashMap;

use axum::extract::{Path, Query};
use axum::{Extension, Json};
use backstitch_runtime::EventKind;
use backstitch_runtime::history::{self, StepHistory};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::guard::ApiCaller;
use super::runs::page_size;
use crate::Problem;
use crate::step_list::{Row, StepList, shape_of};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct StepFilter {
    /// Only those whose path has this in it.
    contains: Option<String>,
    /// Only those whose path is this without its positions: `ship/label` for `ship[3]/label`.
    shape: Option<String>,
    /// Only those in the body of the step with this path, and not deeper. Empty for the top level.
    parent: Option<String>,
    /// Only those whose last event is one of these, with commas between.
    last_event: Option<String>,
    /// Only those that have had an error, or only those that have not.
    has_error: Option<bool>,
    /// How many of those that match to pass over.
    offset: Option<usize>,
    /// At most this many. Default 100; at most 1,000 are given.
    limit: Option<usize>,
}

/// Some of a run's steps, in the order that they started.
#[derive(Serialize, JsonSchema)]
pub struct StepPage {
    steps: Vec<StepRow>,
    /// How many match.
    total: usize,
    /// For each shape, how many of all the run's steps had each event last.
    shapes: HashMap<String, HashMap<EventKind, u64>>,
    /// The number of the run's last event, which can be sent as `Last-Event-ID`.
    seq: u64,
    /// Whether the run has over 500,000 steps. The later ones are listed only if they had an error.
    truncated: bool,
}

#[derive(Serialize, JsonSchema)]
struct StepRow {
    /// Its path.
    step: String,
    #[serde(flatten)]
    row: Row,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct StepQuery {
    /// The step's path.
    path: String,
}

pub async fn list(
    Extension(ApiCaller { tenant, .. }): Extension<ApiCaller>,
    Path(id): Path<String>,
    Query(filter): Query<StepFilter>,
) -> Result<Json<StepPage>, Problem> {
    let names = filter.last_event.iter().flat_map(|names| names.split(','));
    let kinds: Result<Vec<EventKind>, _> = names
        .map(|name| serde_json::from_value(name.into()))
        .collect();
    let kinds = kinds.map_err(|error| Problem::bad_request(format!("in `last_event`: {error}")))?;
    let matches = |path: &str, row: &history::StepRow| {
        (kinds.is_empty() || kinds.contains(&row.last_event))
            && filter
                .has_error
                .is_none_or(|wanted| wanted == row.error().is_some())
            && filter
                .contains
                .as_ref()
                .is_none_or(|part| path.contains(part))
            && filter
                .parent
                .as_ref()
                .is_none_or(|parent| is_child(path, parent))
            && filter
                .shape
                .as_ref()
                .is_none_or(|shape| shape_of(path) == *shape)
    };
    let page = |table: &StepList| {
        let matching: Vec<_> = table
            .steps
            .rows()
            .filter(|(path, row)| matches(path, row))
            .collect();
        let shown = matching
            .iter()
            .skip(filter.offset.unwrap_or(0))
            .take(page_size(filter.limit));
        StepPage {
            steps: shown
                .map(|(path, row)| StepRow {
                    step: path.to_string(),
                    row: Row::from(*row),
                })
                .collect(),
            total: matching.len(),
            shapes: table.shapes.clone(),
            seq: table.seq,
            truncated: table.steps.omitted() > 0,
        }
    };
    tenant
        .with_steps(&tenant.row(&id).await?, page)
        .await
        .map(Json)
}

/// `ship[3]/label` is a child of both `ship` and `ship[3]`.
fn is_child(path: &str, parent: &str) -> bool {
    let above = path.rsplit_once('/').map_or("", |(above, _)| above);
    above
        .strip_prefix(parent)
        .is_some_and(|rest| rest.is_empty() || (rest.starts_with('[') && !rest.contains('/')))
}

pub async fn one(
    Extension(ApiCaller { tenant, .. }): Extension<ApiCaller>,
    Path(id): Path<String>,
    Query(StepQuery { path }): Query<StepQuery>,
) -> Result<Json<StepHistory>, Problem> {
    let row = tenant.row(&id).await?;
    let _permit = tenant.limiter.readers.acquire().await;
    let history = tenant.runtime.history().step(&row, &path).await?;
    let not_started = || Problem::not_found(format!("the run has not started a step at `{path}`"));
    history.map(Json).ok_or_else(not_started)
}
