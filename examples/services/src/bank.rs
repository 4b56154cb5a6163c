//! Two accounts, whose balances change only when a transaction is committed.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use axum::extract::{Path, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::routing::{get, post, put};
use axum::{Json, Router};
use serde_json::{Value, json};

use crate::{Answer, Refusal, malformed, refusal, unknown};

const OPENING_BALANCES: [(&str, i64); 2] = [("current", 10_000), ("savings", 0)];

#[derive(Default)]
struct Bank(BTreeMap<String, Transaction>);

#[derive(Default)]
struct Transaction {
    /// An account and its change in cents, by idempotency key.
    entries: HashMap<HeaderValue, (String, i32)>,
    is_committed: bool,
}

impl Bank {
    fn find(&mut self, id: &str) -> Result<&mut Transaction, Refusal> {
        self.0.get_mut(id).ok_or_else(|| unknown("transaction"))
    }

    /// The balances as they are seen from within a transaction, or from outside any.
    fn balances(&self, within: Option<&str>) -> Answer {
        let transactions = self.0.iter();
        let seen = transactions.filter(|(id, it)| it.is_committed || Some(id.as_str()) == within);
        let mut balances = BTreeMap::from(OPENING_BALANCES);
        for (account, cents) in seen.flat_map(|(_, it)| it.entries.values()) {
            let balance = balances.get_mut(account.as_str());
            *balance.ok_or_else(|| unknown("account"))? += i64::from(*cents);
        }
        if balances.values().any(|balance| *balance < 0) {
            return Err(refusal(StatusCode::CONFLICT, "that is an overdraft"));
        }
        Ok(Json(json!(balances)))
    }
}

type Shared = State<Arc<Mutex<Bank>>>;

pub fn routes() -> Router {
    Router::new()
        .route("/accounts", get(accounts))
        .route("/transactions", get(list_open))
        .route("/transactions/{id}", put(begin).delete(abandon))
        .route("/transactions/{id}/entries", post(enter))
        .route("/transactions/{id}/commit", post(commit))
        .with_state(Arc::default())
}

async fn accounts(bank: Shared) -> Answer {
    bank.lock().unwrap().balances(None)
}

async fn list_open(bank: Shared) -> Json<Value> {
    let Bank(transactions) = &*bank.lock().unwrap();
    let open = transactions.iter().filter(|(_, it)| !it.is_committed);
    Json(open.map(|(id, _)| id.as_str()).collect())
}

async fn begin(bank: Shared, Path(id): Path<String>) {
    bank.lock().unwrap().0.entry(id).or_default();
}

async fn enter(
    bank: Shared,
    Path(id): Path<String>,
    headers: HeaderMap,
    Json(entry): Json<Value>,
) -> Answer {
    let key = headers.get("idempotency-key");
    let key = key.ok_or_else(|| malformed("Idempotency-Key"))?;
    let account = entry["account"].as_str();
    let account = account.ok_or_else(|| malformed("account"))?;
    let cents = entry["cents"].as_i64().and_then(|it| it.try_into().ok());
    let cents = cents.ok_or_else(|| malformed("cents"))?;

    let mut bank = bank.lock().unwrap();
    let transaction = bank.find(&id)?;
    if transaction.is_committed {
        return Err(committed());
    }
    transaction
        .entries
        .insert(key.clone(), (account.into(), cents));
    bank.balances(Some(&id))
}

async fn commit(bank: Shared, Path(id): Path<String>) -> Answer {
    let mut bank = bank.lock().unwrap();
    let balances = bank.balances(Some(&id))?;
    bank.find(&id)?.is_committed = true;
    Ok(balances)
}

async fn abandon(bank: Shared, Path(id): Path<String>) -> Result<(), Refusal> {
    let mut bank = bank.lock().unwrap();
    if bank.find(&id).is_ok_and(|it| it.is_committed) {
        return Err(committed());
    }
    bank.0.remove(&id);
    Ok(())
}

fn committed() -> Refusal {
    refusal(StatusCode::CONFLICT, "the transaction is committed")
}
