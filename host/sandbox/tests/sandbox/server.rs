//! An HTTP server on loopback that echoes each request.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

pub struct Server {
    pub address: SocketAddr,
    connections: Arc<AtomicUsize>,
}

impl Server {
    /// Speaks HTTP/1.1, or HTTP/2 over `tls`.
    pub async fn start(tls: Option<TlsAcceptor>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server = Self {
            address: listener.local_addr().unwrap(),
            connections: Arc::default(),
        };
        let connections = server.connections.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                connections.fetch_add(1, SeqCst);
                let Some(tls) = &tls else {
                    tokio::spawn(
                        http1::Builder::new()
                            .serve_connection(TokioIo::new(stream), service_fn(answer)),
                    );
                    continue;
                };
                if let Ok(stream) = tls.accept(stream).await {
                    let server = http2::Builder::new(TokioExecutor::new());
                    tokio::spawn(server.serve_connection(TokioIo::new(stream), service_fn(answer)));
                }
            }
        });
        server
    }

    pub fn origin(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn connections(&self) -> usize {
        self.connections.load(SeqCst)
    }
}

async fn answer(request: Request<Incoming>) -> hyper::Result<Response<Full<Bytes>>> {
    let (head, body) = request.into_parts();
    let size = body.collect().await?.to_bytes().len();
    let query = head.uri.query().unwrap_or_default();
    let body = match head.uri.path() {
        "/header" => head
            .headers
            .get_all(query)
            .iter()
            .map(|value| value.to_str().unwrap())
            .collect(),
        "/bytes" => "x".repeat(query.parse().unwrap()),
        "/stall" => std::future::pending().await,
        "/redirect" => {
            return Ok(Response::builder()
                .status(302)
                .header("location", query)
                .body(Full::default())
                .unwrap());
        }
        _ => format!("{} {:?} {size}", head.method, head.version),
    };
    Ok(Response::new(body.into()))
}
