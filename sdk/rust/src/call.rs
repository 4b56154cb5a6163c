use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::error::Category;

use crate::{Failure, Result};

/// One request to a step. Its JSON parts are parsed only when asked for.
#[derive(Clone, Debug)]
pub struct Call {
    /// Which of the plugin's steps is meant.
    pub step: String,
    /// The run's id.
    pub run_id: String,
    /// Where this step stands in the run, such as `ship[3]/label`.
    pub path: String,
    /// Counts from 1. `undo` counts its own attempts.
    pub attempt: u32,
    /// The same on every attempt and after a crash; different for every other step and run.
    /// Add a suffix before sending it with a different request, such as a refund.
    pub idempotency_key: String,
    pub(crate) args: String,
    pub(crate) options: String,
    pub(crate) context: String,
    pub(crate) meta: String,
}

impl Call {
    /// The step's `with:` block.
    pub fn args<T: DeserializeOwned>(&self) -> Result<T> {
        parse(&self.args, "invalid_arguments", "arguments")
    }

    /// The step's `options:` block.
    pub fn options<T: DeserializeOwned>(&self) -> Result<T> {
        parse(&self.options, "invalid_arguments", "options")
    }

    /// The run's context.
    pub fn context<T: DeserializeOwned>(&self) -> Result<T> {
        parse(&self.context, "invalid_arguments", "context")
    }

    /// Further facts from the engine.
    pub fn meta<T: DeserializeOwned>(&self) -> Result<T> {
        parse(&self.meta, "invalid_arguments", "meta")
    }

    /// The W3C trace context of this call, if the run is traced.
    pub fn traceparent(&self) -> Option<String> {
        #[derive(Deserialize)]
        struct Meta {
            traceparent: Option<String>,
        }
        self.meta::<Meta>().ok()?.traceparent
    }
}

/// Parses JSON text. A failure has `code`, and names `what` was read and the field at fault.
pub(crate) fn parse<T: DeserializeOwned>(json: &str, code: &str, what: &str) -> Result<T> {
    let mut deserializer = serde_json::Deserializer::from_str(json);
    let value = serde_path_to_error::deserialize(&mut deserializer)
        .map_err(|error| mismatch(&error.path().to_string(), error.inner(), code, what))?;
    deserializer
        .end()
        .map_err(|error| mismatch(".", &error, code, what))?;
    Ok(value)
}

fn mismatch(field: &str, error: &serde_json::Error, code: &str, what: &str) -> Failure {
    let text = error.to_string();
    // The field says where; a position in text that the user never wrote would mislead.
    let cause = match text.rsplit_once(" at line ") {
        Some((cause, _)) if error.classify() == Category::Data => cause,
        _ => &text,
    };
    match field {
        "." => Failure::new(code, format!("invalid {what}: {cause}")),
        _ => Failure::new(code, format!("invalid {what}: `{field}`: {cause}")),
    }
}
