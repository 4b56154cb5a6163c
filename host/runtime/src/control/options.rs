//! What a caller says when it starts or resumes a run.

use backstitch_core::{Json, Name, json};
use backstitch_machine::{Addressee, Event};
use serde_json::{Map, Value};

use crate::{DriveOptions, Error, Grants, Limits};

/// How to start a run.
#[derive(Clone, Debug, Default)]
pub struct Start {
    /// An idempotency key. Without one, an id is generated.
    pub id: Option<String>,
    /// The workflow's inputs.
    pub inputs: Map<String, Value>,
    /// Entries of the context, over the workflow's defaults.
    pub context: Map<String, Value>,
    /// What its plugins may reach.
    pub grants: Grants,
    /// How much each call may use.
    pub limits: Limits,
    /// Replaces the workflow's `concurrency`.
    pub concurrency: Option<usize>,
    /// The paths of steps that fail with `injected` instead of running.
    pub fail_at: Vec<Name>,
    /// A W3C `traceparent`, which each call gets in its `meta`.
    pub traceparent: Option<String>,
    /// The `tracestate` that came with it.
    pub tracestate: Option<String>,
    /// The name to list the run under. Its id then attaches to a run of any version with that name.
    pub deployed_as: Option<Name>,
    /// How this process drives it.
    pub options: DriveOptions,
}

/// How to resume a run.
#[derive(Clone, Debug, Default)]
pub struct Resume {
    /// The path of the `interrupt` to answer. The default is the only one that waits.
    pub step: Option<String>,
    /// The answer. With a `step`, it defaults to null.
    pub payload: Option<Value>,
    /// How this process drives it.
    pub options: DriveOptions,
}

impl Resume {
    /// The request for the run's driver: a payload if there is an addressee, or else a plain resume.
    pub(crate) fn request(&self, addressee: Option<Addressee>) -> Result<Event, Error> {
        let payload = self.payload.as_ref().map(Json::from).unwrap_or_default();
        let payload = check_depth("the payload", payload)?;
        Ok(match addressee {
            Some(addressee) => Event::Payload(addressee, payload),
            None => Event::Resume {
                max_iterations: None,
            },
        })
    }
}

/// Refuses a value that is so deep that it could be journaled but not read back.
pub(super) fn check_depth(what: &str, value: Json) -> Result<Json, Error> {
    match value.depth() {
        0..=json::MAX_DEPTH => Ok(value),
        _ => Err(Error::Invalid(format!(
            "{what} nests more than {} levels deep; flatten it",
            json::MAX_DEPTH
        ))),
    }
}
