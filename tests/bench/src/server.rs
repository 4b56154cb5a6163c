//! Engines behind an HTTP API, and `backstitch serve` as one of them.

use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use reqwest::{Client, RequestBuilder};
use serde_json::{Value, json};

use crate::command::{Running, backstitch, output};
use crate::figures::Figures;
use crate::workloads::{
    self, CHAIN, SHORT, Subject, measure_chain, measure_latency, measure_many, workflow,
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

    /// Memory is read before the chain, which is no part of `many`.
    pub async fn measure(&self, figures: &mut Figures, name: &str, server: &Running) -> Result<()> {
        measure_many(figures, name, self).await?;
        figures.add(
            &format!("{name}, peak memory"),
            "MiB",
            server.peak_mebibytes()?,
        );
        measure_latency(figures, name, self).await?;
        measure_chain(figures, name, self).await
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

pub async fn measure(figures: &mut Figures) -> Result<()> {
    let (scratch, client) = (scratch()?, client()?);
    let (folder, address) = (
        scratch.path(),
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
    Api::new("/result", request)
        .measure(figures, "server on SQLite", &server)
        .await
}
