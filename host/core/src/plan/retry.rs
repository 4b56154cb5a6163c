//! When to try again, and how long to wait first.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Name, code};

/// A `retry` or `undo_retry` key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Retry {
    /// Attempts after the first; `None` is no limit.
    pub max: Option<u32>,
    /// The failure codes to retry; `None` is every code but `interrupted`.
    pub on: Option<Vec<Name>>,
    /// How the wait grows.
    pub backoff: Backoff,
    /// The first wait.
    pub delay: Duration,
    /// The longest wait.
    pub max_delay: Duration,
    /// Whether the workflow set `max_delay`. If so, it also bounds a wait that a step asks for.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_max_delay_written: bool,
    /// Whether each wait is shortened at random, by up to half.
    pub jitter: bool,
}

/// How the wait between attempts grows.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Backoff {
    /// It doubles.
    Exponential,
    /// It grows by `delay`.
    Linear,
    /// It stays at `delay`.
    Fixed,
}

impl Retry {
    /// The policy of a step with no `retry` key. A failure is retried only if the step asks for
    /// that, and then without limit.
    pub const ON_REQUEST: Self = Self {
        max: None,
        on: Some(Vec::new()),
        backoff: Backoff::Exponential,
        delay: Duration::from_millis(100),
        max_delay: Duration::from_secs(30),
        is_max_delay_written: false,
        jitter: true,
    };

    /// With no `undo_retry` key.
    pub fn for_undo() -> Self {
        Self {
            max: Some(4),
            ..Self::ON_REQUEST
        }
    }

    /// Whether a failure with this code is retried.
    pub fn covers(&self, failure_code: &str) -> bool {
        self.names(failure_code) || (self.on.is_none() && failure_code != code::INTERRUPTED)
    }

    /// Whether `on` lists this code.
    pub fn names(&self, failure_code: &str) -> bool {
        self.on.iter().flatten().any(|it| &**it == failure_code)
    }

    /// Whether another attempt may follow attempt number `attempt`.
    pub fn allows_after(&self, attempt: u32) -> bool {
        attempt <= self.max.unwrap_or(u32::MAX - 1).min(u32::MAX - 1)
    }

    /// The wait after attempt number `attempt`. `noise` is any well-mixed number.
    pub fn wait_after(&self, attempt: u32, noise: u16) -> Duration {
        let factor = match self.backoff {
            Backoff::Exponential => 2u32.saturating_pow(attempt.saturating_sub(1)),
            Backoff::Linear => attempt,
            Backoff::Fixed => 1,
        };
        let wait = self.delay.saturating_mul(factor).min(self.max_delay);
        if self.jitter {
            wait - wait / (1 << 17) * u32::from(noise)
        } else {
            wait
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn waits(backoff: Backoff) -> Vec<u128> {
        let retry = Retry {
            backoff,
            jitter: false,
            ..Retry::ON_REQUEST
        };
        [1, 2, 3, 64, u32::MAX]
            .map(|attempt| retry.wait_after(attempt, 0).as_millis())
            .into()
    }

    #[test]
    fn backoff_saturates_at_the_cap() {
        assert_eq!(waits(Backoff::Exponential), [100, 200, 400, 30_000, 30_000]);
        assert_eq!(waits(Backoff::Linear), [100, 200, 300, 6_400, 30_000]);
        assert_eq!(waits(Backoff::Fixed), [100; 5]);
        let huge = Retry {
            delay: Duration::MAX,
            max_delay: Duration::MAX,
            ..Retry::ON_REQUEST
        };
        assert!(huge.wait_after(u32::MAX, u16::MAX) >= Duration::MAX / 2);
    }

    #[test]
    fn jitter_takes_off_at_most_half() {
        assert_eq!(Retry::ON_REQUEST.wait_after(1, 0).as_millis(), 100);
        assert_eq!(Retry::ON_REQUEST.wait_after(1, u16::MAX).as_millis(), 50);
    }
}
