//! Gauges of each target's state and open requests.

use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;

use super::{ServiceRegistry, TargetState};

/// Read at each scrape, so that a target that has gone leaves no gauge behind.
#[derive(Debug)]
pub struct TargetGauges(pub ServiceRegistry);

impl Collector for TargetGauges {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> std::fmt::Result {
        let services = self.0.status();
        let targets = || {
            services.iter().flat_map(|service| {
                service.targets.iter().map(|target| {
                    let url = target.url.as_deref().unwrap_or_default();
                    (
                        [("service", service.name.as_str()), ("target", url)],
                        target,
                    )
                })
            })
        };
        let mut states = encoder.encode_descriptor(
            "target_state",
            "1 for the state that a target is in",
            None,
            MetricType::Gauge,
        )?;
        for ([service, url], target) in targets() {
            for state in TargetState::ALL {
                let labels = [service, url, ("state", state.as_str())];
                states
                    .encode_family(&labels)?
                    .encode_gauge(&i64::from(state == target.state))?;
            }
        }
        let mut open = encoder.encode_descriptor(
            "target_in_flight",
            "Requests and WebSockets that a target has open",
            None,
            MetricType::Gauge,
        )?;
        for (labels, target) in targets() {
            open.encode_family(&labels)?
                .encode_gauge(&(target.in_flight.unwrap_or(0) as i64))?;
        }
        Ok(())
    }
}
