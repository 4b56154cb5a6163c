//! Collections of records, such as reservations and charges, which can be made and deleted.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use axum::extract::{Path, Query, State};
use axum::http::HeaderMap;
use axum::routing::{get, put};
use axum::{Json, Router};
use serde_json::{Map, Value, json};

use crate::{Answer, malformed, rules, unknown};

/// Records by their collection and id.
#[derive(Default)]
pub struct Records(BTreeMap<(String, String), Value>);

impl Records {
    pub fn of(&self, collection: &str) -> impl Iterator<Item = &Value> {
        let records = self.0.iter().filter(move |(key, _)| key.0 == collection);
        records.map(|(_, record)| record)
    }
}

type Shared = State<Arc<Mutex<Records>>>;
type Key = Path<(String, String)>;
type Fields = Json<Map<String, Value>>;

pub fn routes() -> Router {
    Router::new()
        .route("/stock/{sku}", get(stock))
        .route(
            "/{collection}",
            get(list).post(add).delete(delete_by_reference),
        )
        .route("/{collection}/{id}", put(create).get(read).delete(delete))
        .with_state(Arc::default())
}

async fn stock(records: Shared, Path(sku): Path<String>) -> Answer {
    let available = rules::available(&records.lock().unwrap(), &sku)?;
    Ok(Json(json!({"available": available})))
}

async fn list(records: Shared, Path(collection): Path<String>) -> Json<Value> {
    Json(records.lock().unwrap().of(&collection).cloned().collect())
}

/// The idempotency key is the id, so a request that is repeated makes no second record.
async fn add(
    records: Shared,
    Path(collection): Path<String>,
    headers: HeaderMap,
    fields: Fields,
) -> Answer {
    let key = headers.get("idempotency-key");
    let id = key.and_then(|key| key.to_str().ok());
    let id = id.ok_or_else(|| malformed("Idempotency-Key"))?;
    create(records, Path((collection, id.into())), fields).await
}

async fn create(records: Shared, Path(key): Key, Json(fields): Fields) -> Answer {
    let mut records = records.lock().unwrap();
    if let Some(record) = records.0.get(&key) {
        return Ok(Json(record.clone()));
    }
    let mut record = Value::Object(fields);
    record["id"] = json!(key.1);
    rules::admit(&records, &key.0, &mut record)?;
    records.0.insert(key, record.clone());
    Ok(Json(record))
}

async fn read(records: Shared, Path(key): Key) -> Answer {
    let mut records = records.lock().unwrap();
    let record = records.0.get_mut(&key).ok_or_else(|| unknown("record"))?;
    // An export gets on by a quarter each time it is asked about.
    if let Some(percent) = record["percent"].as_u64() {
        record["percent"] = json!(percent.min(75) + 25);
    }
    Ok(Json(record.clone()))
}

/// Succeeds if the record is gone already, since an undo may be repeated.
async fn delete(records: Shared, Path(key): Key) {
    records.lock().unwrap().0.remove(&key);
}

async fn delete_by_reference(
    records: Shared,
    Path(collection): Path<String>,
    Query(query): Query<HashMap<String, String>>,
) -> Result<(), crate::Refusal> {
    let reference = query.get("reference");
    let reference = reference.ok_or_else(|| malformed("reference"))?;
    let Records(records) = &mut *records.lock().unwrap();
    records.retain(|key, record| key.0 != collection || record["reference"] != *reference);
    Ok(())
}
