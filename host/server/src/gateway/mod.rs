//! The gateway on a node: its life, and what the API shows of it.

mod hooks;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use axum::extract::State;
use axum::{Extension, Json};
use backstitch::Error;
use backstitch_core::Diagnostics;
use backstitch_gateway::{
    ClientLimits, ConfigFile, ConfigScope, Front, ServiceStatus, TargetStatus,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Server;
use crate::api::Caller;

/// Services of the gateway, as this node sees them.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ServiceList {
    /// By name.
    pub services: Vec<ServiceStatus>,
}

pub async fn all(State(server): State<Server>) -> Json<ServiceList> {
    Json(ServiceList {
        services: server.0.host.gateway().status(),
    })
}

/// Addresses and errors would map the operator's network, and load would tell of other tenants.
pub async fn granted(Extension(Caller { tenant, .. }): Extension<Caller>) -> Json<ServiceList> {
    let (mut services, settings) = (tenant.server.0.host.gateway().status(), tenant.settings());
    let granted = backstitch::hosting::grants_by_kind(&settings.grants);
    services.retain(|service| granted.services().any(|name| *name == service.name));
    for target in services.iter_mut().flat_map(|service| &mut service.targets) {
        *target = TargetStatus {
            state: target.state,
            url: None,
            in_flight: None,
            error: None,
        };
    }
    Json(ServiceList { services })
}

impl Server {
    /// Applies the file and opens its listeners. What it gives reloads the file at each SIGHUP, and
    /// ends once the node has begun to drain and the listeners have followed.
    pub async fn open_gateway(
        &self,
        path: PathBuf,
    ) -> Result<impl Future<Output = ()> + use<>, Error> {
        let (server, options) = (self.clone(), &self.0.options);
        let bounds = ClientLimits {
            max_connections: options.max_connections,
            client_timeout: options.client_timeout,
        };
        let gateway = self.0.host.gateway();
        let mut hangups = Hangups::listen()
            .map_err(|error| Error::Unavailable(format!("cannot listen for SIGHUP: {error}")))?;
        let front = Front::new(gateway.clone(), Arc::new(self.clone()), bounds);
        front.apply(read(&path).await?).map_err(Error::Invalid)?;
        self.register_metrics(|registry| gateway.register_metrics(registry));
        Ok(async move {
            let reloads = async {
                loop {
                    hangups.next().await;
                    front.reload(read(&path).await);
                }
            };
            server.0.draining.run_until_cancelled(reloads).await;
            _ = tokio::time::timeout(server.0.options.drain_timeout, front.close()).await;
        })
    }
}

async fn read(path: &Path) -> Result<ConfigFile, Diagnostics> {
    let owned = path.to_owned();
    let read = move || {
        ConfigFile::read(&owned, ConfigScope::Everything, &|name| {
            std::env::var(name).ok()
        })
    };
    let read = tokio::task::spawn_blocking(read).await;
    read.unwrap_or_else(|error| {
        Err(backstitch_core::diagnostic::of_file(
            &path.to_string_lossy(),
            &error.to_string(),
            None,
        ))
    })
}

struct Hangups(#[cfg(unix)] tokio::signal::unix::Signal);

impl Hangups {
    fn listen() -> std::io::Result<Self> {
        #[cfg(unix)]
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self(
            #[cfg(unix)]
            signal(SignalKind::hangup())?,
        ))
    }

    async fn next(&mut self) {
        #[cfg(unix)]
        if self.0.recv().await.is_some() {
            return;
        }
        std::future::pending().await
    }
}
