//! A client's socket: how slow it may be, and whether it is encrypted.

use std::io;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use backstitch_tls::{Identity, cryptography};
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep};
use tokio_rustls::{Accept, TlsAcceptor};

/// A certificate and its key.
#[derive(Clone)]
pub struct Tls(Arc<ServerConfig>);

impl Tls {
    /// Reads a certificate chain and its private key, both in PEM.
    pub fn read(chain: &Path, key: &Path) -> Result<Self, String> {
        let identity = Identity::read(chain, key)?;
        let config = ServerConfig::builder_with_provider(cryptography().into())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_no_client_auth()
            .with_cert_resolver(identity.into_resolver());
        Ok(Self(config.into()))
    }

    pub(crate) fn with_http2(mut self) -> Self {
        Arc::make_mut(&mut self.0).alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        self
    }

    /// Shakes hands.
    pub fn accept(self, stream: Impatient) -> Accept<Impatient> {
        TlsAcceptor::from(self.0).accept(stream)
    }
}

/// Fails a write when the client has read nothing for too long.
pub struct Impatient {
    stream: TcpStream,
    patience: Duration,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl Impatient {
    /// Also has small writes sent at once.
    pub fn new(stream: TcpStream, patience: Duration) -> Self {
        _ = stream.set_nodelay(true);
        Self {
            stream,
            patience,
            stalled: None,
        }
    }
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
