//! Keeps the JSON text of a failure's details, since a [`Value`] rounds long numbers.

use std::collections::BTreeMap;

use serde_json::Value;
use serde_json::value::RawValue;

/// Details as they were written, by key.
#[derive(Clone, Debug, Default)]
pub(crate) struct Verbatim(Vec<(String, String)>);

/// Failures with equal details are equal, however those were spelled.
impl PartialEq for Verbatim {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

#[cfg_attr(
    not(target_family = "wasm"),
    allow(dead_code, reason = "details become text only at the component's edge")
)]
impl Verbatim {
    /// Reads whole details.
    pub fn read(json: &str) -> (Option<Value>, Self) {
        let members: BTreeMap<String, &RawValue> = serde_json::from_str(json).unwrap_or_default();
        let members = members.into_iter().map(|(key, it)| (key, it.get().into()));
        let verbatim = Self(members.collect());
        let by_member = || {
            let members = verbatim.0.iter().map(|(key, json)| (key, nearest(json)));
            (!verbatim.0.is_empty()).then(|| members.collect())
        };
        (serde_json::from_str(json).ok().or_else(by_member), verbatim)
    }

    /// Notes the text of one detail, and gives the value that stands for it.
    pub fn keep(&mut self, key: &str, json: String) -> Value {
        self.0.retain(|(other, _)| other != key);
        let value = nearest(&json);
        // The engine would refuse what is nested this deep, and the failure with it.
        let parsed = serde_json::from_str::<Value>(&json);
        if !parsed.is_err_and(|error| error.to_string().starts_with("recursion limit")) {
            self.0.push((key.into(), json));
        }
        value
    }

    /// The details as JSON, with the text of each that the step has not changed since.
    pub fn write(&self, details: &Value) -> String {
        let Value::Object(members) = details else {
            return details.to_string();
        };
        let member = |(key, value): (&String, &Value)| {
            let is_kept =
                |(other, json): &&(String, String)| other == key && nearest(json) == *value;
            let key = Value::from(key.as_str());
            match self.0.iter().find(is_kept) {
                Some((_, json)) => format!("{key}:{json}"),
                None => format!("{key}:{value}"),
            }
        };
        format!(
            "{{{}}}",
            Vec::from_iter(members.iter().map(member)).join(",")
        )
    }
}

/// What no `Value` can come near, such as `1e400`, stays text.
fn nearest(json: &str) -> Value {
    serde_json::from_str(json).unwrap_or_else(|_| json.into())
}
