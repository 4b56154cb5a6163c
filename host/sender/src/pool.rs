//! Open connections, and requests over them.

use std::collections::HashMap;
use std::fmt;
use std::pin::pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::capture_connection;
use hyper_util::rt::{TokioExecutor, TokioTimer};

use crate::connect::Connector;
use crate::{AddressPolicy, Authorities, Body, Fault, Network, SendError, Services};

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
pub struct Terms {
    /// Which addresses may be dialled.
    pub addresses: AddressPolicy,
    /// Which HTTP is spoken.
    pub protocol: Protocol,
    /// Whom to trust, if not the system's authorities.
    pub authorities: Option<Authorities>,
}

/// How long a request waits. `None` is for ever.
#[derive(Clone, Copy, Default)]
pub struct Patience {
    /// For a connection.
    pub connect: Option<Duration>,
    /// From then, for the head of the answer.
    pub answer: Option<Duration>,
}

/// One tenant's open HTTP connections. Clones share them.
///
/// A connection is reused only on the same [`Terms`], so it never stands in for a check that would
/// have failed.
#[derive(Clone)]
pub struct Connections {
    network: Arc<Network>,
    senders: Arc<Mutex<HashMap<Terms, Sender>>>,
    services: Option<Arc<dyn Services>>,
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
    pub fn with_services(&self, services: Arc<dyn Services>) -> Self {
        Self {
            services: Some(services),
            ..self.clone()
        }
    }

    /// The services that they lead to.
    pub fn services(&self) -> Option<&dyn Services> {
        self.services.as_deref()
    }

    /// Those that are made on these terms.
    pub fn sender(&self, terms: Terms) -> Sender {
        let mut senders = self.senders.lock().unwrap_or_else(PoisonError::into_inner);
        let sender = senders.entry(terms).or_insert_with_key(|terms| {
            let client = Client::builder(TokioExecutor::new())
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

/// Sends requests. Clones share their connections.
#[derive(Clone)]
pub struct Sender(Arc<Client<Connector, Body>>);

impl Sender {
    /// Gives the answer once its head has come. `connected` is called when the request starts to leave.
    pub async fn send(
        &self,
        mut request: Request<Body>,
        patience: Patience,
        connected: impl FnOnce(),
    ) -> Result<Response<Incoming>, SendError> {
        let mut connection = capture_connection(&mut request);
        let mut response = pin!(self.0.request(request));
        let connecting = async {
            tokio::select! {
                biased;
                response = &mut response => Some(response),
                () = async { connection.wait_for_connection_metadata().await; } => None,
            }
        };
        let early = within(patience.connect, connecting).await;
        let early = early.ok_or(Fault::ConnectTimeout.unsent())?;
        if connection.connection_metadata().is_some() {
            connected();
        }
        let response = match early {
            Some(response) => response,
            None => within(patience.answer, response).await.ok_or(SendError {
                fault: Fault::ReadTimeout,
                is_unsent: false,
            })?,
        };
        response.map_err(|error| SendError {
            fault: Fault::of(&error),
            is_unsent: error.is_connect(),
        })
    }
}

async fn within<F: Future>(limit: Option<Duration>, work: F) -> Option<F::Output> {
    match limit {
        Some(limit) => tokio::time::timeout(limit, work).await.ok(),
        None => Some(work.await),
    }
}
