//! What `/metrics` shows. Each figure is this node's own.

use std::sync::{Mutex, PoisonError, RwLock};
use std::time::Duration;

use backstitch_runtime::{EventKind, Status};
use prometheus_client::encoding::prometheus_text;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

use crate::locked;

type Labels<const N: usize> = [(&'static str, String); N];

/// What a node is doing.
pub struct NodeLoad {
    /// Runs that it has in memory.
    pub runs: usize,
    /// Calls that hold an instance.
    pub calls: usize,
    /// Calls that wait for one.
    pub waiting_calls: usize,
    /// Runs that it could not drive, and will retry.
    pub runs_set_aside: usize,
}

pub struct ServerMetrics {
    pub registry: Mutex<Registry>,
    requests: Family<Labels<3>, Counter>,
    request_seconds: Family<Labels<2>, Histogram>,
    refusals: Family<Labels<1>, Counter>,
    runs_at_rest: Family<Labels<2>, Counter>,
    events: Family<Labels<1>, Counter>,
    /// Those of `events` that are in use. Every step counts, and a label is slow to look up.
    event_counters: RwLock<Vec<(EventKind, Counter)>>,
    pub sweep_failures: Counter,
    pub connections: Gauge,
    load: [Gauge; 4],
}

fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
    registry.register(name, help, metric.clone());
    metric
}

impl ServerMetrics {
    pub fn new() -> Self {
        let mut registry = Registry::with_prefix("backstitch");
        let to = &mut registry;
        let seconds: fn() -> Histogram = || Histogram::new(exponential_buckets(0.001, 3.0, 11));
        let load = [
            ("runs_in_memory", "Runs that this node is driving"),
            ("calls_in_flight", "Plugin calls that hold an instance"),
            (
                "calls_waiting",
                "Plugin calls that wait for an instance or a quota",
            ),
            (
                "runs_set_aside",
                "Runs that could not be driven, and will be tried again",
            ),
        ];
        Self {
            requests: add(to, "http_requests", "Requests answered", Family::default()),
            request_seconds: add(
                to,
                "http_request_duration_seconds",
                "Time to the start of an answer",
                Family::new_with_constructor(seconds),
            ),
            refusals: add(
                to,
                "quota_refusals",
                "Requests answered with 429",
                Family::default(),
            ),
            runs_at_rest: add(
                to,
                "runs",
                "Times that a run finished, halted or got stuck",
                Family::default(),
            ),
            events: add(
                to,
                "step_events",
                "Starts and ends of attempts to run, compensate or undo a step",
                Family::default(),
            ),
            event_counters: RwLock::default(),
            sweep_failures: add(
                to,
                "sweep_failures",
                "Sweeps that the store did not answer",
                Counter::default(),
            ),
            connections: add(
                to,
                "http_connections",
                "Connections that are open",
                Gauge::default(),
            ),
            load: load.map(|(name, help)| add(to, name, help, Gauge::default())),
            registry: registry.into(),
        }
    }

    pub fn count_request(&self, method: &str, route: &str, status: u16, took: Duration) {
        let (method, route) = (("method", method.to_owned()), ("route", route.to_owned()));
        self.request_seconds
            .get_or_create(&[method.clone(), route.clone()])
            .observe(took.as_secs_f64());
        self.requests
            .get_or_create(&[method, route, ("status", status.to_string())])
            .inc();
    }

    pub fn count_refusal(&self, tenant: &str) {
        self.refusals
            .get_or_create(&[("tenant", tenant.into())])
            .inc();
    }

    pub fn count_rest(&self, tenant: &str, status: Status) {
        self.runs_at_rest
            .get_or_create(&[("tenant", tenant.into()), ("status", status.to_string())])
            .inc();
    }

    pub fn count_event(&self, kind: EventKind) {
        let counters = self
            .event_counters
            .read()
            .unwrap_or_else(PoisonError::into_inner);
        if let Some((_, counter)) = counters.iter().find(|(known, _)| *known == kind) {
            counter.inc();
        } else if let Ok(serde_json::Value::String(name)) = serde_json::to_value(kind) {
            drop(counters);
            let counter = self.events.get_or_create_owned(&[("event", name)]);
            counter.inc();
            let counters = self.event_counters.write();
            counters
                .unwrap_or_else(PoisonError::into_inner)
                .push((kind, counter));
        }
    }

    pub fn render(&self, load: &NodeLoad) -> String {
        for (gauge, value) in self.load.iter().zip([
            load.runs,
            load.calls,
            load.waiting_calls,
            load.runs_set_aside,
        ]) {
            gauge.set(value as i64);
        }
        let mut text = String::new();
        prometheus_text::encode(&mut text, &locked(&self.registry))
            .expect("writing to a string cannot fail");
        text
    }
}
