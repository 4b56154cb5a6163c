//! The gateway's incoming side: listeners, host routing, the reverse proxy and webhooks.
//!
//! A [`Front`] listens for the routes of a [`ConfigFile`]. It forwards a request to a service of its
//! [`ServiceRegistry`], or hands it to a [`Backend`] if the route leads to a run.
//!
//! This crate is an internal part of `backstitch`.

mod connection;
mod dispatch;
mod hook;
mod proxy;
mod refusal;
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

/// What runs workflows behind the front.
#[async_trait::async_trait]
pub trait Backend: Send + Sync {
    /// Does what a route asks, for a request that has passed its checks.
    async fn deliver(&self, hook: Arc<Hook>, delivery: Delivery) -> Response<Body>;

    /// Makes a new span a child of the one that the client's headers name, and gives what to pass on.
    fn adopt(&self, span: &tracing::Span, headers: &http::HeaderMap) -> Option<TraceContext>;
}

/// A place in a trace, as the headers of W3C Trace Context give it.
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

/// What clients may take.
#[derive(Clone, Copy)]
pub struct ClientLimits {
    /// Connections that are open, on all listeners together. Further ones wait.
    pub max_connections: usize,
    /// How long a client may take over its headers, stall in a body, or leave a connection unused.
    pub client_timeout: Duration,
}

/// Listens for the routes of a table.
pub struct Front {
    commons: Arc<Commons>,
    /// By the address that the file gives.
    listeners: Mutex<BTreeMap<SocketAddr, Listener>>,
}

/// What all listeners share.
struct Commons {
    gateway: ServiceRegistry,
    backend: Arc<dyn Backend>,
    client_timeout: Duration,
    places: Arc<Semaphore>,
    /// Bytes of hooks' bodies in memory.
    bodies: Semaphore,
    connections: Connections,
    tasks: TaskTracker,
}

/// Dropping it starts to drain it.
struct Listener {
    address: SocketAddr,
    routing: watch::Sender<Arc<Routing>>,
    _open: DropGuard,
}

/// A listener's part of one table. A request sees one of these, whole.
struct Routing {
    routes: Vec<Route>,
    tls: Option<Tls>,
    services: Arc<ServiceTable>,
}

impl Front {
    /// With no listeners yet.
    pub fn new(gateway: ServiceRegistry, backend: Arc<dyn Backend>, bounds: ClientLimits) -> Self {
        let commons = Commons {
            connections: gateway.connections(),
            gateway,
            backend,
            client_timeout: bounds.client_timeout,
            places: Semaphore::new(bounds.max_connections.min(Semaphore::MAX_PERMITS)).into(),
            bodies: Semaphore::new(4 * MAX_BODY as usize),
            tasks: TaskTracker::new(),
        };
        Self {
            commons: commons.into(),
            listeners: Mutex::default(),
        }
    }

    /// Replaces the routes and the gateway's services, or else changes nothing and says why.
    pub fn apply(&self, mut config: ConfigFile) -> Result<(), String> {
        let mut listeners = locked(&self.listeners);
        if self.commons.tasks.is_closed() {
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
        let services = self.commons.gateway.apply(config);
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

    /// [Applies](Self::apply) a later reading of the file, and tells the log and the metrics how that went.
    pub fn reload(&self, config: Result<ConfigFile, Diagnostics>) {
        let outcome = config
            .map_err(|problems| backstitch_core::diagnostic::brief(&problems))
            .and_then(|config| self.apply(config));
        self.commons.gateway.count_reload(outcome.is_ok());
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
    ) -> Listener {
        let (routing, receiver) = watch::channel(routing);
        let door = connection::Door {
            commons: self.commons.clone(),
            routing: receiver,
            closing: CancellationToken::new(),
        };
        let open = door.closing.clone().drop_guard();
        self.commons.tasks.spawn(door.accept(socket));
        tracing::info!(target: LOG_TARGET, %address, "the gateway is listening");
        Listener {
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

    /// Drains every listener, for good. It does not wait for WebSockets.
    pub async fn close(&self) {
        self.commons.tasks.close();
        locked(&self.listeners).clear();
        self.commons.tasks.wait().await;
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
