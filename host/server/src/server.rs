//! One node: how it is set up, and its life from listening to draining.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::StatusCode;
use backstitch::hosting::{Compiler, Host, Hosted};
use backstitch::{EngineBuilder, Error};
use backstitch_core::Name;
use backstitch_store::Tenancy;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::news::Newsroom;
use crate::{Problem, Tenant, Tls, Vault, api, listen, locked, sweep};

/// How a node is set up, beside its engine.
pub struct Options {
    /// Decrypts tenants' secrets.
    pub vault: Arc<Vault>,
    /// The token for `/metrics`. Without one, nobody may read them.
    pub metrics_token: Option<String>,
    /// The largest JSON body, in bytes.
    pub max_body: u64,
    /// The largest bundle as it is uploaded, in bytes.
    pub max_bundle: u64,
    /// How many connections may be open. Further ones wait to be accepted.
    pub max_connections: usize,
    /// How long a client may take over its headers, or go without sending or reading any of a body.
    pub client_timeout: Duration,
    /// How long calls in flight get when the node is stopped.
    pub drain_timeout: Duration,
}

/// One node. Clones share it.
#[derive(Clone)]
pub struct Server(pub(crate) Arc<Node>);

pub(crate) struct Node {
    pub options: Options,
    pub store: Arc<dyn Tenancy>,
    pub host: Host,
    /// Drives the runs that the command left in the store.
    pub operator: Hosted,
    pub news: Arc<Newsroom>,
    /// Those that have been active here. The store says whether each still exists, and on what terms.
    pub tenants: Mutex<HashMap<Name, Arc<Tenant>>>,
    /// From here on no work is accepted.
    pub draining: CancellationToken,
    /// From here on no request waits.
    pub stopping: CancellationToken,
}

impl Server {
    /// Starts the sandbox. Nothing moves until [`serve`](Self::serve).
    pub async fn new(
        store: Arc<dyn Tenancy>,
        engine: EngineBuilder,
        compiler: Compiler,
        options: Options,
    ) -> Result<Self, Error> {
        let news = Arc::new(Newsroom::new());
        let host = Host::new(engine.open_store(store.clone()), compiler, news.clone()).await?;
        Ok(Self(Arc::new(Node {
            options,
            store,
            operator: host.operator(),
            host,
            news,
            tenants: Mutex::default(),
            draining: CancellationToken::new(),
            stopping: CancellationToken::new(),
        })))
    }

    /// Answers requests and drives runs until `stop`, and then drains.
    pub async fn serve(
        &self,
        listener: TcpListener,
        tls: Option<Tls>,
        stop: impl Future<Output = ()>,
    ) {
        let node = &self.0;
        let drain = async {
            stop.await;
            tracing::info!("draining");
            node.draining.cancel();
            node.host.drain(node.options.drain_timeout).await;
            node.stopping.cancel();
        };
        let sweeps = tokio::spawn(
            node.draining
                .clone()
                .run_until_cancelled_owned(sweep::repeat(self.clone())),
        );
        _ = tokio::join!(
            drain,
            sweeps,
            tokio::spawn(listen::accept(
                self.clone(),
                listener,
                tls,
                api::router(self)
            ))
        );
        // A request that was under way may have taken a run since.
        node.host.drain(Duration::ZERO).await;
        // They hold the node, which holds the store, which tidies up when it is dropped.
        locked(&node.tenants).clear();
        tracing::info!("stopped");
    }

    /// The tenant with this name, as the store has it now.
    pub async fn tenant(&self, name: &str) -> Result<Arc<Tenant>, Problem> {
        let record = self.0.store.tenant(name).await?;
        Ok(self.welcome(
            &record.ok_or_else(|| Problem::not_found(format!("there is no tenant `{name}`")))?,
        )?)
    }

    /// Adds to what `/metrics` shows.
    pub fn register_metrics(&self, register: impl FnOnce(&mut Registry)) {
        register(&mut locked(&self.0.news.metrics.registry));
    }

    /// The tenant whose record has just been read.
    pub(crate) fn welcome(&self, record: &backstitch_store::Tenant) -> Result<Arc<Tenant>, Error> {
        let mut tenants = locked(&self.0.tenants);
        if let Some(tenant) = tenants
            .get(&record.name)
            .filter(|tenant| tenant.created == record.created)
        {
            return tenant.update(record).map(|()| tenant.clone());
        }
        let tenant = Arc::new(Tenant::new(self, record)?);
        if let Some(namesake) = tenants.insert(record.name.clone(), tenant.clone()) {
            namesake.engine.close();
        }
        Ok(tenant)
    }

    pub(crate) fn check_is_serving(&self) -> Result<(), Problem> {
        match self.0.draining.is_cancelled() {
            true => Err(Problem::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "this node is shutting down; try again",
            )),
            false => Ok(()),
        }
    }
}
