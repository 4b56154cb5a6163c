//! Pooled connections, each dialled to an address that was checked first.

use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::future::{Ready, ready};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, io};

use http::Uri;
use hyper_rustls::{ConfigBuilderExt, HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::{HttpConnector, dns::Name};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rustls::ClientConfig;
use tokio::net::TcpStream;
use tokio::sync::OnceCell;
use tower_service::Service;

use super::address::AddressPolicy;
use super::body::Metered;
use crate::grants::HostPattern;
use crate::{Grants, Origin, blocking, lock};

/// Under the 5s after which common servers close an idle connection, so that a request is not
/// sent into one that is closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
const IDLE_PER_HOST: usize = 64;

type BoxError = Box<dyn std::error::Error + Send + Sync>;
type Connecting<T> = Pin<Box<dyn Future<Output = Result<T, BoxError>> + Send>>;
pub(crate) type Client = hyper_util::client::legacy::Client<Connector, Metered>;

#[derive(Debug, thiserror::Error)]
pub(super) enum DialError {
    #[error("{0} is not a public address")]
    NotPublic(SocketAddr),
    #[error("cannot resolve the name: {0}")]
    Dns(io::Error),
    #[error("cannot load the system's certificates ({0}); install them, or set SSL_CERT_FILE")]
    Roots(io::Error),
}

/// Names and trust, which are the same for every tenant.
pub(crate) struct Network {
    hosts: BTreeMap<String, Vec<SocketAddr>>,
    tls: OnceCell<Arc<ClientConfig>>,
}

impl Network {
    pub fn new(hosts: BTreeMap<String, Vec<SocketAddr>>) -> Self {
        Self {
            hosts,
            tls: OnceCell::new(),
        }
    }

    async fn resolve(&self, name: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        let Some(fixed) = self.hosts.get(name) else {
            return Ok(tokio::net::lookup_host((name, port)).await?.collect());
        };
        let with_port = |it: &SocketAddr| {
            if it.port() == 0 {
                SocketAddr::new(it.ip(), port)
            } else {
                *it
            }
        };
        Ok(fixed.iter().map(with_port).collect())
    }

    /// Reading the system's roots takes milliseconds, so it waits for the first `https` request.
    async fn tls(&self) -> io::Result<Arc<ClientConfig>> {
        let load = || {
            #[allow(
                deprecated,
                reason = "the post-quantum alternative is a large C library"
            )]
            let provider = Arc::new(rustls::crypto::ring::default_provider());
            let mut config = ClientConfig::builder_with_provider(provider)
                .with_safe_default_protocol_versions()
                .map_err(io::Error::other)?
                .with_native_roots()?
                .with_no_client_auth();
            config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
            // A resumed session would link one tenant's requests to another's.
            config.resumption = rustls::client::Resumption::disabled();
            Ok(Arc::new(config))
        };
        self.tls.get_or_try_init(|| blocking(load)).await.cloned()
    }
}

/// One tenant's open HTTP connections. Clones share them.
///
/// A connection is reused only under grants that allow the same addresses, so it never stands in
/// for a check that would have failed.
#[derive(Clone)]
pub struct Connections {
    network: Arc<Network>,
    clients: Arc<Mutex<HashMap<AddressPolicy, Client>>>,
}

impl Connections {
    pub(crate) fn new(network: Arc<Network>) -> Self {
        Self {
            network,
            clients: Arc::default(),
        }
    }

    pub(crate) fn client(&self, grants: &Grants) -> Client {
        let mut clients = lock(&self.clients);
        let client = clients
            .entry(AddressPolicy::new(grants))
            .or_insert_with_key(|policy| {
                hyper_util::client::legacy::Client::builder(TokioExecutor::new())
                    .timer(TokioTimer::new())
                    .pool_timer(TokioTimer::new())
                    .pool_idle_timeout(IDLE_TIMEOUT)
                    .pool_max_idle_per_host(IDLE_PER_HOST)
                    .build(Connector {
                        network: self.network.clone(),
                        policy: Arc::new(policy.clone()),
                    })
            });
        client.clone()
    }
}

impl fmt::Debug for Connections {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connections").finish_non_exhaustive()
    }
}

/// Resolves, checks, dials and, for `https`, shakes hands.
#[derive(Clone)]
pub(crate) struct Connector {
    network: Arc<Network>,
    policy: Arc<AddressPolicy>,
}

impl Connector {
    async fn connect(self, uri: Uri) -> Result<MaybeHttpsStream<TokioIo<TcpStream>>, BoxError> {
        let origin = Origin::of(&uri).ok_or("the request has no origin")?;
        let found = match &origin.host {
            HostPattern::Address(address) => vec![SocketAddr::new(*address, origin.port)],
            HostPattern::Name(name) => self
                .network
                .resolve(name, origin.port)
                .await
                .map_err(DialError::Dns)?,
            HostPattern::ChildOf(_) => Vec::new(),
        };
        let first = *found
            .first()
            .ok_or_else(|| DialError::Dns(io::ErrorKind::NotFound.into()))?;
        let allowed: Vec<_> = found
            .into_iter()
            .filter(|&address| self.policy.allows(address))
            .collect();
        if allowed.is_empty() {
            return Err(DialError::NotPublic(first).into());
        }
        let mut checked = Checked(allowed);
        if !origin.tls {
            return Ok(MaybeHttpsStream::Http(
                Service::<Uri>::call(&mut checked, uri).await?,
            ));
        }
        let tls = self.network.tls().await.map_err(DialError::Roots)?;
        HttpsConnector::from((checked, tls)).call(uri).await
    }
}

impl Service<Uri> for Connector {
    type Response = MaybeHttpsStream<TokioIo<TcpStream>>;
    type Error = BoxError;
    type Future = Connecting<Self::Response>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        Box::pin(self.clone().connect(uri))
    }
}

/// Dials these addresses and no others, whatever it is asked for, so DNS gets no second say.
#[derive(Clone)]
struct Checked(Vec<SocketAddr>);

impl Service<Uri> for Checked {
    type Response = TokioIo<TcpStream>;
    type Error = BoxError;
    type Future = Connecting<Self::Response>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Uri) -> Self::Future {
        // Hyper races IPv6 against IPv4. Given a name with no port, it keeps the resolver's ports.
        let mut dialler = HttpConnector::new_with_resolver(self.clone());
        dialler.set_nodelay(true);
        Box::pin(async move { Ok(dialler.call(Uri::from_static("http://checked")).await?) })
    }
}

impl Service<Name> for Checked {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = Infallible;
    type Future = Ready<Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Name) -> Self::Future {
        ready(Ok(self.0.clone().into_iter()))
    }
}
