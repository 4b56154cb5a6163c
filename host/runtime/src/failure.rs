//! Why a native step or a hook failed.

use std::fmt;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// `code` is for programs, and `message` is for people. `?` turns any error into a failure, with the
/// code `error`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Failure {
    /// What `retry.on` matches.
    pub code: String,
    /// What went wrong.
    pub message: String,
    /// Anything more that the step had to say.
    #[serde(default, serialize_with = "backstitch_core::json::serialize_exact")]
    pub details: Box<Value>,
    /// Whether the step asks for another attempt, and after how long.
    #[serde(skip)]
    pub(crate) retry: Option<Option<Duration>>,
}

impl Failure {
    /// A failure with no details.
    pub fn new(code: impl Into<String>, message: impl Into<String>) -> Self {
        Self {
            code: code.into(),
            message: message.into(),
            details: Box::default(),
            retry: None,
        }
    }

    /// Adds details. `"in_doubt": true` among them says that the step may have had its effect.
    #[must_use]
    pub fn details(self, details: impl Into<Value>) -> Self {
        Self {
            details: Box::new(details.into()),
            ..self
        }
    }

    /// Asks for another attempt, with this as the reason. From `compensate`, asks for another `run`.
    #[must_use]
    pub fn retry(self) -> Self {
        Self {
            retry: Some(None),
            ..self
        }
    }

    /// Like [`retry`](Self::retry), with `wait` in place of the workflow's backoff.
    #[must_use]
    pub fn retry_after(self, wait: Duration) -> Self {
        Self {
            retry: Some(Some(wait)),
            ..self
        }
    }

    pub(crate) fn of(failure: &backstitch_core::Failure) -> Self {
        Self::new(&*failure.code, &*failure.message).details(&failure.details)
    }

    /// The wait that it asks for, if it asks for another attempt.
    pub(crate) fn retry_ms(&self) -> Option<Option<u32>> {
        self.retry
            .map(|wait| wait.map(|wait| u32::try_from(wait.as_millis()).unwrap_or(u32::MAX)))
    }
}

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::new("error", error.to_string())
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.code, self.message)
    }
}
