//! The events of requests and checks, in the log and in the metrics.

use std::io::{Read, Seek};
use std::sync::Arc;

use backstitch_net::services::TargetState::{Healthy, Unhealthy};
use futures::{SinkExt, StreamExt};
use prometheus_client::registry::Registry;
use serde_json::{Value, json};
use tokio_tungstenite::connect_async;
use tokio_tungstenite::tungstenite::Message;

use crate::support::{ROUTE, Rig, TOKEN, app, eventually};
use crate::upstream::Upstream;

#[tokio::test]
async fn every_event_has_its_span_its_duration_and_its_bytes() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let subscriber = tracing_subscriber::fmt()
        .json()
        .flatten_event(true)
        .with_max_level(tracing::Level::TRACE);
    let _logging = tracing::subscriber::set_default(
        subscriber
            .with_writer(Arc::new(file.reopen().unwrap()))
            .finish(),
    );
    // While there is only one subscriber, `tracing` lets another test's thread decide that an event is unwanted.
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    let log = || {
        let (mut file, mut text) = (file.as_file(), String::new());
        file.rewind()
            .and_then(|()| file.read_to_string(&mut text))
            .unwrap();
        text
    };
    let events = |kind: &str| -> Vec<(String, Value)> {
        let lines = log()
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect::<Vec<Value>>();
        let named = |line: Value| {
            Some((
                line["message"]
                    .as_str()?
                    .strip_prefix(&format!("gateway.{kind}."))?
                    .to_owned(),
                line,
            ))
        };
        lines.into_iter().filter_map(named).collect()
    };
    let names = |events: &[(String, Value)]| {
        events
            .iter()
            .map(|(name, _)| &**name)
            .collect::<Vec<_>>()
            .join(" ")
    };
    let stops = async |count| {
        eventually("requests stop", || {
            names(&events("request")).matches("stop").count() == count
        })
        .await
    };

    let (target, dead) = (Upstream::start(), Upstream::start());
    dead.kill().await;
    let keys = "headers = { X-Key = '${{ secrets.TOKEN }}' }\nhealth = { path = '/up', interval = '1h', timeout = '1m' }";
    let rig = Rig::new(&app([&target, &dead], &format!("{keys}\n{ROUTE}")));
    let mut registry = Registry::default();
    rig.gateway.register_metrics(&mut registry);
    rig.await_states(&[Healthy, Unhealthy]).await;
    for (url, story) in [
        (&target.url, "start connect request pass"),
        (&dead.url, "start fail"),
    ] {
        let mut checks = events("check");
        checks.retain(|(_, line)| line["url"] == *url);
        assert_eq!(names(&checks), story);
    }

    rig.send(rig.request("POST", "/echo?private"), "hello")
        .await;
    stops(1).await;
    let (mut socket, _) = connect_async(format!("ws://{}/socket", rig.address()))
        .await
        .unwrap();
    for size in [0, 300, 70_000] {
        socket.send(Message::binary(vec![1; size])).await.unwrap();
        socket.next().await.unwrap().unwrap();
    }
    socket.close(None).await.unwrap();
    while socket.next().await.is_some() {}
    drop(socket);
    stops(2).await;
    target.kill().await;
    assert_eq!(rig.get("/").await.status, 502);
    stops(3).await;

    let requests = events("request");
    let stories: Vec<_> = requests
        .split_inclusive(|(name, _)| name == "stop")
        .collect();
    assert_eq!(
        names(stories[0]),
        "start routed request_chunk status_received response_started response_chunk stop"
    );
    let frames = "client_frame target_frame ".repeat(4);
    assert_eq!(
        names(stories[1]),
        format!("start routed status_received response_started upgraded {frames}stop")
    );
    assert_eq!(
        names(stories[2]),
        "start routed exception response_started response_chunk stop"
    );
    let sizes = stories[1]
        .iter()
        .filter(|(name, _)| name == "client_frame")
        .map(|(_, line)| line["bytes"].clone());
    assert_eq!(sizes.collect::<Value>(), json!([0, 300, 70_000, 0]));
    let stop = &stories[0].last().unwrap().1;
    assert_eq!(
        json!([
            stop["request_bytes"],
            stop["response_bytes"],
            stop["status"],
            stop["url"]
        ]),
        json!([5, 5, 200, target.url])
    );
    for kind in ["request", "check"] {
        for (_, line) in events(kind) {
            assert!(
                line["ms"].is_number() && line["span"]["name"] == format!("gateway.{kind}"),
                "{line}"
            );
        }
    }

    let mut metrics = String::new();
    prometheus_client::encoding::prometheus_text::encode(&mut metrics, &registry).unwrap();
    for line in [
        r#"request_event_seconds_count{event="stop",route="/",service="app"} 3"#.into(),
        r#"bytes_total{event="target_frame",route="/",service="app"} 70300"#.into(),
        r#"responses_total{route="/",service="app",status="502"} 1"#.into(),
        format!(
            r#"check_event_seconds_count{{event="fail",service="app",target="{}"}} 1"#,
            dead.url
        ),
        format!(
            r#"target_state{{service="app",target="{}",state="unhealthy"}} 1"#,
            dead.url
        ),
    ] {
        assert!(
            metrics.contains(&format!("gateway_{line}\n")),
            "{line} is not in:\n{metrics}"
        );
    }
    assert!(
        ![TOKEN, "private"]
            .iter()
            .any(|word| log().contains(word) || metrics.contains(word))
    );
}
