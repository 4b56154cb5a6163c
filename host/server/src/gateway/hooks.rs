//! `workflow` and `interrupt` routes: from a request to a tenant's run, and back to an answer.

use std::sync::Arc;

use axum::Json;
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use backstitch_core::Json as Data;
use backstitch_core::expression::Template;
use backstitch_gateway::{Action, Backend, Body, Delivery, Hook, TraceContext};
use backstitch_runtime::{Run, Status};
use http_body_util::BodyExt;
use ring::digest::{SHA256, digest};
use serde_json::{Value, json};
use tracing::{Instrument, Span};

use crate::wire::StartRun;
use crate::{Problem, Server, Tenant, telemetry};

const RUN_HEADER: HeaderName = HeaderName::from_static("backstitch-run");

#[async_trait::async_trait]
impl Backend for Server {
    async fn deliver(&self, hook: Arc<Hook>, delivery: Delivery) -> Response<Body> {
        let response = self
            .serve_hook(hook.clone(), delivery)
            .await
            .into_response();
        if response.status() == StatusCode::TOO_MANY_REQUESTS {
            self.node.activity.metrics.count_refusal(&hook.tenant);
        }
        response.map(|body| Body::new(body.map_err(Into::into)))
    }

    fn adopt(&self, span: &Span, headers: &HeaderMap) -> Option<TraceContext> {
        telemetry::set_parent_from_headers(span, headers);
        telemetry::outgoing_context(span, headers)
    }
}

impl Server {
    async fn serve_hook(&self, hook: Arc<Hook>, delivery: Delivery) -> Result<Response, Problem> {
        let tenant = self
            .tenant(&hook.tenant)
            .await
            .map_err(|problem| not_found_as_unavailable(problem, &delivery.route))?;
        telemetry::name_tenant(&Span::current(), &tenant.name);
        let _permit = tenant.admit_request()?;
        let runtime = tenant.runtime.clone();
        let work = async move {
            let id = act(&tenant, &hook.action, delivery).await?;
            Ok(answer(
                tenant.wait(&id, hook.wait).await?,
                !hook.wait.is_zero(),
            ))
        };
        runtime.serve(work.in_current_span()).await?
    }
}

/// Gives the run's id.
async fn act(tenant: &Tenant, action: &Action, delivery: Delivery) -> Result<String, Problem> {
    let value = async |key: &str, template: &Template| {
        let value = tenant
            .runtime
            .resolve(template, &delivery.variables, tenant.settings().limits)
            .await?;
        value.map_err(|why| unprocessable(key, &why))
    };
    let (workflow, inputs, dedupe) = match action {
        Action::Start {
            workflow,
            inputs,
            dedupe,
        } => (workflow, inputs, dedupe),
        Action::Interrupt {
            correlation_id,
            payload,
        } => {
            let id = identifier("interrupt", value("interrupt", correlation_id).await?)?;
            return tenant
                .interrupt(&id, value("payload", payload).await?.to_exact_value())
                .await;
        }
    };

    // The run is the record of its delivery, so a repeat is known on every node and after a restart.
    let id = match dedupe {
        Some(dedupe) => {
            let delivered = json!([
                delivery.route,
                workflow,
                identifier("dedupe", value("dedupe", dedupe).await?)?
            ]);
            let hashed = digest(&SHA256, delivered.to_string().as_bytes());
            Some(format!("hook-{}", hex::encode(&hashed.as_ref()[..16])))
        }
        None => None,
    };
    let inputs = match value("inputs", inputs).await?.to_exact_value() {
        Value::Object(inputs) => Some(inputs),
        Value::Null => None,
        _ => {
            return Err(unprocessable(
                "inputs",
                "they must be a map, such as a body that is a JSON object",
            ));
        }
    };
    let start = StartRun {
        inputs,
        id: id.clone(),
        ..StartRun::default()
    };
    match (
        tenant
            .start(workflow, start, delivery.context.clone())
            .await,
        id,
    ) {
        // A repeat need not be an exact copy.
        (Err(_), Some(id)) if tenant.row(&id).await.is_ok() => Ok(id),
        (started, _) => {
            started.map_err(|problem| not_found_as_unavailable(problem, &delivery.route))
        }
    }
}

fn identifier(key: &str, value: Data) -> Result<String, Problem> {
    match value {
        Data::String(text) if !text.is_empty() && !text.contains('\0') => Ok(text.to_string()),
        Data::Number(number) => Ok(number.to_string()),
        _ => Err(unprocessable(
            key,
            "it must give a number, or text that is not empty and has no NUL",
        )),
    }
}

fn unprocessable(key: &str, why: &str) -> Problem {
    Problem::new(
        StatusCode::UNPROCESSABLE_ENTITY,
        format!("the request does not fit this route's `{key}`: {why:.500}"),
    )
}

/// A missing tenant or workflow is the operator's to fix, and the sender should try again.
fn not_found_as_unavailable(problem: Problem, route: &str) -> Problem {
    if problem.status != StatusCode::NOT_FOUND {
        return problem;
    }
    tracing::error!(route, error = problem.detail, "a route leads nowhere");
    Problem::new(
        StatusCode::SERVICE_UNAVAILABLE,
        "this route is not ready, and the server's log says why; try again",
    )
}

/// The caller has no token, so it gets a result only if the route waits for one, and never a message.
fn answer(run: Run, is_awaited: bool) -> Response {
    let id = HeaderValue::try_from(&run.id).ok();
    let mut response = match run.status {
        Status::Succeeded if is_awaited => Json(Data::from(&run.result)).into_response(),
        status if is_awaited && (status.is_finished() || status == Status::Stuck) => {
            let detail = format!("the run {} is {status}", run.id);
            let mut problem = Problem::new(StatusCode::INTERNAL_SERVER_ERROR, detail);
            problem
                .errors
                .extend(run.errors.into_iter().map(|error| error.failure.code));
            problem.into_response()
        }
        status => (
            StatusCode::ACCEPTED,
            Json(json!({"id": run.id, "status": status})),
        )
            .into_response(),
    };
    response.headers_mut().extend(id.map(|id| (RUN_HEADER, id)));
    response
}
