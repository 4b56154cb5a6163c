//! Why a step failed.

use std::sync::Arc;

use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer, Serialize};

use crate::json::{Sensitive, is_table_active};
use crate::{Json, Name};

/// Why a step failed. `code` is for programs, `message` for people.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{code}: {message}")]
pub struct Failure {
    /// What `retry.on` matches.
    pub code: Name,
    /// What went wrong, and where possible the cure.
    pub message: Name,
    /// Anything more that the step had to say.
    #[serde(default)]
    pub details: Json,
    /// The tag of its message, if that holds a short sensitive value. Like any tag, it is
    /// serialised only with a [`ValueTable`](crate::json::ValueTable).
    #[serde(
        default,
        skip_serializing_if = "is_tag_omitted",
        deserialize_with = "read_tag"
    )]
    pub tag: Option<Arc<Sensitive>>,
}

fn is_tag_omitted(tag: &Option<Arc<Sensitive>>) -> bool {
    tag.is_none() || !is_table_active()
}

fn read_tag<'de, D: Deserializer<'de>>(reader: D) -> Result<Option<Arc<Sensitive>>, D::Error> {
    match is_table_active() {
        true => Option::deserialize(reader),
        false => IgnoredAny::deserialize(reader).map(|_| None),
    }
}

impl PartialEq for Failure {
    fn eq(&self, other: &Self) -> bool {
        (&self.code, &self.message, &self.details) == (&other.code, &other.message, &other.details)
    }
}

impl Failure {
    /// A failure with no details.
    pub fn new(code: &str, message: impl Into<Name>) -> Self {
        Self {
            code: code.into(),
            message: message.into(),
            details: Json::Null,
            tag: None,
        }
    }

    /// A failure whose message is `value` as text, with its tags.
    pub fn saying(code: &str, value: &Json) -> Self {
        let tag = match value.to_tagged_text() {
            Json::Sensitive(tag) => Some(tag),
            _ => None,
        };
        Self {
            tag,
            ..Self::new(code, value.to_text())
        }
    }

    /// Its message, with its tag.
    pub fn message_value(&self) -> Json {
        (self.tag.clone()).map_or_else(|| Json::String(self.message.clone()), Json::Sensitive)
    }

    /// What a step is left with when a failure elsewhere, or a request, cuts it short.
    pub fn stopped() -> Self {
        Self::new(
            code::INTERRUPTED,
            "the run stopped before the step finished",
        )
    }

    /// The failure as expressions see it.
    pub fn to_value(&self) -> Json {
        Json::object([
            ("code", Json::String(self.code.clone())),
            ("message", self.message_value()),
            ("details", self.details.clone()),
        ])
    }
}

/// The failure codes that mean something to the engine.
pub mod code {
    /// The plugin crashed.
    pub const TRAP: &str = "trap";
    /// A call or an `interrupt` ran out of time.
    pub const TIMEOUT: &str = "timeout";
    /// A call asked for too much memory.
    pub const MEMORY_LIMIT: &str = "memory_limit";
    /// A value, or a count of things, is past its limit.
    pub const SIZE_LIMIT: &str = "size_limit";
    /// A step gave something that the engine cannot use.
    pub const INVALID_RESULT: &str = "invalid_result";
    /// A step's arguments do not fit it.
    pub const INVALID_ARGUMENTS: &str = "invalid_arguments";
    /// An expression or a template failed.
    pub const EXPRESSION: &str = "expression";
    /// A step asked for more attempts than it may have, and gave no reason.
    pub const RETRIES_EXCEEDED: &str = "retries_exceeded";
    /// A call was cut off.
    pub const INTERRUPTED: &str = "interrupted";
    /// The workflow's `deadline` passed.
    pub const DEADLINE: &str = "deadline";
    /// A `flunk` step ran.
    pub const FLUNK: &str = "flunk";
    /// `--fail-at` named the step.
    pub const INJECTED: &str = "injected";
    /// Another `interrupt` already waits on the correlation id.
    pub const CORRELATION_IN_USE: &str = "correlation_in_use";
    /// What a wrapper hears from `run-body` when the run is rolling back around it.
    pub const ROLLING_BACK: &str = "rolling_back";
    /// A plugin's way to say that it cannot tell whether its effect happened.
    pub const OUTCOME_UNKNOWN: &str = "outcome_unknown";
}
