//! What a run reports about its effects matches a ledger that is kept outside the engine.

mod damage;
mod doubt;
mod halts;
mod once;
mod reports;
mod results;
mod waits;

use serde_json::Value;

/// A report's `outstanding` or `left`, each as `path why`.
fn listed(items: &Value) -> Vec<String> {
    let word = |value: &Value| value.as_str().unwrap().to_owned();
    let items = items.as_array().unwrap().iter();
    items
        .map(|item| word(&item["step"]) + " " + &word(&item["why"]))
        .collect()
}
