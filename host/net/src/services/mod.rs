//! Named services: their targets, load balancing, health checks and telemetry.

mod balance;
mod events;
mod gauges;
mod metrics;
mod target;
mod trace;

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};

use http::{HeaderValue, Request, Response, Uri, header};
use prometheus_client::registry::Registry;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tracing::Instrument;

use crate::config::{Algorithm, ConfigFile, ServiceConfig};
use crate::{
    Body, Connections, Credentials, Network, SendError, SendErrorKind, ServiceRouter, Timeouts,
    locked,
};
pub use balance::{Service, ServiceCaller};
pub use events::MILESTONES;
use gauges::TargetGauges;
use metrics::GatewayMetrics;
use target::{Probe, ServiceTarget};
pub use target::{TargetState, TargetStatus};
pub use trace::{RequestTrace, Side};

/// The services of one reading of the configuration file, by name.
pub type ServiceTable = BTreeMap<String, Arc<Service>>;

/// A service's current state.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ServiceStatus {
    /// Its name.
    pub name: String,
    /// Null once it has been removed.
    pub algorithm: Option<Algorithm>,
    /// In the file's order, followed by any that are draining.
    pub targets: Vec<TargetStatus>,
}

/// The current services, whose targets it health-checks. It starts empty, and clones share it.
#[derive(Clone, Default)]
pub struct ServiceRegistry(Arc<RegistryInner>);

#[derive(Default)]
struct RegistryInner {
    tables: Mutex<Tables>,
    changed: Arc<Notify>,
    network: Arc<Network>,
    metrics: Arc<GatewayMetrics>,
}

#[derive(Default)]
struct Tables {
    current: Arc<ServiceTable>,
    /// Targets that a reload removed. Each lives until its last request ends.
    draining: Vec<Weak<ServiceTarget>>,
}

impl ServiceRegistry {
    /// Replaces the services with the file's, and returns them. A target that stays keeps its state.
    ///
    /// It must be called inside a tokio runtime, since it starts the health checks.
    pub fn apply(&self, config: ConfigFile) -> Arc<ServiceTable> {
        let mut tables = locked(&self.0.tables);
        let current = tables
            .current
            .values()
            .flat_map(|service| service.targets.iter().cloned());
        let known = current.chain(tables.draining.iter().filter_map(Weak::upgrade));
        let mut known: Vec<_> = known.collect();
        let services = config.services.into_iter().map(|(name, config)| {
            let targets = config
                .targets
                .iter()
                .map(|uri| self.target(&name, uri, &config, &mut known));
            let service = Service {
                targets: targets.collect(),
                turn: Mutex::new(
                    tables
                        .current
                        .get(&name)
                        .map_or(0, |old| *locked(&old.turn)),
                ),
                changed: self.0.changed.clone(),
                name: name.clone(),
                config,
            };
            (name, service.into())
        });
        tables.current = Arc::new(services.collect());
        tables.draining = known.iter().map(Arc::downgrade).collect();
        tables.current.clone()
    }

    /// The target for `uri`. If it is in `known`, it is moved out of there and keeps its state.
    fn target(
        &self,
        service: &str,
        uri: &Uri,
        config: &ServiceConfig,
        known: &mut Vec<Arc<ServiceTarget>>,
    ) -> Arc<ServiceTarget> {
        let target = match known
            .iter()
            .position(|it| it.service == service && it.uri == *uri)
        {
            Some(position) => known.remove(position),
            None => ServiceTarget::new(service, uri, self.0.changed.clone()).into(),
        };
        target.set_probe(config.health.clone().map(|health| Probe {
            health,
            headers: config.headers.clone(),
            options: config.options.clone(),
            network: self.0.network.clone(),
            metrics: self.0.metrics.clone(),
        }));
        target
    }

    /// Each service, by name.
    pub fn status(&self) -> Vec<ServiceStatus> {
        let tables = locked(&self.0.tables);
        let current = tables.current.iter().map(|(name, service)| {
            let targets = service
                .targets
                .iter()
                .map(|target| target.status())
                .collect();
            (name.clone(), (Some(service.config.algorithm), targets))
        });
        let mut services: BTreeMap<_, (_, Vec<_>)> = current.collect();
        for target in tables.draining.iter().filter_map(Weak::upgrade) {
            let (_, targets) = services.entry(target.service.clone()).or_default();
            targets.push(TargetStatus {
                state: TargetState::Draining,
                ..target.status()
            });
        }
        let status = |(name, (algorithm, targets))| ServiceStatus {
            name,
            algorithm,
            targets,
        };
        services.into_iter().map(status).collect()
    }

    /// The [status](Self::status) once every target has had its first check.
    pub async fn checked(&self) -> Vec<ServiceStatus> {
        loop {
            let (changed, status) = (self.0.changed.notified(), self.status());
            if status
                .iter()
                .flat_map(|it| &it.targets)
                .all(|it| it.state != TargetState::Initial)
            {
                return status;
            }
            changed.await;
        }
    }

    /// Adds its metrics, under `gateway_`.
    pub fn register_metrics(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("gateway");
        self.0.metrics.register(registry);
        registry.register_collector(Box::new(TargetGauges(self.clone())));
    }

    /// Counts a reload of the configuration file in the metrics.
    pub fn count_reload(&self, was_applied: bool) {
        self.0
            .metrics
            .reload(if was_applied { "applied" } else { "refused" });
    }

    /// A new, empty connection pool for requests to the targets.
    pub fn connections(&self) -> Connections {
        Connections::new(self.0.network.clone())
    }

    /// Starts tracing a client's request. `connection` is kept alive until the request ends.
    pub fn trace_inbound(
        &self,
        span: tracing::Span,
        connection: Arc<dyn Any + Send + Sync>,
    ) -> Arc<RequestTrace> {
        RequestTrace::inbound(&self.0.metrics, span, connection)
    }
}

impl std::fmt::Debug for ServiceRegistry {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ServiceRegistry").finish_non_exhaustive()
    }
}

#[async_trait::async_trait]
impl ServiceRouter for ServiceRegistry {
    async fn send(
        &self,
        name: &str,
        run: &str,
        mut request: Request<Body>,
        timeouts: Timeouts,
        connections: &Connections,
    ) -> Result<Response<Body>, SendError> {
        let Some(service) = locked(&self.0.tables).current.get(name).cloned() else {
            let why = format!(
                "the service {name} is granted, but the gateway has none of that name; the operator must add it to the --config file"
            );
            return Err(SendErrorKind::Unavailable(why).unsent());
        };
        let credentials = Some(service.config.credentials.clone()).filter(|it| !it.is_empty());
        if credentials.is_some() {
            // Credentials cannot be masked in a compressed response.
            request.headers_mut().insert(
                header::ACCEPT_ENCODING,
                HeaderValue::from_static("identity"),
            );
        }
        let trace = RequestTrace::outbound(&self.0.metrics, request.method(), name);
        let request = request.map(|body| trace.watch(Side::Request, body, None));
        let base = &format!("http://{name}");
        let caller = ServiceCaller {
            affinity: run.as_bytes(),
            timeouts,
            connections,
            base,
            trace: &trace,
        };
        let mut response = service
            .send(request, caller)
            .instrument(trace.span.clone())
            .await?;
        if let Some(credentials) = credentials {
            response.extensions_mut().insert(Credentials(credentials));
        }
        Ok(trace.respond(response))
    }
}
