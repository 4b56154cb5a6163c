//! Connections: how many, how slow, and whether they are encrypted.

use std::pin::pin;
use std::time::Duration;

use axum::Router;
use backstitch_gateway::{Tls, WriteTimeoutStream};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::Server;

/// The request line and the headers together.
const MAX_HEAD: usize = 64 << 10;

/// How long answers that are under way get once the node has drained.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// Serves connections until the node stops.
pub async fn accept(server: Server, listener: TcpListener, tls: Option<Tls>, router: Router) {
    let (node, mut connections) = (&server.node, JoinSet::new());
    loop {
        node.activity
            .metrics
            .connections
            .set(connections.len() as i64);
        tokio::select! {
            () = node.stopping.cancelled() => break,
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < node.options.max_connections => match accepted {
                Ok((stream, _)) => _ = connections.spawn(handshake_and_serve(server.clone(), stream, tls.clone(), router.clone())),
                Err(error) => {
                    // Most likely there are no file descriptors, which only time can cure.
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(100)).await;
                }
            },
        }
    }
    drop(listener);
    _ = timeout(CLOSE_TIMEOUT, connections.join_all()).await;
}

async fn handshake_and_serve(server: Server, stream: TcpStream, tls: Option<Tls>, router: Router) {
    let stall_timeout = server.node.options.client_timeout;
    let stream = WriteTimeoutStream::new(stream, stall_timeout);
    match tls {
        None => serve_connection(&server, stream, router).await,
        Some(tls) => {
            if let Ok(Ok(stream)) = timeout(stall_timeout, tls.accept(stream)).await {
                Box::pin(serve_connection(&server, stream, router)).await;
            }
        }
    }
}

async fn serve_connection(
    server: &Server,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    router: Router,
) {
    let mut builder = http1::Builder::new();
    // This also ends a connection that is kept alive and not used.
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(server.node.options.client_timeout)
        .max_buf_size(MAX_HEAD);
    let mut connection =
        pin!(builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)));
    if server
        .node
        .stopping
        .run_until_cancelled(connection.as_mut())
        .await
        .is_none()
    {
        connection.as_mut().graceful_shutdown();
        _ = connection.await;
    }
}
