//! A client's socket: its write timeout, and TLS.

use std::io;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use backstitch_tls::{Identity, https_server};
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
        Identity::read(chain, key).map(Self::new)
    }

    pub(crate) fn new(identity: Identity) -> Self {
        Self(https_server(identity).into())
    }

    pub(crate) fn with_http2(mut self) -> Self {
        Arc::make_mut(&mut self.0).alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        self
    }

    /// Starts the TLS handshake.
    pub fn accept(self, stream: WriteTimeoutStream) -> Accept<WriteTimeoutStream> {
        TlsAcceptor::from(self.0).accept(stream)
    }
}

/// Fails a write when the client has read nothing for too long.
pub struct WriteTimeoutStream {
    stream: TcpStream,
    timeout: Duration,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl WriteTimeoutStream {
    /// Also sets `TCP_NODELAY`.
    pub fn new(stream: TcpStream, timeout: Duration) -> Self {
        _ = stream.set_nodelay(true);
        Self {
            stream,
            timeout,
            stalled: None,
        }
    }
}

impl AsyncRead for WriteTimeoutStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for WriteTimeoutStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let Self {
            stream,
            timeout,
            stalled,
        } = &mut *self;
        let written = Pin::new(stream).poll_write(cx, bytes);
        if written.is_ready() {
            *stalled = None;
            return written;
        }
        stalled
            .get_or_insert_with(|| Box::pin(sleep(*timeout)))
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
