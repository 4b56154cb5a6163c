//! Connection pools.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioTimer;

use crate::connect::Connector;
use crate::tasks::GroupingExecutor;
use crate::{ConnectOptions, Network, Protocol, Sender, ServiceRouter};

/// Under the 5s after which common servers close an idle connection, so that a request is not
/// sent into one that is closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
const IDLE_PER_HOST: usize = 64;

/// One tenant's open HTTP connections. Clones share them.
///
/// A connection is reused only under equal [`ConnectOptions`], so reuse never bypasses an address or
/// certificate check.
#[derive(Clone)]
pub struct Connections {
    network: Arc<Network>,
    senders: Arc<Mutex<HashMap<ConnectOptions, Sender>>>,
    services: Option<Arc<dyn ServiceRouter>>,
}

impl Connections {
    /// An empty pool.
    pub fn new(network: Arc<Network>) -> Self {
        Self {
            network,
            senders: Arc::default(),
            services: None,
        }
    }

    /// The same pool, with a router for named services.
    #[must_use]
    pub fn with_services(&self, services: Arc<dyn ServiceRouter>) -> Self {
        Self {
            services: Some(services),
            ..self.clone()
        }
    }

    /// The router for named services, if there is one.
    pub fn services(&self) -> Option<&dyn ServiceRouter> {
        self.services.as_deref()
    }

    /// The sender whose connections are made with these options.
    pub fn sender(&self, options: ConnectOptions) -> Sender {
        let mut senders = self.senders.lock().unwrap_or_else(PoisonError::into_inner);
        let sender = senders.entry(options).or_insert_with_key(|options| {
            let client = Client::builder(GroupingExecutor)
                .timer(TokioTimer::new())
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(IDLE_TIMEOUT)
                .pool_max_idle_per_host(IDLE_PER_HOST)
                .http2_only(options.protocol == Protocol::Http2)
                .build(Connector {
                    network: self.network.clone(),
                    options: Arc::new(options.clone()),
                });
            Sender(client.into())
        });
        sender.clone()
    }
}

impl fmt::Debug for Connections {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connections").finish_non_exhaustive()
    }
}
