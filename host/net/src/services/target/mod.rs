//! One server behind a service. Its state survives reloads.

mod check;
mod health;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use http::Uri;
use http::uri::PathAndQuery;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

use super::events::TARGET_HEALTH;
use crate::locked;
pub use health::Probe;

/// A target's health. Only a healthy one is given requests.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum TargetState {
    /// Its first check has not ended.
    Initial,
    /// It passes its checks, or has none.
    Healthy,
    /// It failed a check, and has not passed enough since.
    Unhealthy,
    /// It has been removed, and finishes the requests that it has.
    Draining,
}

impl TargetState {
    pub(crate) const ALL: [Self; 4] = [
        Self::Initial,
        Self::Healthy,
        Self::Unhealthy,
        Self::Draining,
    ];

    /// Its name in JSON.
    pub fn as_str(self) -> &'static str {
        ["initial", "healthy", "unhealthy", "draining"][self as usize]
    }
}

/// A target's current state. A tenant sees only `state`.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct TargetStatus {
    /// Its health.
    pub state: TargetState,
    /// Its origin.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    /// Requests and WebSockets that are open.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub in_flight: Option<usize>,
    /// Why its last failed check failed, while it is unhealthy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

pub struct ServiceTarget {
    pub service: String,
    /// Its scheme and authority.
    pub url: String,
    pub uri: Uri,
    in_flight: AtomicUsize,
    record: Mutex<HealthRecord>,
    checker: Mutex<Option<(Probe, AbortOnDropHandle<()>)>>,
    changed: Arc<Notify>,
}

struct HealthRecord {
    state: TargetState,
    /// Consecutive passed checks.
    passes: u32,
    error: Option<String>,
}

impl ServiceTarget {
    /// `changed` is notified at each change of state.
    pub fn new(service: &str, uri: &Uri, changed: Arc<Notify>) -> Self {
        Self {
            service: service.into(),
            url: uri.to_string().trim_end_matches('/').into(),
            uri: uri.clone(),
            in_flight: AtomicUsize::new(0),
            record: Mutex::new(HealthRecord {
                state: TargetState::Initial,
                passes: 0,
                error: None,
            }),
            checker: Mutex::default(),
            changed,
        }
    }

    pub fn at(&self, path: PathAndQuery) -> Uri {
        let mut parts = self.uri.clone().into_parts();
        parts.path_and_query = Some(path);
        Uri::from_parts(parts).expect("a target has a scheme and an authority")
    }

    pub fn state(&self) -> TargetState {
        locked(&self.record).state
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight.load(Relaxed)
    }

    pub fn status(&self) -> TargetStatus {
        let record = locked(&self.record);
        TargetStatus {
            state: record.state,
            url: Some(self.url.clone()),
            in_flight: Some(self.in_flight()),
            error: record.error.clone(),
        }
    }

    /// Starts checking it with `probe`. If the probe is unchanged, its schedule continues.
    pub fn set_probe(self: &Arc<Self>, probe: Option<Probe>) {
        let mut checker = locked(&self.checker);
        match probe {
            Some(probe)
                if checker
                    .as_ref()
                    .is_some_and(|(old, _)| old.has_same_settings(&probe)) => {}
            Some(probe) => {
                let task = tokio::spawn(probe.clone().repeat(Arc::downgrade(self)));
                *checker = Some((probe, AbortOnDropHandle::new(task)));
            }
            None => {
                *checker = None;
                *locked(&self.record) = HealthRecord {
                    state: TargetState::Healthy,
                    passes: 0,
                    error: None,
                };
                self.changed.notify_waiters();
            }
        }
    }

    /// Records the outcome of a check, unless a reload has replaced the probe meanwhile.
    pub fn record_check(&self, probe: &Probe, outcome: Result<(), String>) {
        let checker = locked(&self.checker);
        if !checker
            .as_ref()
            .is_some_and(|(current, _)| current.has_same_settings(probe))
        {
            return;
        }
        let mut record = locked(&self.record);
        let before = record.state;
        match outcome {
            Ok(()) => {
                record.passes = record.passes.saturating_add(1);
                if before == TargetState::Initial || record.passes >= probe.health.threshold {
                    (record.state, record.error) = (TargetState::Healthy, None);
                }
            }
            Err(error) => {
                *record = HealthRecord {
                    state: TargetState::Unhealthy,
                    passes: 0,
                    error: Some(error),
                }
            }
        }
        if record.state == before {
            return;
        }
        let (service, url) = (&*self.service, &*self.url);
        match &record.error {
            Some(error) => {
                tracing::warn!(target: TARGET_HEALTH, service, url, error, "a target is unhealthy")
            }
            None => tracing::info!(target: TARGET_HEALTH, service, url, "a target is healthy"),
        }
        self.changed.notify_waiters();
    }
}

/// Counts one open request on a target, and keeps a removed target alive until the request ends.
pub struct TargetLease(pub Arc<ServiceTarget>);

impl TargetLease {
    pub fn new(target: &Arc<ServiceTarget>) -> Self {
        target.in_flight.fetch_add(1, Relaxed);
        Self(target.clone())
    }
}

impl Drop for TargetLease {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(1, Relaxed);
    }
}
