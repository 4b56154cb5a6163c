//! Restate looks for a new release when it starts, so it gets a network that has only loopback.

use std::process::{Command, Stdio};

use anyhow::Result;
use serde_json::json;

use crate::command::{Running, output};
use crate::figures::Figures;
use crate::server::{Api, client, compare, when_up};
use crate::workloads::payload;

/// The argument with which this program runs itself in that network.
pub const ISOLATED: &str = "--isolated-restate";

/// Its default is 24. On two cores one is twice as fast under `many`, and about as fast otherwise.
const PARTITIONS: &str = "1";

pub fn measure(figures: &mut Figures) -> Result<()> {
    let mut isolated = Command::new("unshare");
    isolated.args([
        "--map-root-user",
        "--net",
        "sh",
        "-c",
        r#"PATH="$PATH:/usr/sbin" ip link set lo up && exec "$@""#,
        "sh",
    ]);
    figures.merge(&output(
        isolated.arg(std::env::current_exe()?).arg(ISOLATED),
    )?)
}

pub async fn measure_isolated(mut figures: Figures) -> Result<()> {
    let (folder, client) = (crate::scratch()?, client()?);
    let architecture = if cfg!(target_arch = "aarch64") {
        "arm64"
    } else {
        "x64"
    };
    let mut server = Command::new(super::installed(&format!(
        "js/node_modules/@restatedev/restate-server-linux-{architecture}/bin/restate-server"
    )));
    let partitions = std::env::var("RESTATE_DEFAULT_NUM_PARTITIONS").unwrap_or(PARTITIONS.into());
    server.args([
        "--no-logo",
        "--log-filter=error",
        "--listen-mode=tcp",
        "--bind-ip=127.0.0.1",
        "--default-num-partitions",
        &partitions,
    ]);
    let server = Running::start(
        server
            .env("RESTATE_DISABLE_TELEMETRY", "true")
            .current_dir(folder.path()),
    )?;
    let mut service = Command::new("node");
    service
        .arg(super::program("restate_chains.cjs"))
        .env("NODE_PATH", super::installed("js/node_modules"));
    let _service = Running::start(
        service
            .env("RESTATE_LOGGING", "ERROR")
            .stderr(Stdio::null()),
    )?;

    when_up(|| {
        client
            .post("http://127.0.0.1:9070/deployments")
            .json(&json!({"uri": "http://127.0.0.1:9080"}))
    })
    .await?;
    let request = move |length| {
        client
            .post("http://127.0.0.1:8080/chains/run")
            .json(&json!({"length": length, "args": payload()}))
    };
    when_up(|| request(1)).await?;
    compare(&mut figures, "Restate", &Api::new("", request), &server).await?;
    println!("{}", serde_json::to_string(&figures)?);
    Ok(())
}
