//! Engines behind an HTTP API, and `backstitch serve` as one of them.

use std::path::Path;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use axum::routing::post;
use axum::{Json, Router};
use reqwest::{Client, RequestBuilder, StatusCode};
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::command::{Running, backstitch, output};
use crate::figures::{Figures, PAIRED_ROUNDS};
use crate::library::Library;
use crate::limits::{Floor, SERVED};
use crate::workloads::{
    self, CHAIN, SHORT, Subject, chain_rate, latency, many_rate, payload, workflow,
};
use crate::{kit, scratch};

/// Makes the request that runs the chain of a length, whose answer has the result at a JSON pointer.
#[derive(Clone)]
pub struct Api(
    Arc<dyn Fn(usize) -> RequestBuilder + Send + Sync>,
    &'static str,
);

impl Api {
    pub fn new(
        result: &'static str,
        request: impl Fn(usize) -> RequestBuilder + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(request), result)
    }
}

impl Subject for Api {
    async fn run(&self, length: usize) -> Result<Value> {
        let answer: Value = self.0(length)
            .send()
            .await?
            .error_for_status()?
            .json()
            .await?;
        Ok(answer.pointer(self.1).unwrap_or(&answer).clone())
    }
}

pub fn client() -> Result<Client> {
    #[expect(deprecated, reason = "nothing here uses TLS")]
    let provider = rustls::crypto::ring::default_provider();
    _ = provider.install_default();
    Ok(Client::builder().no_proxy().tls_certs_only([]).build()?)
}

/// Repeats a request until the server takes it.
pub async fn when_up(request: impl Fn() -> RequestBuilder) -> Result<()> {
    for _ in 0..600 {
        if request()
            .send()
            .await
            .is_ok_and(|answer| answer.status().is_success())
        {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    bail!("the server did not start: {:?}", request().send().await)
}

/// Measures `backstitch serve` and a peer turn by turn.
pub async fn compare(
    figures: &mut Figures,
    peer: &str,
    theirs: &Api,
    process: &Running,
) -> Result<()> {
    let folder = scratch()?;
    let (ours, server) = start(folder.path()).await?;
    let names = |figure| ["server on SQLite", peer].map(|name| format!("{name}, {figure}"));
    let [a, b] = names("many");
    figures
        .compare(
            [&a, &b],
            "steps/s",
            async || many_rate(&ours).await,
            async || many_rate(theirs).await,
        )
        .await?;
    // Before the chain, which is no part of `many`.
    let [a, b] = names("peak memory");
    figures.add_pair(
        [&a, &b],
        "MiB",
        [server.peak_mebibytes()?, process.peak_mebibytes()?],
    );
    for _ in 0..PAIRED_ROUNDS {
        let (ours, theirs) = (latency(&ours).await?, latency(theirs).await?);
        for (at, [a, b]) in ["latency p50", "latency p99"].map(names).iter().enumerate() {
            figures.add_pair([a, b], "ms", [ours[at], theirs[at]]);
        }
    }
    let floor = serve_floor().await?;
    figures
        .repeat(SERVED, "steps/s", async || many_rate(&floor).await)
        .await?;
    let [a, b] = names("chain");
    figures
        .repeat(&a, "steps/s", async || chain_rate(&ours).await)
        .await?;
    let library = Library::open(folder.path().join("library"), None).await?;
    figures
        .compare(
            ["SQLite, chain", &b],
            "steps/s",
            async || chain_rate(&library).await,
            async || chain_rate(theirs).await,
        )
        .await
}

/// What no server can beat: a route that makes a floor call for each step and stores nothing. It is
/// in this process, with the client.
async fn serve_floor() -> Result<Api> {
    let (client, floor) = (client()?, Arc::new(Floor::new()?));
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let run = async move |Json(length)| {
        let called = floor.call(length, 1).map(|()| Json(payload()));
        called.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
    };
    tokio::spawn(axum::serve(listener, Router::new().route("/", post(run))).into_future());
    Ok(Api::new("", move |length| {
        client.post(format!("http://{address}")).json(&length)
    }))
}

async fn start(folder: &Path) -> Result<(Api, Running)> {
    let (client, address) = (
        client()?,
        format!("127.0.0.1:{}", test_postgres::free_port()),
    );
    let token = output(&mut backstitch(folder, "", "tenant add bench"))?;
    let server = Running::start(
        backstitch(folder, "", &format!("serve --listen {address}")).stderr(Stdio::null()),
    )?;
    when_up(|| client.get(format!("http://{address}/readyz"))).await?;
    std::fs::copy(kit(), folder.join("kit.wasm"))?;
    for length in [SHORT, CHAIN] {
        std::fs::write(
            folder.join(format!("chain{length}.json")),
            workflow("kit.wasm".as_ref(), None, workloads::chain(length)),
        )?;
        let deploy = format!("deploy chain{length}.json --server http://{address} --quiet");
        output(backstitch(folder, "", &deploy).env("BACKSTITCH_TOKEN", &token))?;
    }
    let request = move |length| {
        client
            .post(format!(
                "http://{address}/v1/workflows/chain{length}/runs?wait=60s"
            ))
            .bearer_auth(&token)
            .json(&json!({}))
    };
    Ok((Api::new("/result", request), server))
}
