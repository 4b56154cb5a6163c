//! An upstream server that echoes each request, and can be made to fail, stall and stop.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use backstitch_gateway::Body;
use backstitch_tls::cryptography;
use futures::{SinkExt, StreamExt};
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use rustls::pki_types::PrivateKeyDer;
use serde_json::{Map, Value, json};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpSocket;
use tokio::sync::Semaphore;
use tokio::task::{JoinHandle, JoinSet};
use tokio_rustls::TlsAcceptor;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::Role;

use crate::support::{eventually, text};

pub struct Upstream {
    /// Also its name in answers.
    pub url: String,
    pub state: Arc<UpstreamState>,
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
    task: Mutex<Option<JoinHandle<()>>>,
    /// Keeps the port from other tests while the server is dead.
    _port: TcpSocket,
}

pub struct UpstreamState {
    url: String,
    /// Whether `/up` fails.
    pub is_sick: AtomicBool,
    /// `/hold` waits for a permit.
    pub gate: Semaphore,
    pub held: AtomicUsize,
    /// Requests other than `/up` and `/hold`.
    pub served: AtomicUsize,
}

fn socket(address: SocketAddr) -> TcpSocket {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(address).unwrap();
    socket
}

impl Upstream {
    pub fn start() -> Self {
        Self::with(None)
    }

    /// Also gives its certificate.
    pub fn with_tls() -> (Self, String) {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        let key = PrivateKeyDer::Pkcs8(made.signing_key.serialize_der().into());
        let builder = rustls::ServerConfig::builder_with_provider(cryptography().into());
        let builder = builder
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth();
        let mut config = builder
            .with_single_cert(vec![made.cert.der().clone()], key)
            .unwrap();
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        (Self::with(Some(Arc::new(config).into())), made.cert.pem())
    }

    fn with(tls: Option<TlsAcceptor>) -> Self {
        let port = socket(([127, 0, 0, 1], 0).into());
        let address = port.local_addr().unwrap();
        let url = format!(
            "{}://{address}",
            if tls.is_some() { "https" } else { "http" }
        );
        let state = UpstreamState {
            url: url.clone(),
            is_sick: false.into(),
            gate: Semaphore::new(0),
            held: 0.into(),
            served: 0.into(),
        };
        let upstream = Self {
            url,
            state: state.into(),
            address,
            tls,
            task: Mutex::default(),
            _port: port,
        };
        upstream.revive();
        upstream
    }

    pub fn revive(&self) {
        let (listener, state, tls) = (
            socket(self.address).listen(1024).unwrap(),
            self.state.clone(),
            self.tls.clone(),
        );
        *self.task.lock().unwrap() = Some(tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                let (state, tls) = (state.clone(), tls.clone());
                stream.set_nodelay(true).unwrap();
                connections.spawn(async move {
                    let Some(tls) = tls else {
                        return serve(stream, state).await;
                    };
                    if let Ok(stream) = tls.accept(stream).await {
                        serve(stream, state).await;
                    }
                });
            }
        }));
    }

    /// Closes its port and its connections.
    pub async fn kill(&self) {
        let task = self.task.lock().unwrap().take().unwrap();
        task.abort();
        _ = task.await;
        // The tasks of its connections are aborted with it, and end in their own time.
        eventually("its connections close", || {
            Arc::strong_count(&self.state) == 1
        })
        .await;
    }

    pub async fn await_held(&self, requests: usize) {
        eventually("requests are held", || {
            self.state.held.load(SeqCst) == requests
        })
        .await;
    }
}

async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    state: Arc<UpstreamState>,
) {
    let service = service_fn(|request| answer(state.clone(), request));
    _ = auto::Builder::new(TokioExecutor::new())
        .serve_connection_with_upgrades(TokioIo::new(stream), service)
        .await;
}

async fn answer(
    state: Arc<UpstreamState>,
    mut request: Request<Incoming>,
) -> Result<Response<Body>, Infallible> {
    let response = Response::builder();
    let response = match request.uri().path() {
        "/up" => response
            .status(if state.is_sick.load(SeqCst) { 503 } else { 200 })
            .body(Body::default()),
        "/hold" => {
            state.held.fetch_add(1, SeqCst);
            state.gate.acquire().await.unwrap().forget();
            let status = if state.is_sick.load(SeqCst) { 503 } else { 200 };
            response
                .status(status)
                .body(text(json!({"name": state.url}).to_string()))
        }
        "/echo" => response.body(Body::new(request.into_body().map_err(Into::into))),
        "/moved" => response
            .status(302)
            .header("location", format!("{}/there?a=1", state.url))
            .body(Body::default()),
        "/socket" => {
            let accept = derive_accept_key(request.headers()["sec-websocket-key"].as_bytes());
            let upgrade = hyper::upgrade::on(&mut request);
            tokio::spawn(async move {
                let mut socket = WebSocketStream::from_raw_socket(
                    TokioIo::new(upgrade.await.unwrap()),
                    Role::Server,
                    None,
                )
                .await;
                while let Some(Ok(message)) = socket.next().await {
                    if message.is_text() || message.is_binary() {
                        socket.send(message).await.unwrap();
                    }
                }
            });
            response
                .status(101)
                .header("connection", "upgrade")
                .header("upgrade", "websocket")
                .header("sec-websocket-accept", accept)
                .body(Body::default())
        }
        _ => {
            state.served.fetch_add(1, SeqCst);
            let (head, body) = request.into_parts();
            let body = body
                .collect()
                .await
                .map(|body| body.to_bytes())
                .unwrap_or_default();
            let headers = head
                .headers
                .iter()
                .map(|(name, value)| (name.to_string(), value.to_str().unwrap().into()));
            let told = json!({
                "name": state.url,
                "version": format!("{:?}", head.version),
                "path": head.uri.path_and_query().unwrap().as_str(),
                "headers": headers.collect::<Map<_, Value>>(),
                "body": String::from_utf8_lossy(&body),
            });
            response
                .header("keep-alive", "timeout=5")
                .body(text(told.to_string()))
        }
    };
    Ok(response.unwrap())
}
