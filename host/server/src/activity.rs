//! Watches what runs do on this node: counts it, logs it, and wakes the requests that wait for it.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use backstitch_core::Name;
use backstitch_runtime::Update;
use backstitch_runtime::ports::Monitor;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;
use tracing::Span;

use crate::metrics::ServerMetrics;
use crate::telemetry;

/// How often a waiting request reads the store, in case another node drives its run.
pub const POLL: Duration = Duration::from_millis(250);

/// Runs are hashed to this many notifiers, so that a run that nobody waits for needs no entry.
/// A collision costs a waiter one needless read.
const NOTIFIERS: usize = 1024;

pub struct RunActivity {
    pub metrics: ServerMetrics,
    hasher: RandomState,
    notifiers: Vec<RunNotifier>,
}

#[derive(Default)]
struct RunNotifier {
    moved: Notify,
    rested: Notify,
}

impl RunActivity {
    pub fn new() -> Self {
        Self {
            metrics: ServerMetrics::new(),
            hasher: RandomState::new(),
            notifiers: (0..NOTIFIERS).map(|_| RunNotifier::default()).collect(),
        }
    }

    fn notifier(&self, tenant: &str, run: &str) -> &RunNotifier {
        &self.notifiers[self.hasher.hash_one((tenant, run)) as usize % NOTIFIERS]
    }

    /// Completes when the run may have done anything since this was called.
    pub fn moved(&self, tenant: &str, run: &str) -> Notified<'_> {
        self.notifier(tenant, run).moved.notified()
    }

    /// Completes when the run may have finished, halted or got stuck since this was called.
    pub fn rested(&self, tenant: &str, run: &str) -> Notified<'_> {
        self.notifier(tenant, run).rested.notified()
    }
}

/// The port through which one tenant's runtime reports to the node.
pub struct TenantMonitor {
    pub activity: Arc<RunActivity>,
    pub tenant: Name,
}

impl Monitor for TenantMonitor {
    fn observe(&self, update: Update<'_>) {
        let (activity, tenant) = (&self.activity, &*self.tenant);
        match update {
            Update::Event { run, event, .. } => {
                activity.metrics.count_event(event.kind());
                activity.notifier(tenant, run).moved.notify_waiters();
            }
            Update::Status { run, status, .. } => {
                let notifier = activity.notifier(tenant, run);
                notifier.moved.notify_waiters();
                if !status.is_active() {
                    activity.metrics.count_rest(tenant, status);
                    notifier.rested.notify_waiters();
                    tracing::info!(tenant, run, status = status.as_str(), "a run came to rest");
                }
            }
            _ => {}
        }
    }

    fn link_span(&self, span: &Span, traceparent: Option<&str>, tracestate: Option<&str>) {
        telemetry::set_parent(span, traceparent, tracestate);
        telemetry::name_tenant(span, &self.tenant);
    }

    fn traceparent(&self) -> Option<String> {
        telemetry::context_of(&Span::current()).map(|context| context.parent)
    }
}
