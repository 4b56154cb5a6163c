//! The HTTP services that the examples talk to. They keep everything in memory.

mod bank;
mod lookups;
mod records;
mod rules;

use axum::Json;
use axum::http::StatusCode;
use serde_json::{Value, json};
use tokio::net::TcpListener;

/// Answers requests for as long as it is polled.
pub async fn serve(listener: TcpListener) -> std::io::Result<()> {
    let routes = records::routes()
        .merge(lookups::routes())
        .merge(bank::routes());
    axum::serve(listener, routes).await
}

type Refusal = (StatusCode, Json<Value>);
type Answer = Result<Json<Value>, Refusal>;

fn refusal(status: StatusCode, why: &str) -> Refusal {
    (status, Json(json!({"error": why})))
}

fn unknown(what: &str) -> Refusal {
    refusal(StatusCode::NOT_FOUND, &format!("there is no such {what}"))
}

fn malformed(field: &str) -> Refusal {
    let why = format!("`{field}` is missing or of the wrong type");
    refusal(StatusCode::UNPROCESSABLE_ENTITY, &why)
}
