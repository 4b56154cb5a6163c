//! The services of the current table, and the targets of earlier ones that still drain.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};

use backstitch_net::{
    Body, Connections, Credentials, Fault, Network, Patience, SendError, Services,
};
use http::{HeaderValue, Request, Response, Uri, header};
use prometheus_client::registry::Registry;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tracing::Instrument;

use crate::health::Probe;
use crate::service::{Caller, Service};
use crate::target::Target;
use crate::telemetry::{Metrics, Side, Trace};
use crate::{Algorithm, Config, State, TargetStatus, config, locked};

pub(crate) type Table = BTreeMap<String, Arc<Service>>;

/// A service at one moment.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ServiceStatus {
    /// Its name.
    pub name: String,
    /// Null once it has been removed.
    pub algorithm: Option<Algorithm>,
    /// In the file's order, and then those that drain.
    pub targets: Vec<TargetStatus>,
}

/// Services, with their targets kept checked. It starts with none, and clones share it.
#[derive(Clone, Default)]
pub struct Gateway(pub(crate) Arc<Shared>);

#[derive(Default)]
pub(crate) struct Shared {
    pools: Mutex<Pools>,
    changed: Arc<Notify>,
    pub network: Arc<Network>,
    pub metrics: Arc<Metrics>,
}

#[derive(Default)]
struct Pools {
    current: Arc<Table>,
    /// Removed, and alive for as long as a request can use them.
    draining: Vec<Weak<Target>>,
}

impl Gateway {
    /// Replaces the services. A target that stays keeps its state. It needs a tokio runtime.
    pub fn apply(&self, config: Config) {
        self.replace(config.services);
    }

    pub(crate) fn replace(&self, services: BTreeMap<String, config::Service>) -> Arc<Table> {
        let mut pools = locked(&self.0.pools);
        let current = pools
            .current
            .values()
            .flat_map(|service| service.targets.iter().cloned());
        let known = current.chain(pools.draining.iter().filter_map(Weak::upgrade));
        let mut known: Vec<_> = known.collect();
        let services = services.into_iter().map(|(name, config)| {
            let targets = config
                .targets
                .iter()
                .map(|uri| self.target(&name, uri, &config, &mut known));
            let service = Service {
                targets: targets.collect(),
                turn: Mutex::new(pools.current.get(&name).map_or(0, |old| *locked(&old.turn))),
                changed: self.0.changed.clone(),
                name: name.clone(),
                config,
            };
            (name, service.into())
        });
        pools.current = Arc::new(services.collect());
        pools.draining = known.iter().map(Arc::downgrade).collect();
        pools.current.clone()
    }

    /// Taken from `known`, if it is there.
    fn target(
        &self,
        service: &str,
        uri: &Uri,
        config: &config::Service,
        known: &mut Vec<Arc<Target>>,
    ) -> Arc<Target> {
        let target = match known
            .iter()
            .position(|it| it.service == service && it.uri == *uri)
        {
            Some(position) => known.remove(position),
            None => Target::new(service, uri, self.0.changed.clone()).into(),
        };
        target.watch(config.health.clone().map(|health| Probe {
            health,
            headers: config.headers.clone(),
            terms: config.terms.clone(),
            network: self.0.network.clone(),
            metrics: self.0.metrics.clone(),
        }));
        target
    }

    /// Each service, by name.
    pub fn status(&self) -> Vec<ServiceStatus> {
        let pools = locked(&self.0.pools);
        let current = pools.current.iter().map(|(name, service)| {
            let targets = service
                .targets
                .iter()
                .map(|target| target.status())
                .collect();
            (name.clone(), (Some(service.config.algorithm), targets))
        });
        let mut services: BTreeMap<_, (_, Vec<_>)> = current.collect();
        for target in pools.draining.iter().filter_map(Weak::upgrade) {
            let (_, targets) = services.entry(target.service.clone()).or_default();
            targets.push(TargetStatus {
                state: State::Draining,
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
                .all(|it| it.state != State::Initial)
            {
                return status;
            }
            changed.await;
        }
    }

    /// Adds its metrics, under `gateway_`.
    pub fn register_metrics(&self, registry: &mut Registry) {
        self.0
            .metrics
            .register(self, registry.sub_registry_with_prefix("gateway"));
    }
}

impl std::fmt::Debug for Gateway {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Gateway").finish_non_exhaustive()
    }
}

#[async_trait::async_trait]
impl Services for Gateway {
    async fn send(
        &self,
        name: &str,
        run: &str,
        mut request: Request<Body>,
        patience: Patience,
        connections: &Connections,
    ) -> Result<Response<Body>, SendError> {
        let Some(service) = locked(&self.0.pools).current.get(name).cloned() else {
            let why = format!(
                "the service {name} is granted, but the gateway has none of that name; the operator must add it to the --config file"
            );
            return Err(Fault::Unavailable(why).unsent());
        };
        let credentials = Some(service.config.credentials.clone()).filter(|it| !it.is_empty());
        if credentials.is_some() {
            // A credential could not be found in a compressed answer.
            request.headers_mut().insert(
                header::ACCEPT_ENCODING,
                HeaderValue::from_static("identity"),
            );
        }
        let trace = Trace::outbound(&self.0.metrics, request.method(), name);
        let request = request.map(|body| trace.watch(Side::Request, body, None));
        let base = &format!("http://{name}");
        let caller = Caller {
            affinity: run.as_bytes(),
            patience,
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
