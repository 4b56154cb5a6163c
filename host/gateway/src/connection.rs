//! A listener's connections, from accepting them to draining them.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use http::{HeaderValue, Request, StatusCode, Version, header};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::{FrontState, Routing, WriteTimeoutStream};

/// The request line and the headers together.
const MAX_HEAD: u32 = 64 << 10;
const MAX_STREAMS: u32 = 100;

/// How long a connection to a removed listener stays open, in case a request is already in transit.
const CLOSE_GRACE: Duration = Duration::from_secs(1);

/// Accepts and serves one listener's connections.
#[derive(Clone)]
pub struct Acceptor {
    pub state: Arc<FrontState>,
    pub routing: watch::Receiver<Arc<Routing>>,
    pub closing: CancellationToken,
}

/// One client connection. Each open request holds a reference to it.
pub struct ClientConnection {
    pub address: IpAddr,
    pub scheme: &'static str,
    had_request: AtomicBool,
    _permit: Option<OwnedSemaphorePermit>,
}

impl ClientConnection {
    /// Completes once no request has been open for `client_timeout`.
    async fn idle(self: &Arc<Self>, client_timeout: Duration) {
        sleep(client_timeout).await;
        while self.had_request.swap(false, Relaxed) || Arc::strong_count(self) > 1 {
            sleep(client_timeout).await;
        }
    }
}

impl Acceptor {
    pub async fn accept(self, socket: TcpListener) {
        while let Some(accepted) = self.closing.run_until_cancelled(socket.accept()).await {
            match accepted {
                Ok((stream, peer)) => {
                    // The permit is taken after accepting, so that an idle listener does not hold
                    // one that a busy listener needs.
                    let permit = self
                        .closing
                        .run_until_cancelled(self.state.connection_permits.clone().acquire_owned())
                        .await;
                    self.spawn_connection(stream, peer, permit.and_then(Result::ok));
                }
                Err(error) => {
                    // The process has probably run out of file descriptors, so wait for some to
                    // close.
                    tracing::warn!(target: "backstitch_gateway::front::connection", %error, "the gateway cannot accept a connection");
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
        // Serve the connections in the kernel's backlog, which closing the socket would reset.
        let Ok(socket) = socket.into_std() else {
            return;
        };
        let queued: Vec<_> = std::iter::from_fn(|| socket.accept().ok())
            .take(1024)
            .collect();
        drop(socket);
        for (stream, peer) in queued {
            if let Ok(stream) = stream
                .set_nonblocking(true)
                .and_then(|()| TcpStream::from_std(stream))
            {
                self.spawn_connection(stream, peer, None);
            }
        }
    }

    fn spawn_connection(
        &self,
        stream: TcpStream,
        peer: SocketAddr,
        permit: Option<OwnedSemaphorePermit>,
    ) {
        let (acceptor, client_timeout) = (self.clone(), self.state.client_timeout);
        let (stream, tls) = (
            WriteTimeoutStream::new(stream, client_timeout),
            self.routing.borrow().tls.clone(),
        );
        let client = Arc::new(ClientConnection {
            address: peer.ip().to_canonical(),
            scheme: if tls.is_some() { "https" } else { "http" },
            had_request: AtomicBool::new(false),
            _permit: permit,
        });
        self.state.tasks.spawn(async move {
            let Some(tls) = tls else {
                return acceptor.serve(stream, client).await;
            };
            if let Ok(Ok(stream)) = timeout(client_timeout, tls.accept(stream)).await {
                Box::pin(acceptor.serve(stream, client)).await;
            }
        });
    }

    async fn serve(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        client: Arc<ClientConnection>,
    ) {
        let client_timeout = self.state.client_timeout;
        let service = service_fn(|request: Request<Incoming>| {
            client.had_request.store(true, Relaxed);
            let (acceptor, client, version) = (self.clone(), client.clone(), request.version());
            async move {
                let routing = acceptor.routing.borrow().clone();
                let mut response = acceptor.state.dispatch(&routing, client, request).await;
                if acceptor.closing.is_cancelled()
                    && version < Version::HTTP_2
                    && response.status() != StatusCode::SWITCHING_PROTOCOLS
                {
                    response
                        .headers_mut()
                        .insert(header::CONNECTION, HeaderValue::from_static("close"));
                }
                Ok::<_, Infallible>(response)
            }
        });
        let mut builder = auto::Builder::new(TokioExecutor::new());
        builder
            .http1()
            .timer(TokioTimer::new())
            .header_read_timeout(client_timeout)
            .max_buf_size(MAX_HEAD as usize);
        builder
            .http2()
            .timer(TokioTimer::new())
            .max_header_list_size(MAX_HEAD)
            .max_concurrent_streams(MAX_STREAMS);
        let mut connection =
            pin!(builder.serve_connection_with_upgrades(TokioIo::new(stream), service));
        tokio::select! {
            _ = connection.as_mut() => return,
            () = client.idle(client_timeout) => {}
            () = async { self.closing.cancelled().await; sleep(CLOSE_GRACE).await } => {}
        }
        connection.as_mut().graceful_shutdown();
        tokio::select! {
            _ = connection => {}
            () = client.idle(client_timeout) => {}
        }
    }
}
