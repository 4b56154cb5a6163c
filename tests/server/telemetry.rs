//! Metrics, logs and traces.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::process::Command;
use std::sync::mpsc;

use serde_json::json;

use crate::support::Project;
use crate::support::node::*;

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const CLIENT_SPAN: &str = "00f067aa0ba902b7";

#[test]
fn promtool_accepts_the_metrics_and_the_log_is_json() {
    let project = Project::new();
    let token = project.add_tenant("acme --max-active-runs 1");
    let node = project.serve("");
    let acme = node.client(&token);
    acme.deploy("ask", ASK);
    acme.finish("ask", "a", json!({}));
    acme.post("/v1/workflows/ask/runs", json!({})).is(429);
    send(acme.request("MADE-UP", "/made/up")).is(404);

    let metrics = node.metrics();
    assert!(!metrics.to_lowercase().contains("made"));
    assert_eq!(
        node.metric("runs_total{tenant=\"acme\",status=\"halted\"}"),
        1
    );
    assert_eq!(node.metric("step_events_total{event=\"run_start\"}"), 1);
    project.write("metrics", metrics);
    let mut promtool = Command::new("promtool");
    project
        .spawn(
            promtool
                .args(["check", "metrics"])
                .stdin(std::fs::File::open(project.path("metrics")).unwrap()),
        )
        .wait()
        .exits(0);

    let refused = node
        .logged("request")
        .into_iter()
        .find(|line| line["status"] == 429)
        .unwrap();
    assert_eq!(
        (text(&refused["tenant"]), text(&refused["route"])),
        ("acme", "/v1/workflows/{name}/runs")
    );
}

/// Answers every request with an empty 200. Gives its origin, and each request's head and body.
fn listener() -> (String, mpsc::Receiver<(String, Vec<u8>)>) {
    let (listener, (sender, requests)) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
    let origin = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for stream in listener.incoming() {
            let (mut stream, mut head) = (BufReader::new(stream.unwrap()), String::new());
            while stream.read_line(&mut head).unwrap() > 2 {}
            let mut body = vec![
                0;
                header(&head, "content-length")
                    .map_or(0, |length| length.parse().unwrap())
            ];
            stream.read_exact(&mut body).unwrap();
            _ = sender.send((head, body));
            _ = stream
                .get_mut()
                .write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\nconnection: close\r\n\r\n");
        }
    });
    (origin, requests)
}

fn header<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    head.lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
}

/// The `traceparent` that a plugin sends, after a wait, in a run that a traced request started.
fn traceparent_sent(flags: &str) -> String {
    let (project, (origin, requests)) = (Project::new(), listener());
    let token = project.add_tenant(&format!("acme --allow-http {origin}"));
    let node = project.serve(flags);
    let acme = node.client(&token);
    acme.deploy("w", &format!("steps: {{ask: {{interrupt: {{}}}}, fetch: {{uses: http/get, with: {{url: '{origin}'}}, wait_for: ask}}}}"));
    let start = acme
        .request("POST", "/v1/workflows/w/runs?wait=200s")
        .json(&json!({"id": "a"}));
    send(start.header("traceparent", format!("00-{TRACE}-{CLIENT_SPAN}-01"))).is(200);
    assert_eq!(
        acme.post("/v1/runs/a/resume?wait=200s", json!({"payload": null}))
            .ok()["status"],
        "succeeded"
    );
    node.stop();
    header(&requests.try_recv().unwrap().0, "traceparent")
        .unwrap()
        .into()
}

#[test]
fn a_traceparent_is_passed_on_when_no_spans_are_recorded() {
    assert_eq!(traceparent_sent(""), format!("00-{TRACE}-{CLIENT_SPAN}-01"));
}

#[test]
fn one_trace_leads_from_the_request_through_the_run_into_the_plugins_request() {
    let (collector, exports) = listener();
    let sent = traceparent_sent(&format!("--otlp-endpoint {collector}"));
    let exported = exports
        .try_iter()
        .inspect(|(head, _)| assert!(head.starts_with("POST /v1/traces ")));
    let exported: String = exported.map(|(_, body)| hex::encode(body)).collect();

    // In protobuf a span begins with fields 1, 2, 4 and 5: its trace, its id, its parent and its name.
    let parent_of = |span: &str, name: &str| {
        let (_, rest) = exported
            .split_once(&format!("0a10{TRACE}1208{span}2208"))
            .unwrap_or_else(|| panic!("{name} was not exported"));
        assert!(rest[20..].starts_with(&hex::encode(name)), "{name}");
        rest[..16].to_owned()
    };
    let call = sent
        .strip_prefix(&format!("00-{TRACE}-"))
        .unwrap()
        .strip_suffix("-01")
        .unwrap();
    let request = parent_of(&parent_of(call, "call"), "run");
    assert_eq!(
        parent_of(&request, "POST /v1/workflows/{name}/runs"),
        CLIENT_SPAN
    );
}

#[test]
fn a_trace_leads_through_the_gateway_and_holds_its_events() {
    let (project, (collector, exports), (origin, requests)) =
        (Project::new(), listener(), listener());
    project.write("gateway.toml", format!("[services.app]\ntargets = ['{origin}']\n[[routes]]\nlisten = '127.0.0.1:0'\nservice = 'app'"));
    let node = project.serve(&format!(
        "--config gateway.toml --otlp-endpoint {collector}"
    ));
    let request = super::gateway::GatewayClient::of(&node).post("/", &json!({}));
    send(request.header("traceparent", format!("00-{TRACE}-{CLIENT_SPAN}-01"))).is(200);
    node.stop();

    let (head, _) = requests.try_recv().unwrap();
    let span = header(&head, "traceparent")
        .unwrap()
        .split('-')
        .nth(2)
        .unwrap();
    let exported: String = exports
        .try_iter()
        .map(|(_, body)| hex::encode(body))
        .collect();
    assert!(exported.contains(&format!("0a10{TRACE}1208{span}2208{CLIENT_SPAN}")));
    for event in [
        "start",
        "routed",
        "status_received",
        "response_started",
        "stop",
    ] {
        assert!(
            exported.contains(&hex::encode(format!("gateway.request.{event}"))),
            "{event}"
        );
    }
}
