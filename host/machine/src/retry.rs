//! Decides whether an attempt that did not succeed is followed by another, and when.

use std::time::Duration;

use backstitch_core::plan::Retry;
use backstitch_core::{Failure, code};

use crate::protocol::{Hazard, IdempotencyKey, Outcome};
use crate::rules::Rules;

/// The longest wait that a service can ask for, where the workflow writes no `max_delay`.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(60 * 60);

/// An attempt that did not succeed.
pub enum FailedAttempt {
    Failed(Failure),
    /// The step asked for another attempt, perhaps after so many milliseconds.
    RetryRequested(Option<Failure>, Option<u32>),
}

impl Outcome {
    /// For any outcome that the caller has no use for. `who` names the callee in the message.
    pub(super) fn into_failed_attempt(self, who: &str) -> FailedAttempt {
        let what = match self {
            Self::Retry(reason, after_ms) => {
                return FailedAttempt::RetryRequested(reason, after_ms);
            }
            Self::Failed(failure) | Self::Unknown(failure) | Self::Refused(failure) => {
                return FailedAttempt::Failed(failure);
            }
            Self::Halt(_) => "halt the run",
            Self::Expand(..) => "add steps",
            Self::RunBody(_) => "run a body",
            Self::Done(_) | Self::Recovered(_) => "give that kind of result",
        };
        FailedAttempt::Failed(Failure::new(
            code::INVALID_RESULT,
            format!("{who} cannot {what}; use a step that just gives a result"),
        ))
    }
}

impl Hazard {
    /// Why a body that failed with `code` is not run again, if it is not.
    pub(super) fn forbids(self, retry: &Retry, code: &str, rules: Rules) -> Option<&'static str> {
        match self {
            Self::InDoubt if rules.keeps_every_doubt() => {
                Some("the body is not run again, since a step in it is in doubt")
            }
            Self::OnceDone if rules.enters_once_steps_once() && !retry.names(code) => {
                Some("the body is not run again, since a `once` step in it stays done")
            }
            _ => None,
        }
    }
}

impl FailedAttempt {
    /// The reason that the step gave.
    pub fn reason(&self) -> Option<&Failure> {
        match self {
            Self::Failed(failure) => Some(failure),
            Self::RetryRequested(reason, _) => reason.as_ref(),
        }
    }

    /// What to report if this was the last of `attempts`. `earlier` is the last reason given before it.
    pub fn failure(&self, earlier: Option<&Failure>, attempts: u32) -> Failure {
        self.reason().or(earlier).cloned().unwrap_or_else(|| {
            Failure::new(
                code::RETRIES_EXCEEDED,
                format!("the step still asked to be tried again after attempt {attempts}"),
            )
        })
    }

    /// How long to wait for the attempt after number `attempt`, if there is to be one.
    pub fn backoff(
        &self,
        retry: &Retry,
        attempt: u32,
        key: &IdempotencyKey,
        rules: Rules,
    ) -> Option<Duration> {
        let by_service = |failure: &Failure| failure.details.get("retry_after_ms")?.as_u64();
        let asked = match self {
            Self::Failed(failure) if !retry.covers(&failure.code) => return None,
            Self::Failed(failure) => by_service(failure),
            Self::RetryRequested(_, after_ms) => after_ms.map(u64::from),
        };
        let longest = match self.reason().and_then(by_service) {
            _ if !rules.bounds_requested_waits() => Duration::MAX,
            _ if retry.is_max_delay_written => retry.max_delay,
            Some(_) => LONGEST_RETRY_AFTER,
            // The plugin chose this wait itself.
            None => Duration::MAX,
        };
        retry.allows_after(attempt).then(|| match asked {
            Some(ms) => Duration::from_millis(ms).min(longest),
            None => retry.wait_after(attempt, key.jitter(attempt)),
        })
    }
}
