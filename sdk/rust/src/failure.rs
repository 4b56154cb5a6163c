use std::fmt;
use std::time::Duration;

use serde::Serialize;
use serde_json::{Map, Value};

use crate::verbatim::Verbatim;

/// What a step's functions return.
pub type Result<T, E = Failure> = std::result::Result<T, E>;

/// Why a step failed. `?` makes one, with the code `error`, from any [`std::error::Error`].
#[derive(Clone, Debug, PartialEq)]
pub struct Failure {
    /// For programs: what a workflow's `retry.on` matches.
    pub code: String,
    /// For people.
    pub message: String,
    /// Further facts, which a workflow reads as `error.details`.
    pub details: Option<Box<Value>>,
    pub(crate) retry: Option<Retry>,
    pub(crate) verbatim: Verbatim,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Retry {
    pub after: Option<Duration>,
    pub has_reason: bool,
}

impl Failure {
    /// A failure with no details.
    pub fn new(code: impl Into<String>, message: impl Into<String>) -> Self {
        Self {
            code: code.into(),
            message: message.into(),
            details: None,
            retry: None,
            verbatim: Verbatim::default(),
        }
    }

    /// The failure for arguments that are well-formed but make no sense.
    pub fn invalid_arguments(message: impl Into<String>) -> Self {
        Self::new("invalid_arguments", message)
    }

    /// Asks for another attempt without giving a reason, as a step that polls does.
    pub fn pending() -> Self {
        let retry = Some(Retry {
            after: None,
            has_reason: false,
        });
        Self {
            retry,
            ..Self::new("pending", "the step asked for another attempt")
        }
    }

    /// Attaches details. A failure that was in doubt stays so, unless they have `in_doubt` too.
    #[must_use]
    pub fn with_details(mut self, details: Value) -> Self {
        let keeps_doubt = self.has_doubt_in_details() && details.get("in_doubt").is_none();
        self.details = Some(Box::new(details));
        if keeps_doubt { self.in_doubt() } else { self }
    }

    /// Says that the step may have had its effect, by adding `"in_doubt": true` to the details.
    /// Details that are no object move under `value`.
    #[must_use]
    pub fn in_doubt(self) -> Self {
        self.with_detail("in_doubt", true.into())
    }

    /// Sets one detail, such as a `u128` or a `RawValue`, which reaches the workflow with every
    /// digit. One that is not JSON is null. Details that are no object move under `value`.
    #[must_use]
    pub fn with_exact_detail(mut self, key: &str, value: &impl Serialize) -> Self {
        let json = serde_json::to_string(value).unwrap_or_else(|_| "null".into());
        let value = self.verbatim.keep(key, json);
        self.with_detail(key, value)
    }

    fn with_detail(mut self, key: &str, value: Value) -> Self {
        let mut details = match self.details.map(|it| *it) {
            Some(Value::Object(details)) => details,
            None | Some(Value::Null) => Map::new(),
            Some(other) => Map::from_iter([("value".into(), other)]),
        };
        details.insert(key.into(), value);
        self.details = Some(Box::new(details.into()));
        self
    }

    /// Whether this says that the step may have had its effect, by its details or by the code
    /// `outcome_unknown`.
    pub fn is_in_doubt(&self) -> bool {
        self.code == "outcome_unknown" || self.has_doubt_in_details()
    }

    fn has_doubt_in_details(&self) -> bool {
        self.details
            .as_ref()
            .is_some_and(|it| it["in_doubt"] == true)
    }

    /// Asks for another attempt, with this failure as the reason.
    ///
    /// There is no limit to these unless the workflow sets `retry.max`.
    #[must_use]
    pub fn retry(mut self) -> Self {
        self.retry.get_or_insert(Retry {
            after: None,
            has_reason: true,
        });
        self
    }

    /// Like [`retry`](Self::retry), and waits for `delay` in place of the workflow's backoff.
    #[must_use]
    pub fn retry_after(mut self, delay: Duration) -> Self {
        let has_reason = self.retry.is_none_or(|retry| retry.has_reason);
        self.retry = Some(Retry {
            after: Some(delay),
            has_reason,
        });
        self
    }

    /// Whether this asks for another attempt.
    pub fn is_retry(&self) -> bool {
        self.retry.is_some()
    }

    /// The wait that [`retry_after`](Self::retry_after) asked for.
    pub fn retry_delay(&self) -> Option<Duration> {
        self.retry?.after
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.code, self.message)
    }
}

// `Failure` cannot itself be an `Error`: this would then overlap `From<T> for T`.
impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        let mut message = error.to_string();
        for cause in std::iter::successors(error.source(), |cause| cause.source()) {
            message = format!("{message}: {cause}");
        }
        Self::new("error", message)
    }
}
