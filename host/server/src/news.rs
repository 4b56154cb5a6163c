//! Hears what runs do on this node: counts it, logs it and wakes the requests that wait for it.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use backstitch::Update;
use backstitch::hosting::Watcher;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

use crate::metrics::Metrics;
use crate::telemetry;

/// How often a request that waits asks the store, in case another node drives its run.
pub const POLL: Duration = Duration::from_millis(250);

/// Runs share bells, so that one that nobody waits for costs nothing. A wrong ring costs one read.
const BELLS: usize = 1024;

pub struct Newsroom {
    pub metrics: Metrics,
    hasher: RandomState,
    bells: Vec<Bell>,
}

#[derive(Default)]
struct Bell {
    moved: Notify,
    rested: Notify,
}

impl Newsroom {
    pub fn new() -> Self {
        Self {
            metrics: Metrics::new(),
            hasher: RandomState::new(),
            bells: (0..BELLS).map(|_| Bell::default()).collect(),
        }
    }

    fn bell(&self, tenant: &str, run: &str) -> &Bell {
        &self.bells[self.hasher.hash_one((tenant, run)) as usize % BELLS]
    }

    /// Ready when the run may have done anything since this was called.
    pub fn moved(&self, tenant: &str, run: &str) -> Notified<'_> {
        self.bell(tenant, run).moved.notified()
    }

    /// Ready when the run may have come to rest since this was called.
    pub fn rested(&self, tenant: &str, run: &str) -> Notified<'_> {
        self.bell(tenant, run).rested.notified()
    }
}

impl Watcher for Newsroom {
    fn observe(&self, tenant: &str, update: Update<'_>) {
        match update {
            Update::Event { run, event, .. } => {
                self.metrics.count_event(event.kind());
                self.bell(tenant, run).moved.notify_waiters();
            }
            Update::Status { run, status, .. } => {
                let bell = self.bell(tenant, run);
                bell.moved.notify_waiters();
                if !status.is_active() {
                    self.metrics.count_rest(tenant, status);
                    bell.rested.notify_waiters();
                    tracing::info!(tenant, run, status = status.as_str(), "a run came to rest");
                }
            }
            _ => {}
        }
    }

    fn adopt(
        &self,
        span: &tracing::Span,
        tenant: &str,
        traceparent: Option<&str>,
        tracestate: Option<&str>,
    ) {
        telemetry::adopt(span, traceparent, tracestate);
        telemetry::name_tenant(span, tenant);
    }

    fn traceparent(&self) -> Option<String> {
        telemetry::context_of(&tracing::Span::current()).map(|context| context.parent)
    }
}
