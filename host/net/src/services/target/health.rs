//! Health checks.

use std::sync::{Arc, Weak};

use crate::{Body, ConnectOptions, Connections, Network, Timeouts};
use backstitch_core::units::format_duration;
use http::{HeaderMap, Request};
use tokio::time::{Instant, sleep_until, timeout};
use tracing::Instrument;

use super::Target;
use super::check::Check;
use crate::config::HealthConfig;
use crate::services::metrics::Metrics;

/// How a target is checked.
#[derive(Clone)]
pub struct Probe {
    pub health: HealthConfig,
    pub headers: HeaderMap,
    pub terms: ConnectOptions,
    pub network: Arc<Network>,
    pub metrics: Arc<Metrics>,
}

impl Probe {
    pub fn is_like(&self, other: &Self) -> bool {
        (&self.health, &self.headers, &self.terms) == (&other.health, &other.headers, &other.terms)
    }

    /// Checks at once, and then at each interval while the target lasts.
    pub async fn repeat(self, target: Weak<Target>) {
        while let Some(target) = target.upgrade() {
            let next = Instant::now() + self.health.interval;
            let check = Check::start(&self.metrics, &target);
            let asked = self.ask(&target, &check).instrument(check.span.clone());
            let outcome = timeout(self.health.timeout, asked)
                .await
                .unwrap_or_else(|_| {
                    Err(format!(
                        "no answer in {}",
                        format_duration(self.health.timeout)
                    ))
                });
            check.end(&outcome);
            target.judge(&self, outcome);
            drop(target);
            sleep_until(next).await;
        }
    }

    async fn ask(&self, target: &Target, check: &Check<'_>) -> Result<(), String> {
        let mut request = Request::new(Body::default());
        *request.uri_mut() = target.at(self.health.path.clone());
        *request.headers_mut() = self.headers.clone();
        // A new connection each time: an old one would hide that the target accepts no more.
        let sender = Connections::new(self.network.clone()).sender(self.terms.clone());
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
