//! Connections, each dialled to an address that was checked first.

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

use crate::goaway::Watched;
use crate::{Authorities, BoxError, ConnectOptions, Protocol, SendErrorKind, tls};

type Connecting<T> = Pin<Box<dyn Future<Output = Result<T, BoxError>> + Send>>;

/// What came of a request's own dialling, which the pool does not tell.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Dialling {
    /// It was given a connection from the pool.
    Spared,
    Connected,
    Failed,
}

tokio::task_local! {
    static DIALLING: Cell<Dialling>;
}

pub(crate) async fn watch_dialling<F: Future>(request: F) -> (F::Output, Dialling) {
    let watched = async { (request.await, DIALLING.with(Cell::get)) };
    DIALLING.scope(Cell::new(Dialling::Spared), watched).await
}

/// Names and trust, which are the same for every tenant.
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

    /// Trusts these in place of the system's, where a connection's [`ConnectOptions`] name none.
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
    async fn tls(&self, terms: &ConnectOptions) -> io::Result<ClientConfig> {
        let system = async || tokio::task::spawn_blocking(|| tls::trusting(None)).await?;
        let mut config = match terms.authorities.as_ref().or(self.authorities.as_ref()) {
            Some(authorities) => tls::trusting(Some(authorities))?,
            None => self.tls.get_or_try_init(system).await?.clone(),
        };
        config.alpn_protocols = match terms.protocol {
            Protocol::Auto => vec![b"h2".to_vec(), b"http/1.1".to_vec()],
            Protocol::Http1 => vec![b"http/1.1".to_vec()],
            Protocol::Http2 => vec![b"h2".to_vec()],
        };
        Ok(config)
    }
}

/// Resolves, checks, dials and, for `https`, shakes hands.
#[derive(Clone)]
pub(crate) struct Connector {
    pub network: Arc<Network>,
    pub terms: Arc<ConnectOptions>,
}

impl Connector {
    async fn connect(self, uri: Uri) -> Result<MaybeHttpsStream<TokioIo<TcpStream>>, BoxError> {
        let is_tls = uri.scheme_str() == Some("https");
        let port = uri.port_u16().unwrap_or(if is_tls { 443 } else { 80 });
        // The parser that grants use, so that both mean the same host.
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
            .filter(|&address| self.terms.addresses.allows(address))
            .collect();
        if allowed.is_empty() {
            return Err(SendErrorKind::NotPublic(first).into());
        }
        let mut checked = Checked(allowed);
        if !is_tls {
            return Ok(MaybeHttpsStream::Http(
                Service::<Uri>::call(&mut checked, uri).await?,
            ));
        }
        let tls = self
            .network
            .tls(&self.terms)
            .await
            .map_err(|error| SendErrorKind::Roots(error.to_string()))?;
        HttpsConnector::from((checked, tls)).call(uri).await
    }
}

impl Service<Uri> for Connector {
    type Response = TokioIo<Watched<TokioIo<MaybeHttpsStream<TokioIo<TcpStream>>>>>;
    type Error = BoxError;
    type Future = Connecting<Self::Response>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let connecting = self.clone().connect(uri);
        let is_http2 = self.terms.protocol == Protocol::Http2;
        Box::pin(async move {
            let stream = connecting.await;
            let dialling = if stream.is_ok() {
                Dialling::Connected
            } else {
                Dialling::Failed
            };
            // A request that found a pooled connection meanwhile has left this to another task.
            _ = DIALLING.try_with(|it| it.set(dialling));
            Ok(TokioIo::new(Watched::new(TokioIo::new(stream?), is_http2)))
        })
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
