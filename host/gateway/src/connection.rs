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

use crate::{Commons, Routing, WriteTimeoutStream};

/// The request line and the headers together.
const MAX_HEAD: u32 = 64 << 10;
const MAX_STREAMS: u32 = 100;

/// How long a connection to a removed listener stays open for a request that is on its way.
const LAST_CALL: Duration = Duration::from_secs(1);

/// What a listener's connections know of it.
#[derive(Clone)]
pub struct Door {
    pub commons: Arc<Commons>,
    pub routing: watch::Receiver<Arc<Routing>>,
    pub closing: CancellationToken,
}

/// One connection. Each request holds it until it stops.
pub struct Client {
    pub address: IpAddr,
    pub scheme: &'static str,
    has_asked: AtomicBool,
    _place: Option<OwnedSemaphorePermit>,
}

impl Client {
    /// Ends once no request has been open or begun for `patience`.
    async fn idle(self: &Arc<Self>, patience: Duration) {
        sleep(patience).await;
        while self.has_asked.swap(false, Relaxed) || Arc::strong_count(self) > 1 {
            sleep(patience).await;
        }
    }
}

impl Door {
    pub async fn accept(self, socket: TcpListener) {
        while let Some(accepted) = self.closing.run_until_cancelled(socket.accept()).await {
            match accepted {
                Ok((stream, peer)) => {
                    // Taken after accepting, so that a quiet listener keeps no place from a busy one.
                    let place = self
                        .closing
                        .run_until_cancelled(self.commons.places.clone().acquire_owned())
                        .await;
                    self.admit(stream, peer, place.and_then(Result::ok));
                }
                Err(error) => {
                    // Most likely there are no file descriptors, which only time can cure.
                    tracing::warn!(target: "backstitch_gateway::front::connection", %error, "the gateway cannot accept a connection");
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
        // The system has accepted these already, and closing the socket would reset them.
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
                self.admit(stream, peer, None);
            }
        }
    }

    fn admit(&self, stream: TcpStream, peer: SocketAddr, place: Option<OwnedSemaphorePermit>) {
        let (door, patience) = (self.clone(), self.commons.client_timeout);
        let (stream, tls) = (
            WriteTimeoutStream::new(stream, patience),
            self.routing.borrow().tls.clone(),
        );
        let client = Arc::new(Client {
            address: peer.ip().to_canonical(),
            scheme: if tls.is_some() { "https" } else { "http" },
            has_asked: AtomicBool::new(false),
            _place: place,
        });
        self.commons.tasks.spawn(async move {
            let Some(tls) = tls else {
                return door.converse(stream, client).await;
            };
            if let Ok(Ok(stream)) = timeout(patience, tls.accept(stream)).await {
                Box::pin(door.converse(stream, client)).await;
            }
        });
    }

    async fn converse(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        client: Arc<Client>,
    ) {
        let patience = self.commons.client_timeout;
        let service = service_fn(|request: Request<Incoming>| {
            client.has_asked.store(true, Relaxed);
            let (door, client, version) = (self.clone(), client.clone(), request.version());
            async move {
                let routing = door.routing.borrow().clone();
                let mut response = door.commons.dispatch(&routing, client, request).await;
                if door.closing.is_cancelled()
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
            .header_read_timeout(patience)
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
            () = client.idle(patience) => {}
            () = async { self.closing.cancelled().await; sleep(LAST_CALL).await } => {}
        }
        connection.as_mut().graceful_shutdown();
        tokio::select! {
            _ = connection => {}
            () = client.idle(patience) => {}
        }
    }
}
