//! Runs that this node could not drive. Each is retried with exponential backoff.

use std::collections::HashMap;
use std::sync::Mutex;

use backstitch_core::Name;
use backstitch_machine::Time;
use backstitch_runtime::Error;

use crate::locked;

const SECOND: Time = 1_000_000;
const LONGEST_WAIT: Time = 60 * SECOND;

/// By tenant and id, since a run whose first write may have failed has no known key.
#[derive(Default)]
pub struct Backoffs(Mutex<HashMap<(Name, Name), RunBackoff>>);

#[derive(Default)]
struct RunBackoff {
    wait: Time,
    retry_at: Time,
    /// Whether the retry is still to come.
    is_pending: bool,
}

impl Backoffs {
    pub fn record_failure(&self, tenant: &Name, id: &Name, error: &Error, now: Time) {
        let mut backoffs = locked(&self.0);
        let backoff = backoffs.entry((tenant.clone(), id.clone())).or_default();
        // One failure is reported from several places, and must count once.
        if backoff.retry_at > now {
            return;
        }
        let wait = (2 * backoff.wait).clamp(SECOND, LONGEST_WAIT);
        *backoff = RunBackoff {
            wait,
            retry_at: now + wait,
            is_pending: true,
        };
        drop(backoffs);
        tracing::error!(tenant = &**tenant, run = &**id, %error, retry_in_s = wait / SECOND, "set a run aside");
    }

    /// When a run that is due at `due` may be driven, so that one that keeps failing takes little of the sweep.
    pub fn not_before(&self, tenant: &Name, id: &Name, due: Time) -> Time {
        locked(&self.0)
            .get(&(tenant.clone(), id.clone()))
            .map_or(due, |backoff| due.max(backoff.retry_at))
    }

    /// The runs to retry now. Each is remembered for a while, in case it fails again.
    pub fn take_due(&self, now: Time) -> Vec<(Name, Name)> {
        let mut due = Vec::new();
        locked(&self.0).retain(|run, backoff| {
            // The clock may have been set back.
            backoff.retry_at = backoff.retry_at.min(now + backoff.wait);
            let is_kept = backoff.is_pending || now < backoff.retry_at + LONGEST_WAIT;
            if backoff.is_pending && backoff.retry_at <= now {
                backoff.is_pending = false;
                due.push(run.clone());
            }
            is_kept
        });
        due
    }

    pub fn pending(&self) -> usize {
        let backoffs = locked(&self.0);
        backoffs.values().filter(|it| it.is_pending).count()
    }
}
