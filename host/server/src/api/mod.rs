//! The HTTP API. One table gives the router, who may call each route, and the OpenAPI document.

mod events;
mod extract;
mod guard;
mod openapi;
mod route;
mod runs;
mod service;
mod steps;
mod workflows;

use axum::{Router, middleware};
use backstitch_runtime::Run;
use backstitch_runtime::history::{Details, RunUpdate, StepHistory};
use guard::RouteAccess::{Anyone, Operator, Read, Stop, Write};
use route::ApiRoute;
use serde_json::Value;

use crate::wire::{CancelRun, Deployment, ResumeRun, RunPage, ServiceList, StartRun, UndoRun};
use crate::{Server, dashboard};

const SVG: &str = "image/svg+xml";

fn routes() -> Vec<ApiRoute> {
    let with_wait = |route: ApiRoute| route.query::<runs::WaitQuery>().answers::<Run>();
    vec![
        ApiRoute::new("GET /v1/tenant", Read, service::tenant)
            .summary("The token's tenant, with its quotas and usage")
            .answers::<service::TenantInfo>(),
        ApiRoute::new("GET /v1/workflows", Read, workflows::list)
            .summary("List the deployed workflows")
            .answers::<workflows::WorkflowList>(),
        ApiRoute::new("GET /v1/workflows/{name}", Read, workflows::describe)
            .summary("Describe a workflow's current version")
            .answers::<workflows::WorkflowInfo>(),
        ApiRoute::new("PUT /v1/workflows/{name}", Write, workflows::deploy)
            .summary("Deploy a bundle as a new version; `Backstitch-Signature` may hold its signature, in base64")
            .takes_bytes()
            .answers::<Deployment>(),
        ApiRoute::new("DELETE /v1/workflows/{name}", Write, workflows::withdraw)
            .summary("Remove a workflow; its runs go on")
            .answers::<workflows::WorkflowList>(),
        ApiRoute::new("GET /v1/workflows/{name}/graph", Read, workflows::graph)
            .summary("Draw a workflow, with no style sheet")
            .answers_text(SVG),
        with_wait(
            ApiRoute::new("POST /v1/workflows/{name}/runs", Write, runs::start)
                .summary("Start a run, and answer once it is durable")
                .takes::<StartRun>(),
        ),
        ApiRoute::new("GET /v1/runs", Read, runs::list)
            .summary("List runs, newest first")
            .query::<runs::RunQuery>()
            .answers::<RunPage>(),
        with_wait(ApiRoute::new("GET /v1/runs/{id}", Read, runs::get).summary("Where a run stands")),
        ApiRoute::new("GET /v1/runs/{id}/details", Read, runs::details)
            .summary("A run with up to 1,000 steps, and why it is not moving")
            .answers::<Details>(),
        ApiRoute::new("GET /v1/runs/{id}/origin", Read, runs::origin)
            .summary("What a run was started with")
            .answers::<runs::OriginResponse>(),
        ApiRoute::new("GET /v1/runs/{id}/graph", Read, runs::graph)
            .summary("Draw the version of the workflow that a run has")
            .answers_text(SVG),
        ApiRoute::new("GET /v1/runs/{id}/steps", Read, steps::list)
            .summary("Page through a run's steps")
            .query::<steps::StepFilter>()
            .answers::<steps::StepPage>(),
        ApiRoute::new("GET /v1/runs/{id}/step", Read, steps::one)
            .summary("One step's events and logs")
            .query::<steps::StepQuery>()
            .answers::<StepHistory>(),
        ApiRoute::new("GET /v1/runs/{id}/events", Read, events::stream)
            .summary("A run's events, from the start or after the `Last-Event-ID` header")
            .query::<events::EventQuery>()
            .streams::<RunUpdate>(),
        with_wait(
            ApiRoute::new("POST /v1/runs/{id}/resume", Write, runs::resume)
                .summary("Carry a run on, or answer an interrupt")
                .takes::<ResumeRun>(),
        ),
        with_wait(
            ApiRoute::new("POST /v1/runs/{id}/undo", Stop, runs::undo)
                .summary("Roll a run back, or try again what keeps it stuck")
                .takes::<UndoRun>(),
        ),
        with_wait(
            ApiRoute::new("POST /v1/runs/{id}/cancel", Stop, runs::cancel)
                .summary("Stop a run, and undo nothing")
                .takes::<CancelRun>(),
        ),
        with_wait(
            ApiRoute::new(
                "POST /v1/interrupts/{correlation_id}",
                Write,
                runs::interrupt,
            )
            .summary("Answer an interrupt; the body is the payload")
            .takes::<Value>(),
        ),
        ApiRoute::new("GET /v1/services", Read, service::granted_services)
            .summary("The services that the tenant is granted, with the state of each target")
            .answers::<ServiceList>(),
        ApiRoute::new("GET /v1/targets", Operator, service::all_services)
            .summary("Every service, with each target's address, state, load and last error")
            .answers::<ServiceList>(),
        ApiRoute::new("GET /healthz", Anyone, service::health)
            .summary("Whether the process is alive")
            .answers_text("text/plain"),
        ApiRoute::new("GET /readyz", Anyone, service::readiness)
            .summary("Whether the node takes work")
            .answers_text("text/plain"),
        ApiRoute::new("GET /metrics", Operator, service::metrics)
            .summary("Prometheus metrics")
            .answers_text("text/plain"),
        ApiRoute::new("GET /openapi.json", Anyone, service::openapi)
            .summary("This document")
            .answers::<Value>(),
        ApiRoute::new("GET /", Anyone, dashboard::shell)
            .summary("The dashboard")
            .answers_text("text/html"),
        ApiRoute::new("GET /assets/{name}", Anyone, dashboard::asset)
            .summary("One of the dashboard's files")
            .answers_text("*/*"),
    ]
}

pub fn router(server: &Server) -> Router {
    let add = |router: Router<Server>, route: ApiRoute| {
        let guard =
            middleware::from_fn_with_state((server.clone(), route.access), guard::authorize);
        router.route(route.path, route.handler.route_layer(guard))
    };
    routes()
        .into_iter()
        .fold(Router::new(), add)
        .layer(middleware::from_fn_with_state(
            server.clone(),
            guard::instrument,
        ))
        .with_state(server.clone())
}
