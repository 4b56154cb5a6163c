//! Health checks.

use std::sync::{Arc, Weak};

use backstitch_core::units::format_duration;
use http::{HeaderMap, Request};
use tokio::time::{Instant, sleep_until, timeout};
use tracing::Instrument;

use super::ServiceTarget;
use super::check::CheckTrace;
use crate::config::HealthConfig;
use crate::services::metrics::GatewayMetrics;
use crate::{Body, ConnectOptions, Connections, Network, Timeouts};

/// How a target is checked.
#[derive(Clone)]
pub struct Probe {
    pub health: HealthConfig,
    pub headers: HeaderMap,
    pub options: ConnectOptions,
    pub network: Arc<Network>,
    pub metrics: Arc<GatewayMetrics>,
}

impl Probe {
    pub fn has_same_settings(&self, other: &Self) -> bool {
        (&self.health, &self.headers, &self.options)
            == (&other.health, &other.headers, &other.options)
    }

    /// Checks at once, and then at each interval while the target lasts.
    pub async fn repeat(self, target: Weak<ServiceTarget>) {
        while let Some(target) = target.upgrade() {
            let next = Instant::now() + self.health.interval;
            let check = CheckTrace::start(&self.metrics, &target);
            let asked = self.request(&target, &check).instrument(check.span.clone());
            let outcome = timeout(self.health.timeout, asked)
                .await
                .unwrap_or_else(|_| {
                    Err(format!(
                        "no answer in {}",
                        format_duration(self.health.timeout)
                    ))
                });
            check.end(&outcome);
            target.record_check(&self, outcome);
            drop(target);
            sleep_until(next).await;
        }
    }

    async fn request(&self, target: &ServiceTarget, check: &CheckTrace<'_>) -> Result<(), String> {
        let mut request = Request::new(Body::default());
        *request.uri_mut() = target.at(self.health.path.clone());
        *request.headers_mut() = self.headers.clone();
        // Use a new connection: a pooled one would hide that the target has stopped accepting them.
        let sender = Connections::new(self.network.clone()).sender(self.options.clone());
        let response = sender
            .send(request, Timeouts::default(), || check.connected())
            .await;
        let status = response.map_err(|error| error.to_string())?.status();
        check.answered(status);
        if status.is_success() {
            Ok(())
        } else {
            Err(format!("it answered {status}"))
        }
    }
}
