//! The bodies that the command and the server both know. Their comments go into the OpenAPI document.

use std::num::NonZeroUsize;

use backstitch_gateway::ServiceStatus;
use backstitch_runtime::RunSummary;
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Map, Value};

/// Goes with a bundle, and holds its `.minisig` file in base64.
pub const SIGNATURE_HEADER: &str = "backstitch-signature";

/// How to start a run.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct StartRun {
    /// The workflow's inputs.
    #[serde(serialize_with = "exact")]
    pub inputs: Option<Map<String, Value>>,
    /// More inputs, each read as its declared type, as `-i NAME=TEXT` does.
    #[schemars(with = "std::collections::BTreeMap<String, String>")]
    pub text_inputs: IndexMap<String, String>,
    /// What every step can read, over the workflow's own `context`.
    #[serde(serialize_with = "exact")]
    pub context: Option<Map<String, Value>>,
    /// An idempotency key: the same id, workflow and inputs attach to that run.
    pub id: Option<String>,
    /// Replaces the workflow's `concurrency`.
    pub concurrency: Option<NonZeroUsize>,
    /// The paths of steps that fail instead of running, to rehearse a rollback.
    pub fail_at: Vec<String>,
}

/// How to carry a run on.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ResumeRun {
    /// The interrupt to answer, if more than one waits or it has not been reached.
    pub step: Option<String>,
    /// The answer, which becomes the interrupt's result.
    #[serde(
        serialize_with = "exact",
        deserialize_with = "present",
        skip_serializing_if = "Option::is_none"
    )]
    pub payload: Option<Value>,
}

/// Writes long numbers in place of their stand-ins.
fn exact<S: Serializer>(value: &impl Serialize, serializer: S) -> Result<S::Ok, S::Error> {
    backstitch_core::Json::of(value).serialize(serializer)
}

/// Keeps a null apart from a missing key.
fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Value>, D::Error> {
    Value::deserialize(deserializer).map(Some)
}

/// How to roll a run back.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct UndoRun {
    /// The paths of outstanding steps that a person has settled.
    pub skip: Vec<String>,
}

/// How to stop a run.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct CancelRun {
    /// Why, for whoever looks at the run later.
    pub reason: Option<String>,
}

/// Some runs, newest first.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct RunPage {
    /// The runs.
    pub runs: Vec<RunSummary>,
    /// The `cursor` of the next page, if there is one.
    pub next: Option<String>,
}

/// One version of a deployed workflow.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Deployment {
    /// The workflow's name.
    pub name: String,
    /// Counts from 1.
    pub version: u64,
    /// `sha256:` and a hash of its files and plugins.
    pub digest: String,
    /// The size of those.
    pub bytes: u64,
    /// When it was deployed.
    #[schemars(with = "String")]
    pub deployed: jiff::Timestamp,
    /// In the answer to a deployment: what is most likely a mistake in its files, a line for each.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

impl From<&backstitch_store::Version> for Deployment {
    fn from(version: &backstitch_store::Version) -> Self {
        Self {
            name: version.workflow.to_string(),
            version: version.number,
            digest: version.pin.to_string(),
            bytes: version.bytes,
            deployed: crate::timestamp(version.created),
            warnings: Vec::new(),
        }
    }
}

/// Services of the gateway, as this node sees them.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ServiceList {
    /// By name.
    pub services: Vec<ServiceStatus>,
}
