//! Opens connections. Each address is checked against the policy before it is dialled.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::future::{Ready, ready};
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::Uri;
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::{HttpConnector, dns::Name};
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use tokio::net::TcpStream;
use tokio::sync::OnceCell;
use tower_service::Service;
use url::Host;

use crate::goaway::GoAwayWatcher;
use crate::{Authorities, BoxError, ConnectOptions, Protocol, SendErrorKind, tls};

type Connecting<T> = Pin<Box<dyn Future<Output = Result<T, BoxError>> + Send>>;

/// The outcome of the connection attempt that a request caused. Hyper's pool does not report it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum DialOutcome {
    /// The request got a pooled connection.
    Pooled,
    Connected,
    Failed,
}

tokio::task_local! {
    static DIAL_OUTCOME: Cell<DialOutcome>;
}

pub(crate) async fn with_dial_outcome<F: Future>(request: F) -> (F::Output, DialOutcome) {
    let watched = async { (request.await, DIAL_OUTCOME.with(Cell::get)) };
    DIAL_OUTCOME
        .scope(Cell::new(DialOutcome::Pooled), watched)
        .await
}

/// Name resolution and trusted certificates, which all tenants share.
#[derive(Default)]
pub struct Network {
    hosts: BTreeMap<String, Vec<SocketAddr>>,
    authorities: Option<Authorities>,
    tls: OnceCell<ClientConfig>,
}

impl Network {
    /// `hosts` has addresses to use in place of DNS, where port 0 stands for the request's port.
    pub fn new(hosts: BTreeMap<String, Vec<SocketAddr>>) -> Self {
        Self {
            hosts,
            ..Self::default()
        }
    }

    /// Trusts these in place of the system's certificates, unless [`ConnectOptions`] names others.
    #[must_use]
    pub fn trusting(self, authorities: Authorities) -> Self {
        Self {
            authorities: Some(authorities),
            ..self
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
    async fn tls(&self, options: &ConnectOptions) -> io::Result<ClientConfig> {
        let system = async || tokio::task::spawn_blocking(|| tls::trusting(None)).await?;
        let mut config = match options.authorities.as_ref().or(self.authorities.as_ref()) {
            Some(authorities) => tls::trusting(Some(authorities))?,
            None => self.tls.get_or_try_init(system).await?.clone(),
        };
        config.alpn_protocols = match options.protocol {
            Protocol::Auto => vec![b"h2".to_vec(), b"http/1.1".to_vec()],
            Protocol::Http1 => vec![b"http/1.1".to_vec()],
            Protocol::Http2 => vec![b"h2".to_vec()],
        };
        Ok(config)
    }
}

/// Resolves a host, checks its addresses, connects and, for `https`, does the TLS handshake.
#[derive(Clone)]
pub(crate) struct Connector {
    pub network: Arc<Network>,
    pub options: Arc<ConnectOptions>,
}

impl Connector {
    async fn connect(self, uri: Uri) -> Result<MaybeHttpsStream<TokioIo<TcpStream>>, BoxError> {
        let is_tls = uri.scheme_str() == Some("https");
        let port = uri.port_u16().unwrap_or(if is_tls { 443 } else { 80 });
        // Grants use the same parser, so that both agree on which host this is.
        let found = match Host::parse(uri.host().unwrap_or_default())? {
            Host::Ipv4(address) => vec![(address, port).into()],
            Host::Ipv6(address) => vec![(address.to_canonical(), port).into()],
            Host::Domain(name) => self
                .network
                .resolve(name.strip_suffix('.').unwrap_or(&name), port)
                .await
                .map_err(|error| SendErrorKind::Dns(error.to_string()))?,
        };
        let first = *found
            .first()
            .ok_or_else(|| SendErrorKind::Dns("it has no address".into()))?;
        let allowed: Vec<_> = found
            .into_iter()
            .filter(|&address| self.options.addresses.allows(address))
            .collect();
        if allowed.is_empty() {
            return Err(SendErrorKind::NotPublic(first).into());
        }
        let mut checked = CheckedAddresses(allowed);
        if !is_tls {
            return Ok(MaybeHttpsStream::Http(
                Service::<Uri>::call(&mut checked, uri).await?,
            ));
        }
        let tls = self
            .network
            .tls(&self.options)
            .await
            .map_err(|error| SendErrorKind::Roots(error.to_string()))?;
        HttpsConnector::from((checked, tls)).call(uri).await
    }
}

impl Service<Uri> for Connector {
    type Response = TokioIo<GoAwayWatcher<TokioIo<MaybeHttpsStream<TokioIo<TcpStream>>>>>;
    type Error = BoxError;
    type Future = Connecting<Self::Response>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let connecting = self.clone().connect(uri);
        let is_http2 = self.options.protocol == Protocol::Http2;
        Box::pin(async move {
            let stream = connecting.await;
            let dial_outcome = if stream.is_ok() {
                DialOutcome::Connected
            } else {
                DialOutcome::Failed
            };
            // This fails harmlessly if the request took a pooled connection meanwhile, and hyper
            // moved this attempt to another task.
            _ = DIAL_OUTCOME.try_with(|it| it.set(dial_outcome));
            Ok(TokioIo::new(GoAwayWatcher::new(
                TokioIo::new(stream?),
                is_http2,
            )))
        })
    }
}

/// Connects only to these checked addresses, whatever URI it is given. A second DNS lookup could
/// return a different address.
#[derive(Clone)]
struct CheckedAddresses(Vec<SocketAddr>);

impl Service<Uri> for CheckedAddresses {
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

impl Service<Name> for CheckedAddresses {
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
