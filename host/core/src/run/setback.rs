//! An attempt that did not succeed, and whether another follows it.

use std::time::Duration;

use super::Outcome;
use super::machine::Key;
use crate::plan::Retry;
use crate::{Failure, Json, code};

/// How an attempt fell short.
pub enum Setback {
    Failed(Failure),
    /// The step asked for another attempt, perhaps after so many milliseconds.
    Asked(Option<Failure>, Option<u32>),
}

impl Outcome {
    /// What this means to a caller that has taken the outcomes it can use. `who` names the callee.
    pub(super) fn into_setback(self, who: &str) -> Setback {
        let what = match self {
            Self::Retry(reason, after_ms) => return Setback::Asked(reason, after_ms),
            Self::Failed(failure) | Self::Unknown(failure) | Self::Refused(failure) => {
                return Setback::Failed(failure);
            }
            Self::Halt(_) => "halt the run",
            Self::Expand(..) => "add steps",
            Self::RunBody(_) => "run a body",
            Self::Done(_) | Self::Recovered(_) => "give that kind of result",
        };
        Setback::Failed(Failure::new(
            code::INVALID_RESULT,
            format!("{who} cannot {what}; use a step that just gives a result"),
        ))
    }

    /// Whether nobody can tell if the call had its effect.
    pub(super) fn is_in_doubt(&self) -> bool {
        match self {
            Self::Failed(failure) | Self::Retry(Some(failure), _) => {
                &*failure.code == code::OUTCOME_UNKNOWN
            }
            other => matches!(other, Self::Unknown(_)),
        }
    }
}

impl Setback {
    /// The reason that the step gave.
    pub fn reason(&self) -> Option<&Failure> {
        match self {
            Self::Failed(failure) => Some(failure),
            Self::Asked(reason, _) => reason.as_ref(),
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
    pub fn wait(&self, retry: &Retry, attempt: u32, key: &Key) -> Option<Duration> {
        let asked = match self {
            Self::Failed(failure) if !retry.covers(&failure.code) => return None,
            Self::Failed(failure) => failure.details.get("retry_after_ms").and_then(Json::as_u64),
            Self::Asked(_, after_ms) => after_ms.map(u64::from),
        };
        let backoff = || retry.wait_after(attempt, key.noise(attempt));
        retry
            .allows_after(attempt)
            .then(|| asked.map_or_else(backoff, Duration::from_millis))
    }
}
