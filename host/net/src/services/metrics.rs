//! The gateway's part of `/metrics`. Label values come from the configuration and never from a
//! request, which bounds their number.

use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

type Labels<const N: usize> = [(&'static str, String); N];

pub struct GatewayMetrics {
    request_seconds: Family<Labels<3>, Histogram>,
    bytes: Family<Labels<3>, Counter>,
    responses: Family<Labels<3>, Counter>,
    check_seconds: Family<Labels<3>, Histogram>,
    reloads: Family<Labels<1>, Counter>,
}

impl Default for GatewayMetrics {
    fn default() -> Self {
        let seconds: fn() -> Histogram = || Histogram::new(exponential_buckets(0.001, 4.0, 9));
        Self {
            request_seconds: Family::new_with_constructor(seconds),
            bytes: Family::default(),
            responses: Family::default(),
            check_seconds: Family::new_with_constructor(seconds),
            reloads: Family::default(),
        }
    }
}

impl GatewayMetrics {
    pub fn register(&self, registry: &mut Registry) {
        registry.register(
            "request_event_seconds",
            "Time to each event of a request, or between its chunks or frames",
            self.request_seconds.clone(),
        );
        registry.register(
            "bytes",
            "Bytes of bodies and WebSocket frames",
            self.bytes.clone(),
        );
        registry.register(
            "responses",
            "Responses that were started",
            self.responses.clone(),
        );
        registry.register(
            "check_event_seconds",
            "Time to each event of a health check",
            self.check_seconds.clone(),
        );
        registry.register(
            "reloads",
            "Readings of the file after the first",
            self.reloads.clone(),
        );
    }

    pub fn request_event(
        &self,
        event: &str,
        route: &str,
        service: &str,
        took: Duration,
        bytes: u64,
    ) {
        let labels = [
            ("event", event.into()),
            ("route", route.into()),
            ("service", service.into()),
        ];
        self.request_seconds
            .get_or_create(&labels)
            .observe(took.as_secs_f64());
        if bytes > 0 {
            self.bytes.get_or_create(&labels).inc_by(bytes);
        }
    }

    pub fn response(&self, route: &str, service: &str, status: u16) {
        let labels = [
            ("route", route.into()),
            ("service", service.into()),
            ("status", status.to_string()),
        ];
        self.responses.get_or_create(&labels).inc();
    }

    pub fn check_event(&self, event: &str, service: &str, target: &str, took: Duration) {
        let labels = [
            ("event", event.into()),
            ("service", service.into()),
            ("target", target.into()),
        ];
        self.check_seconds
            .get_or_create(&labels)
            .observe(took.as_secs_f64());
    }

    pub fn reload(&self, outcome: &str) {
        self.reloads
            .get_or_create(&[("outcome", outcome.into())])
            .inc();
    }
}
