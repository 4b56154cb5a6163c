//! Connections: how many, how slow, and whether they are encrypted.

use std::io;
use std::path::Path;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Router;
use backstitch::Error;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{Sleep, sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::Server;

/// The request line and the headers together.
const MAX_HEAD: usize = 64 << 10;

/// How long answers that are under way get once the node has drained.
const FAREWELL: Duration = Duration::from_secs(2);

#[allow(
    deprecated,
    reason = "the post-quantum alternative is a large C library"
)]
fn cryptography() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// Chooses the process's cryptography for TLS, unless that has been done.
pub fn install_tls_provider() {
    _ = cryptography().install_default();
}

/// A certificate and its key.
#[derive(Clone)]
pub struct Tls(TlsAcceptor);

impl Tls {
    /// Reads a certificate chain and its private key, both in PEM.
    pub fn read(chain: &Path, key: &Path) -> Result<Self, Error> {
        let unreadable = |what: &str, path: &Path, error| {
            Error::Invalid(format!(
                "cannot read {what} in PEM from {}: {error}",
                path.display()
            ))
        };
        let certificates = CertificateDer::pem_file_iter(chain)
            .and_then(Iterator::collect)
            .map_err(|error| unreadable("certificates", chain, error))?;
        let private = PrivateKeyDer::from_pem_file(key)
            .map_err(|error| unreadable("a private key", key, error))?;
        let config = rustls::ServerConfig::builder_with_provider(cryptography().into())
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                builder
                    .with_no_client_auth()
                    .with_single_cert(certificates, private)
            })
            .map_err(|error| {
                Error::Invalid(format!(
                    "{} and {} are not a certificate and its key: {error}",
                    chain.display(),
                    key.display()
                ))
            })?;
        Ok(Self(Arc::new(config).into()))
    }
}

/// Serves connections until the node stops.
pub async fn accept(server: Server, listener: TcpListener, tls: Option<Tls>, router: Router) {
    let (node, mut connections) = (&server.0, JoinSet::new());
    loop {
        node.news.metrics.connections.set(connections.len() as i64);
        tokio::select! {
            () = node.stopping.cancelled() => break,
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < node.options.max_connections => match accepted {
                Ok((stream, _)) => _ = connections.spawn(greet(server.clone(), stream, tls.clone(), router.clone())),
                Err(error) => {
                    // Most likely there are no file descriptors, which only time can cure.
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(100)).await;
                }
            },
        }
    }
    drop(listener);
    _ = timeout(FAREWELL, connections.join_all()).await;
}

async fn greet(server: Server, stream: TcpStream, tls: Option<Tls>, router: Router) {
    _ = stream.set_nodelay(true);
    let patience = server.0.options.client_timeout;
    let stream = Impatient {
        stream,
        patience,
        stalled: None,
    };
    match tls {
        None => converse(&server, stream, router).await,
        Some(Tls(acceptor)) => {
            if let Ok(Ok(stream)) = timeout(patience, acceptor.accept(stream)).await {
                Box::pin(converse(&server, stream, router)).await;
            }
        }
    }
}

async fn converse(server: &Server, stream: impl AsyncRead + AsyncWrite + Unpin, router: Router) {
    let mut builder = http1::Builder::new();
    // This also ends a connection that is kept alive and not used.
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(server.0.options.client_timeout)
        .max_buf_size(MAX_HEAD);
    let mut connection =
        pin!(builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)));
    if server
        .0
        .stopping
        .run_until_cancelled(connection.as_mut())
        .await
        .is_none()
    {
        connection.as_mut().graceful_shutdown();
        _ = connection.await;
    }
}

/// Fails a write when the client has read nothing for too long.
struct Impatient {
    stream: TcpStream,
    patience: Duration,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl AsyncRead for Impatient {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Impatient {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let Self {
            stream,
            patience,
            stalled,
        } = &mut *self;
        let written = Pin::new(stream).poll_write(cx, bytes);
        if written.is_ready() {
            *stalled = None;
            return written;
        }
        stalled
            .get_or_insert_with(|| Box::pin(sleep(*patience)))
            .as_mut()
            .poll(cx)
            .map(|()| Err(io::ErrorKind::TimedOut.into()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
