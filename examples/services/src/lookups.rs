//! Facts that never change.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};

use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::json;

use crate::{Answer, malformed, refusal, rules, unknown};

pub fn routes() -> Router {
    Router::new()
        .route("/products/{sku}", get(product))
        .route("/rates/{currency}", get(rate))
        .route("/users/{id}", get(user))
        .route("/countries", get(country))
        .with_state(Arc::default())
}

async fn product(Path(sku): Path<String>) -> Answer {
    let (name, cents) = rules::product(&sku)?;
    Ok(Json(json!({"name": name, "cents": cents})))
}

async fn rate(Path(currency): Path<String>) -> Answer {
    let per_usd = match &*currency {
        "USD" => 1.0,
        "EUR" => 0.9,
        "GBP" => 0.8,
        _ => return Err(unknown("currency")),
    };
    Ok(Json(json!({"per_usd": per_usd})))
}

async fn user(Path(id): Path<u64>) -> Answer {
    let (name, card) = match id {
        1 => ("Ada", Some("4242424242424242")),
        2 => ("Grace", None),
        3 => ("Edsger", Some("4000000000000002")),
        4 => ("Alan", None),
        _ => return Err(unknown("user")),
    };
    let address = format!("{id} Main Street");
    let user = json!({"name": name, "card": card, "address": address, "suspended": id == 4});
    Ok(Json(user))
}

/// Fails the first time that it is asked about each country, so that there is something to retry.
async fn country(
    asked: State<Arc<Mutex<HashSet<String>>>>,
    Query(query): Query<HashMap<String, String>>,
) -> Answer {
    let code = query.get("code").ok_or_else(|| malformed("code"))?;
    let currency = match &**code {
        "AT" | "NL" => "EUR",
        "GB" => "GBP",
        "US" => "USD",
        _ => return Err(unknown("country")),
    };
    if asked.lock().unwrap().insert(code.clone()) {
        return Err(refusal(StatusCode::SERVICE_UNAVAILABLE, "ask again"));
    }
    Ok(Json(json!({"currency": currency})))
}
