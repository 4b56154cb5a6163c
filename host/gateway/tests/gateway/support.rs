//! A gateway under test, with helpers that call it as a plugin and as an outside client.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use backstitch_core::Diagnostics;
use backstitch_gateway::{
    Backend, Body, ClientLimits, ConfigFile, ConfigScope, Delivery, Front, Hook, ServiceRegistry,
};
use backstitch_net::ServiceRouter;
use backstitch_net::services::TargetState;
use backstitch_net::{AddressPolicy, ConnectOptions, Connections, SendError, Timeouts};
use http::{HeaderMap, Request, Response};
use http_body_util::BodyExt;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::upstream::Upstream;

pub const TOKEN: &str = "the-value-of-TOKEN";

/// Sends every request to the service `app`.
pub const ROUTE: &str = "[[routes]]\nlisten = '127.0.0.1:0'\nservice = 'app'\n";

/// Ends a test that hangs. It is no measure of speed.
const HANG_TIMEOUT: Duration = Duration::from_secs(120);

pub async fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(
            start.elapsed() < HANG_TIMEOUT,
            "gave up waiting until {what}"
        );
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

pub fn text(text: impl Into<String>) -> Body {
    Body::new(text.into().map_err(Into::into))
}

/// `[services.app]` with these targets, and then `rest`.
pub fn app<'a>(targets: impl IntoIterator<Item = &'a Upstream>, rest: &str) -> String {
    let urls: Vec<_> = targets.into_iter().map(|target| &target.url).collect();
    format!("[services.app]\ntargets = {urls:?}\n{rest}\n")
}

pub fn spread(names: impl IntoIterator<Item = String>) -> BTreeMap<String, usize> {
    let mut counts = BTreeMap::new();
    names
        .into_iter()
        .for_each(|name| *counts.entry(name).or_default() += 1);
    counts
}

/// Answers with what it was handed.
struct EchoBackend;

#[async_trait::async_trait]
impl Backend for EchoBackend {
    async fn deliver(&self, hook: Arc<Hook>, delivery: Delivery) -> Response<Body> {
        let request = Value::from(delivery.variables.get("request").unwrap());
        Response::new(text(
            json!({"name": hook.tenant, "request": request}).to_string(),
        ))
    }

    fn adopt(
        &self,
        _: &tracing::Span,
        _: &http::HeaderMap,
    ) -> Option<backstitch_gateway::TraceContext> {
        None
    }
}

pub struct Rig {
    pub gateway: ServiceRegistry,
    pub front: Front,
    pub connections: Connections,
    folder: TempDir,
}

impl Rig {
    pub fn new(config: &str) -> Arc<Self> {
        let rig = Self::bounded(1000, HANG_TIMEOUT);
        rig.load(config);
        rig
    }

    /// With no configuration yet.
    pub fn bounded(max_connections: usize, client_timeout: Duration) -> Arc<Self> {
        let gateway = ServiceRegistry::default();
        Arc::new(Self {
            front: Front::new(
                gateway.clone(),
                Arc::new(EchoBackend),
                ClientLimits {
                    max_connections,
                    client_timeout,
                },
            ),
            gateway,
            connections: Connections::new(Arc::default()),
            folder: tempfile::tempdir().unwrap(),
        })
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.folder.path().join(name), content).unwrap();
    }

    pub fn read(
        &self,
        config: impl AsRef<[u8]>,
        scope: ConfigScope<'_>,
    ) -> Result<ConfigFile, Diagnostics> {
        self.write("gateway.toml", config);
        ConfigFile::read(&self.folder.path().join("gateway.toml"), scope, &|name| {
            (name == "TOKEN").then(|| TOKEN.into())
        })
    }

    pub fn load(&self, config: &str) {
        self.front
            .apply(self.read(config, ConfigScope::Everything).unwrap())
            .unwrap();
    }

    pub fn states(&self) -> Vec<TargetState> {
        self.gateway
            .status()
            .iter()
            .flat_map(|it| &it.targets)
            .map(|it| it.state)
            .collect()
    }

    pub async fn await_states(&self, states: &[TargetState]) {
        eventually(&format!("the states are {states:?}"), || {
            self.states() == states
        })
        .await;
    }

    /// Calls the service `app`, as a plugin of the run would.
    pub async fn call(&self, run: &str, path: &str) -> Result<Answer, SendError> {
        let request = Request::post(format!("http://app{path}"))
            .body(text("from a plugin"))
            .unwrap();
        Ok(Answer::of(
            self.gateway
                .send("app", run, request, Timeouts::default(), &self.connections)
                .await?,
        )
        .await)
    }

    /// The target that answers each of these runs.
    pub async fn names(&self, runs: std::ops::Range<usize>) -> Vec<String> {
        let mut names = Vec::new();
        for run in runs {
            names.push(self.call(&format!("run-{run}"), "/").await.unwrap().name());
        }
        names
    }

    pub fn address(&self) -> SocketAddr {
        self.front.addresses()[0]
    }

    /// A request to the first listener.
    pub fn request(&self, method: &str, path: &str) -> http::request::Builder {
        Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.address()))
    }

    pub async fn send_on(
        &self,
        terms: ConnectOptions,
        request: Request<Body>,
    ) -> Result<Response<hyper::body::Incoming>, SendError> {
        let sender = self.connections.sender(ConnectOptions {
            addresses: AddressPolicy::open(),
            ..terms
        });
        sender.send(request, Timeouts::default(), || ()).await
    }

    pub async fn send(&self, request: http::request::Builder, body: &str) -> Answer {
        Answer::of(
            self.send_on(ConnectOptions::default(), request.body(text(body)).unwrap())
                .await
                .unwrap(),
        )
        .await
    }

    pub async fn get(&self, path: &str) -> Answer {
        self.send(self.request("GET", path), "").await
    }

    /// Sends bytes to the first listener, and gives all that comes back until it hangs up.
    pub async fn raw(&self, request: impl AsRef<[u8]>) -> String {
        let (mut stream, mut answer) = (
            TcpStream::connect(self.address()).await.unwrap(),
            Vec::new(),
        );
        stream.write_all(request.as_ref()).await.unwrap();
        _ = tokio::time::timeout(HANG_TIMEOUT, stream.read_to_end(&mut answer))
            .await
            .unwrap();
        String::from_utf8_lossy(&answer).into()
    }
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    /// Null unless it is JSON.
    pub body: Value,
}

impl Answer {
    pub async fn of(response: Response<impl hyper::body::Body<Error: std::fmt::Debug>>) -> Self {
        let (head, body) = response.into_parts();
        let body = serde_json::from_slice(&body.collect().await.unwrap().to_bytes());
        Self {
            status: head.status.as_u16(),
            headers: head.headers,
            body: body.unwrap_or_default(),
        }
    }

    /// The name of the upstream that answered.
    #[track_caller]
    pub fn name(&self) -> String {
        assert_eq!(self.status, 200, "{}", self.body);
        self.body["name"].as_str().unwrap().into()
    }
}
