//! Runs that this node could not drive. Each is tried again, less and less often.

use std::collections::HashMap;

use backstitch_core::Name;
use backstitch_machine::Time;

use super::Commons;
use crate::{Engine, Error, locked};

const SECOND: Time = 1_000_000;
const LONGEST_WAIT: Time = 60 * SECOND;

/// By tenant and id, since a run whose first write may have failed has no known key.
#[derive(Default)]
pub struct Setbacks(HashMap<(Name, Name), Setback>);

#[derive(Default)]
struct Setback {
    wait: Time,
    retry_at: Time,
    is_pending: bool,
}

impl Setbacks {
    /// The runs to try now. One is remembered for a while, in case it fails again.
    pub fn take_due(&mut self, now: Time) -> Vec<(Name, Name)> {
        for setback in self.0.values_mut() {
            // The clock may have been set back.
            setback.retry_at = setback.retry_at.min(now + setback.wait);
        }
        self.0
            .retain(|_, setback| setback.is_pending || now < setback.retry_at + LONGEST_WAIT);
        let due = self
            .0
            .iter_mut()
            .filter(|(_, setback)| setback.is_pending && setback.retry_at <= now);
        due.map(|(run, setback)| {
            setback.is_pending = false;
            run.clone()
        })
        .collect()
    }

    pub fn count(&self) -> usize {
        self.0.values().filter(|setback| setback.is_pending).count()
    }
}

impl Commons {
    pub(super) fn set_back(&self, tenant: &Name, id: &Name, error: &Error, now: Time) {
        let mut setbacks = locked(&self.setbacks);
        let setback = setbacks.0.entry((tenant.clone(), id.clone())).or_default();
        // One failure is reported from several places.
        if setback.retry_at <= now {
            let wait = (2 * setback.wait).clamp(SECOND, LONGEST_WAIT);
            *setback = Setback {
                wait,
                retry_at: now + wait,
                is_pending: true,
            };
            drop(setbacks);
            tracing::error!(tenant = &**tenant, run = &**id, %error, retry_in_s = wait / SECOND, "set a run aside");
        }
    }

    pub(super) fn not_before(&self, tenant: &Name, id: &Name, due: Time) -> Time {
        let setbacks = locked(&self.setbacks);
        setbacks
            .0
            .get(&(tenant.clone(), id.clone()))
            .map_or(due, |setback| due.max(setback.retry_at))
    }
}

impl Engine {
    /// On a server, has the run tried again later. Gives the time from which it is due.
    pub(crate) fn set_back(&self, id: &Name, error: &Error) -> Time {
        // A run that was refused does not exist, and one whose tenant was removed no longer does.
        if let Some(account) = self
            .account()
            .filter(|account| !account.is_closed() && !matches!(error, Error::OverQuota(_)))
        {
            account
                .commons
                .set_back(&account.name, id, error, self.now());
        }
        self.not_before(id, 0)
    }

    /// When a run that is `due` may be driven, so that one that keeps failing takes little of the sweep.
    pub(crate) fn not_before(&self, id: &Name, due: Time) -> Time {
        self.account().map_or(due, |account| {
            account.commons.not_before(&account.name, id, due)
        })
    }
}
