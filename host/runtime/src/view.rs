//! Runs as callers see them. Each type serialises as the command prints it.

use std::time::{Duration, SystemTime};

use backstitch_core::Json;
use backstitch_core::json::serialize_exact;
use backstitch_machine::{Report, Time};
use backstitch_store::RunRow;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Failure, Phase, Status, Why};

/// A run's status, and what explains it. Sensitive inputs are hidden in it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Run {
    /// Its id.
    pub id: String,
    /// Its workflow's name.
    pub workflow: String,
    /// Where it stands.
    pub status: Status,
    /// Null unless it succeeded.
    #[serde(serialize_with = "serialize_exact")]
    pub result: Value,
    /// What went wrong, the cause first.
    pub errors: Vec<StepError>,
    /// What keeps it stuck. Of the steps that a cancelled rollback never reached, the first 1,000.
    pub outstanding: Vec<Outstanding>,
    /// How many steps keep it stuck.
    #[serde(default)]
    pub outstanding_count: u64,
    /// The first 1,000 steps whose effects stay without making it stuck: those with no undo that a
    /// rollback has passed over, and those in doubt that have no undo or that it went on from.
    #[serde(default)]
    pub left: Vec<Outstanding>,
    /// How many such steps there are.
    #[serde(default)]
    pub left_count: u64,
    /// The paths of the steps that a person has settled.
    #[serde(default)]
    pub settled: Vec<String>,
    /// The interrupts that wait for a payload.
    pub waiting: Vec<Waiting>,
    /// Why it was cancelled.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

/// A failure and where it happened.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct StepError {
    /// The step's path. Empty for the workflow as a whole.
    pub step: String,
    /// What the step was doing.
    pub phase: Phase,
    /// What went wrong.
    #[serde(flatten)]
    pub failure: Failure,
    /// Whether a later attempt has succeeded.
    #[serde(default)]
    pub cured: bool,
}

/// A step whose effect may still be there.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Outstanding {
    /// The step's path.
    pub step: String,
    /// Why it is not settled.
    pub why: Why,
}

/// An `interrupt` that waits for its payload.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Waiting {
    /// The step's path.
    pub step: String,
    /// The id that a payload can be addressed to.
    pub correlation_id: Option<String>,
}

/// A run in a list.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RunSummary {
    /// Its id.
    pub id: String,
    /// Its workflow's name.
    pub workflow: String,
    /// Where it stands.
    pub status: Status,
    /// When it was started.
    #[serde(with = "rfc3339")]
    #[schemars(with = "String")]
    pub created: SystemTime,
    /// When its status, errors or waits last changed.
    #[serde(with = "rfc3339")]
    #[schemars(with = "String")]
    pub updated: SystemTime,
    /// Its place in the list, for `RunFilter::after`.
    pub cursor: String,
}

/// What becomes of a long number in a [`Value`], which cannot hold one.
#[derive(Clone, Copy, Default)]
pub enum Numbers {
    /// An integer becomes text, and any other the nearest double.
    #[default]
    Readable,
    /// It gets a placeholder, which is serialised as the number. This is for a program that only
    /// serialises the runs that it gets.
    Exact,
}

impl Numbers {
    pub(crate) fn value(self, value: &Json) -> Value {
        match self {
            Self::Readable => value.into(),
            Self::Exact => value.to_exact_value(),
        }
    }

    pub(crate) fn failure(self, failure: &backstitch_core::Failure) -> Failure {
        Failure::new(&*failure.code, &*failure.message).details(self.value(&failure.details))
    }
}

impl Run {
    pub(crate) fn new(numbers: Numbers, id: &str, workflow: &str, report: &Report) -> Self {
        let error = |error: &backstitch_machine::StepError| StepError {
            step: error.step.to_string(),
            phase: error.phase,
            failure: numbers.failure(&error.failure),
            cured: error.cured,
        };
        let outstanding = |item: &backstitch_machine::Outstanding| Outstanding {
            step: item.step.to_string(),
            why: item.why,
        };
        let waiting = |wait: &backstitch_machine::Waiting| Waiting {
            step: wait.step.to_string(),
            correlation_id: wait.correlation_id.as_deref().map(Into::into),
        };
        Self {
            id: id.into(),
            workflow: workflow.into(),
            status: report.status,
            result: numbers.value(&report.result),
            errors: report.errors.iter().map(error).collect(),
            outstanding: report.outstanding.iter().map(outstanding).collect(),
            outstanding_count: report.outstanding.len() as u64 + report.outstanding_omitted,
            left: report.left.steps.iter().map(outstanding).collect(),
            left_count: report.left.steps.len() as u64 + report.left.omitted,
            settled: report.settled.iter().map(ToString::to_string).collect(),
            waiting: report.waiting.iter().map(waiting).collect(),
            reason: report.reason.as_deref().map(Into::into),
        }
    }
}

impl RunSummary {
    pub(crate) fn new(row: &RunRow) -> Self {
        Self {
            id: row.id.to_string(),
            workflow: row.workflow.to_string(),
            status: row.status,
            created: system_time(row.created),
            updated: system_time(row.updated),
            cursor: row.key.to_string(),
        }
    }
}

pub(crate) fn system_time(time: Time) -> SystemTime {
    const LAST: Time = 253_402_207_200_000_000; // Just short of the year 10000, which RFC 3339 cannot write.
    SystemTime::UNIX_EPOCH + Duration::from_micros(time.min(LAST))
}

pub(crate) mod rfc3339 {
    use std::time::SystemTime;

    use jiff::Timestamp;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn text(time: SystemTime) -> String {
        format!("{:.6}", Timestamp::try_from(time).unwrap_or(Timestamp::MAX))
    }

    pub fn serialize<S: Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&text(*time))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SystemTime, D::Error> {
        Timestamp::deserialize(deserializer).map(Into::into)
    }
}
