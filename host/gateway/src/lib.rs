//! The gateway's incoming side: listeners, host routing, the reverse proxy and webhooks.
//!
//! A [`Front`] listens for the routes of a [`ConfigFile`]. It forwards a request to a service of its
//! [`ServiceRegistry`], or hands it to a [`Backend`] if the route leads to a run.
//!
//! This crate is an internal part of `backstitch`.

mod connection;
mod dispatch;
mod error_response;
mod hook;
mod proxy;
mod stream;
mod tunnel;

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use backstitch_core::{Diagnostics, Json};
pub use backstitch_net::Body;
use backstitch_net::Connections;
pub use backstitch_net::config::{Action, ConfigFile, ConfigScope, Hook};
use backstitch_net::config::{MAX_BODY, Route};
use backstitch_net::services::ServiceTable;
pub use backstitch_net::services::{MILESTONES, ServiceRegistry, ServiceStatus, TargetStatus};
use http::Response;
pub use stream::{Tls, WriteTimeoutStream};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

/// The `tracing` target of the listeners' events. Operators filter their logs by it.
const LOG_TARGET: &str = "backstitch_gateway::front";

/// Starts runs and answers interrupts for the gateway's webhooks.
#[async_trait::async_trait]
pub trait Backend: Send + Sync {
    /// Carries out a webhook's action, for a request that has passed its checks.
    async fn deliver(&self, hook: Arc<Hook>, delivery: Delivery) -> Response<Body>;

    /// Makes `span` a child of the span in the client's headers, and returns the context to forward.
    fn adopt(&self, span: &tracing::Span, headers: &http::HeaderMap) -> Option<TraceContext>;
}

/// The headers of W3C Trace Context.
#[derive(Clone)]
pub struct TraceContext {
    /// `traceparent`.
    pub parent: String,
    /// `tracestate`.
    pub state: Option<String>,
}

/// A request for a [`Hook`].
pub struct Delivery {
    /// What its templates read: a map with the key `request`.
    pub variables: Json,
    /// The host and path of its route, which are the same on every node.
    pub route: String,
    /// The trace that it is part of.
    pub context: Option<TraceContext>,
}

/// Limits on the gateway's clients.
#[derive(Clone, Copy)]
pub struct ClientLimits {
    /// Connections that are open, on all listeners together. Further ones wait.
    pub max_connections: usize,
    /// How long a client may take over its headers, stall in a body, or leave a connection unused.
    pub client_timeout: Duration,
}

/// The gateway's listeners, which follow the routes in the configuration file.
pub struct Front {
    state: Arc<FrontState>,
    /// By the address that the file gives.
    listeners: Mutex<BTreeMap<SocketAddr, OpenListener>>,
}

/// What all listeners share.
struct FrontState {
    registry: ServiceRegistry,
    backend: Arc<dyn Backend>,
    client_timeout: Duration,
    connection_permits: Arc<Semaphore>,
    /// Bytes of hooks' bodies in memory.
    body_budget: Semaphore,
    connections: Connections,
    tasks: TaskTracker,
}

/// An open listener. Dropping it starts a graceful shutdown.
struct OpenListener {
    address: SocketAddr,
    routing: watch::Sender<Arc<Routing>>,
    _open: DropGuard,
}

/// One listener's routes and services. A reload replaces it whole, so a request never sees a
/// mixture.
struct Routing {
    routes: Vec<Route>,
    tls: Option<Tls>,
    services: Arc<ServiceTable>,
}

impl Front {
    /// Starts with no listeners.
    pub fn new(registry: ServiceRegistry, backend: Arc<dyn Backend>, limits: ClientLimits) -> Self {
        let state = FrontState {
            connections: registry.connections(),
            registry,
            backend,
            client_timeout: limits.client_timeout,
            connection_permits: Semaphore::new(limits.max_connections.min(Semaphore::MAX_PERMITS))
                .into(),
            body_budget: Semaphore::new(4 * MAX_BODY as usize),
            tasks: TaskTracker::new(),
        };
        Self {
            state: state.into(),
            listeners: Mutex::default(),
        }
    }

    /// Replaces the routes and the gateway's services, or else changes nothing and says why.
    pub fn apply(&self, mut config: ConfigFile) -> Result<(), String> {
        let mut listeners = locked(&self.listeners);
        if self.state.tasks.is_closed() {
            return Err("the gateway is shutting down".into());
        }
        let mut sockets = BTreeMap::new();
        for &address in config
            .listeners
            .keys()
            .filter(|it| !listeners.contains_key(it))
        {
            let socket = bind(address).map_err(|error| {
                format!(
                    "cannot listen on {address}: {error}; free it, or change the route's `listen`"
                )
            })?;
            sockets.insert(address, socket);
        }

        let wanted = std::mem::take(&mut config.listeners);
        let services = self.state.registry.apply(config);
        listeners.retain(|address, _| wanted.contains_key(address));
        for (address, listener) in wanted {
            let routing = Arc::new(Routing {
                routes: listener.routes,
                tls: listener
                    .identity
                    .map(|identity| Tls::new(identity).with_http2()),
                services: services.clone(),
            });
            match sockets.remove(&address) {
                Some(socket) => _ = listeners.insert(address, self.open(socket, routing)),
                None => _ = listeners[&address].routing.send_replace(routing),
            }
        }
        Ok(())
    }

    /// [Applies](Self::apply) a reloaded file, and records the outcome in the log and the metrics.
    pub fn reload(&self, config: Result<ConfigFile, Diagnostics>) {
        let outcome = config
            .map_err(|problems| backstitch_core::diagnostic::brief(&problems))
            .and_then(|config| self.apply(config));
        self.state.registry.count_reload(outcome.is_ok());
        match outcome {
            Ok(()) => tracing::info!(target: LOG_TARGET, "the configuration was reloaded"),
            Err(error) => tracing::error!(
                target: LOG_TARGET,
                error,
                "the configuration was refused, and nothing has changed"
            ),
        }
    }

    fn open(
        &self,
        (socket, address): (TcpListener, SocketAddr),
        routing: Arc<Routing>,
    ) -> OpenListener {
        let (routing, receiver) = watch::channel(routing);
        let acceptor = connection::Acceptor {
            state: self.state.clone(),
            routing: receiver,
            closing: CancellationToken::new(),
        };
        let open = acceptor.closing.clone().drop_guard();
        self.state.tasks.spawn(acceptor.accept(socket));
        tracing::info!(target: LOG_TARGET, %address, "the gateway is listening");
        OpenListener {
            address,
            routing,
            _open: open,
        }
    }

    /// Where it listens, in the order of the file's addresses. Any port 0 has become a real one.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        locked(&self.listeners)
            .values()
            .map(|it| it.address)
            .collect()
    }

    /// Closes every listener permanently, and waits for open requests, but not for WebSockets.
    pub async fn close(&self) {
        self.state.tasks.close();
        locked(&self.listeners).clear();
        self.state.tasks.wait().await;
    }
}

fn bind(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    // On Windows this would let another process take the port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    let bound = socket.local_addr()?;
    Ok((socket.listen(1024)?, bound))
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
