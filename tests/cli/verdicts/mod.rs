//! What a run says of its effects is true, by a ledger outside the engine.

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
