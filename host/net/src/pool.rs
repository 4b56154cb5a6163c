//! Open connections.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioTimer;

use crate::connect::Connector;
use crate::tasks::Together;
use crate::{AddressPolicy, Authorities, Network, Sender, ServiceRouter};

/// Under the 5s after which common servers close an idle connection, so that a request is not
/// sent into one that is closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
const IDLE_PER_HOST: usize = 64;

/// Which HTTP is spoken.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Protocol {
    /// HTTP/2 where TLS agrees on it, and else HTTP/1.1.
    #[default]
    Auto,
    /// HTTP/1.1.
    Http1,
    /// HTTP/2, even without TLS.
    Http2,
}

/// All that two requests must have in common to share a connection. By default, only public
/// addresses are dialled.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct ConnectOptions {
    /// Which addresses may be dialled.
    pub addresses: AddressPolicy,
    /// Which HTTP is spoken.
    pub protocol: Protocol,
    /// Whom to trust, if not the system's authorities.
    pub authorities: Option<Authorities>,
}

/// One tenant's open HTTP connections. Clones share them.
///
/// A connection is reused only on the same [`ConnectOptions`], so it never stands in for a check that would
/// have failed.
#[derive(Clone)]
pub struct Connections {
    network: Arc<Network>,
    senders: Arc<Mutex<HashMap<ConnectOptions, Sender>>>,
    services: Option<Arc<dyn ServiceRouter>>,
}

impl Connections {
    /// None yet.
    pub fn new(network: Arc<Network>) -> Self {
        Self {
            network,
            senders: Arc::default(),
            services: None,
        }
    }

    /// The same connections, which also lead to these services.
    #[must_use]
    pub fn with_services(&self, services: Arc<dyn ServiceRouter>) -> Self {
        Self {
            services: Some(services),
            ..self.clone()
        }
    }

    /// The services that they lead to.
    pub fn services(&self) -> Option<&dyn ServiceRouter> {
        self.services.as_deref()
    }

    /// Those that are made on these terms.
    pub fn sender(&self, terms: ConnectOptions) -> Sender {
        let mut senders = self.senders.lock().unwrap_or_else(PoisonError::into_inner);
        let sender = senders.entry(terms).or_insert_with_key(|terms| {
            let client = Client::builder(Together)
                .timer(TokioTimer::new())
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(IDLE_TIMEOUT)
                .pool_max_idle_per_host(IDLE_PER_HOST)
                .http2_only(terms.protocol == Protocol::Http2)
                .build(Connector {
                    network: self.network.clone(),
                    terms: Arc::new(terms.clone()),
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
