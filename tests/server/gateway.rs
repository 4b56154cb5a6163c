//! `serve --config`: tenants' services, webhooks and reloads.

use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use reqwest::blocking::RequestBuilder;
use ring::hmac;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::services::{CALL, TOKEN, Upstream, assert_kept_nowhere};
use crate::support::node::*;
use crate::support::{Project, eventually};

const CONFIG: &str = "--config gateway.toml";

/// The gateway's listener, with a client that has no token.
pub struct GatewayClient(String, reqwest::blocking::Client);

impl GatewayClient {
    pub fn of(node: &Node<'_>) -> Self {
        let address = node.logged("the gateway is listening").remove(0);
        let client = reqwest::blocking::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .timeout(None);
        Self(
            format!("http://{}", text(&address["address"])),
            client.build().unwrap(),
        )
    }

    pub fn post(&self, path: &str, body: &Value) -> RequestBuilder {
        self.1.post(format!("{}{path}", self.0)).json(body)
    }
}

fn route(path: &str, keys: &str) -> String {
    format!("[[routes]]\nlisten = '127.0.0.1:0'\npath = '{path}'\n{keys}\n")
}

fn count_runs(client: Client<'_>) -> usize {
    client.get("/v1/runs").ok()["runs"]
        .as_array()
        .unwrap()
        .len()
}

#[test]
fn a_signed_webhook_starts_a_run_once_though_it_is_sent_twice() {
    let (project, key) = (
        Project::new(),
        hmac::Key::new(hmac::HMAC_SHA256, TOKEN.as_bytes()),
    );
    let token = project.add_tenant("acme");
    project.write("hook.key", TOKEN);
    let keys = "tenant = 'acme'\nworkflow = 'order'\nwait = '3m'\ndedupe = 'X-Delivery'
        inputs = { sku = '${{ request.body.sku }}', count = '${{ request.query.n | int * 2 }}' }
        signature = { header = 'X-Signature', secret = '${{ secrets.KEY }}' }
        [secrets]\nKEY = { file = 'hook.key' }";
    project.write("gateway.toml", route("/orders", keys));
    let signed = |gateway: &GatewayClient, path: &str, body: Value| {
        let signature = hex::encode(hmac::sign(&key, body.to_string().as_bytes()));
        gateway
            .post(path, &body)
            .header("x-signature", format!("sha256={signature}"))
    };
    let order = |gateway: &GatewayClient, path: &str, delivery: &str| {
        send(signed(gateway, path, json!({"sku": "A1"})).header("x-delivery", delivery))
    };

    let node = project.serve(CONFIG);
    let (acme, gateway) = (node.client(&token), GatewayClient::of(&node));
    assert!(
        order(&gateway, "/orders?n=2", "first")
            .is(503)
            .headers
            .contains_key("retry-after")
    );
    assert!(text(&node.logged("a route leads nowhere")[0]["error"]).contains("backstitch deploy"));
    acme.deploy(
        "order",
        "inputs: {sku: string, count: integer}\nsteps: {take: {collect: '${{ inputs }}'}}",
    );

    let tampered =
        signed(&gateway, "/orders?n=2", json!({"sku": "A1"})).header("x-delivery", "first");
    send(tampered.json(&json!({"sku": "B2"}))).is(401);
    send(signed(&gateway, "/orders?n=2", json!({"sku": "A1"})))
        .is(422)
        .says("x-delivery");
    send(signed(&gateway, "/orders?n=2", json!({"sku": 1})).header("x-delivery", "first"))
        .is(422)
        .says("sku");
    assert_eq!(count_runs(acme), 0);

    let mut answers = std::thread::scope(|scope| {
        [(); 4]
            .map(|()| scope.spawn(|| order(&gateway, "/orders?n=2", "first")))
            .map(|it| it.join().unwrap())
    })
    .into_iter()
    .collect::<Vec<_>>();
    drop(gateway);
    node.stop();
    let node = project.serve(CONFIG);
    let (acme, gateway) = (node.client(&token), GatewayClient::of(&node));
    answers.push(order(&gateway, "/orders?n=9", "first"));
    let id = answers[0].headers["backstitch-run"].clone();
    for answer in answers {
        assert_eq!(answer.headers["backstitch-run"], id);
        assert_eq!(answer.ok(), json!({"sku": "A1", "count": 4}));
    }
    assert_eq!(count_runs(acme), 1);
    assert_eq!(order(&gateway, "/orders?n=3", "second").ok()["count"], 6);
    assert_eq!(count_runs(acme), 2);
    assert_kept_nowhere(&project, &["hook.key"]);
}

#[test]
fn a_route_starts_its_tenants_run_and_another_answers_it() {
    let project = Project::new();
    let (token, other) = (
        project.add_tenant("acme --max-active-runs 1"),
        project.add_tenant("rival"),
    );
    let routes = [
        route("/ask", "tenant = 'acme'\nworkflow = 'ask'"),
        route("/fail", "tenant = 'acme'\nworkflow = 'fail'\nwait = '3m'"),
        route(
            "/answer",
            "tenant = 'acme'\ninterrupt = 'request.body.order'\npayload = '${{ request.body.paid }}'\nwait = '3m'",
        ),
    ];
    project.write("gateway.toml", routes.concat());
    let node = project.serve(CONFIG);
    let (acme, rival, gateway) = (
        node.client(&token),
        node.client(&other),
        GatewayClient::of(&node),
    );
    acme.deploy("fail", "steps: {no: {flunk: a private matter}}");
    let failed = send(gateway.post("/fail", &json!({}))).is(500);
    assert!(failed.json()["errors"] == json!(["flunk"]) && !failed.text.contains("private"));

    let answer = || send(gateway.post("/answer", &json!({"order": 17, "paid": u64::MAX})));
    rival.deploy("ask", ASK);
    rival.finish("ask", "theirs", json!({"key": "17"}));
    assert!(answer().is(404).headers.contains_key("retry-after"));
    acme.deploy("ask", ASK);
    let started = send(gateway.post("/ask", &json!({"key": "17"})))
        .is(202)
        .json();
    assert_eq!(acme.wait(text(&started["id"]))["status"], "halted");
    send(gateway.post("/ask", &json!({"key": "18"}))).is(429);
    send(gateway.post("/ask", &json!([])))
        .is(422)
        .says("must be a map");
    send(gateway.post("/answer", &json!({"order": null})))
        .is(422)
        .says("`interrupt`");

    assert_eq!(answer().ok(), json!(u64::MAX));
    answer().is(404);
    assert_eq!(rival.wait("theirs")["status"], "halted");
}

#[test]
fn a_tenant_calls_and_sees_only_its_own_services() {
    let (project, upstream) = (Project::new(), Upstream::start());
    let (token, other) = (
        project.add_tenant("acme --allow-service pay"),
        project.add_tenant("rival --allow-service gone"),
    );
    upstream.describe(&project, "");
    let node = project.serve(CONFIG);
    let (acme, rival) = (node.client(&token), node.client(&other));
    acme.deploy("call", CALL);
    assert_eq!(acme.finish("call", "a", json!({}))["result"]["status"], 200);
    rival.deploy("call", CALL);
    for (url, says) in [
        ("http://pay/", "--allow-service pay"),
        ("http://gone/", "the operator must add it"),
    ] {
        let run = rival.finish("call", &url[7..10], json!({"url": url}));
        assert!(text(&run["errors"][0]["message"]).contains(says), "{run}");
    }
    assert_eq!(upstream.requests().len(), 1);
    assert!(upstream.requests()[0].contains(TOKEN));

    let own =
        json!([{"name": "pay", "algorithm": "round_robin", "targets": [{"state": "healthy"}]}]);
    assert_eq!(acme.get("/v1/services").ok()["services"], own);
    assert_eq!(rival.get("/v1/services").ok()["services"], json!([]));
    assert_eq!(acme.run("targets --json").exits(0).json(), own);
    let table = node.client(METRICS_TOKEN).run("targets").exits(0).stdout;
    assert!(
        table.contains(&upstream.url) && table.contains("healthy"),
        "{table}"
    );
    acme.run(&format!("run call {CONFIG}"))
        .exits(2)
        .says("a server has its own --config");

    assert_eq!(
        node.metric(r#"gateway_responses_total{route="",service="pay",status="200"}"#),
        1
    );
    project.write("metrics", node.metrics());
    let metrics = std::fs::File::open(project.path("metrics")).unwrap();
    project
        .spawn(
            Command::new("promtool")
                .args(["check", "metrics"])
                .stdin(metrics),
        )
        .wait()
        .exits(0);

    project
        .run("tenant set acme --key-file key --revoke pay")
        .exits(0);
    assert_eq!(
        acme.finish("call", "b", json!({}))["errors"][0]["code"],
        "denied"
    );
    assert_kept_nowhere(&project, &["pay.token"]);
}

#[test]
fn sighup_reloads_under_load_and_a_bad_file_changes_nothing() {
    let (project, upstreams) = (Project::new(), [Upstream::start(), Upstream::start()]);
    let proxy = route("/", "service = 'pay'");
    project.write("gateway.toml", &proxy);
    project
        .run(&format!("serve --listen 127.0.0.1:0 {CONFIG}"))
        .exits(2)
        .says("there is no service `pay`");
    upstreams[0].describe(&project, &proxy);
    let node = project.serve(CONFIG);
    let (gateway, answered, is_over) = (
        GatewayClient::of(&node),
        AtomicUsize::new(0),
        AtomicBool::new(false),
    );
    let reload = |message: &str, count: usize| {
        node.process.signal(Signal::HUP);
        eventually(message, || node.logged(message).into_iter().nth(count))
    };
    std::thread::scope(|scope| {
        let client = || {
            while !is_over.load(SeqCst) {
                send(gateway.post("/", &json!({}))).is(200);
                answered.fetch_add(1, SeqCst);
            }
        };
        let operator = || {
            for count in 0..5 {
                let upstream = &upstreams[(count + 1) % 2];
                let before = upstream.requests().len();
                upstream.describe(&project, &proxy);
                reload("the configuration was reloaded", count);
                eventually("it has the traffic", || {
                    (upstream.requests().len() > before + 10).then_some(())
                });
            }
        };
        let _clients = [(); 4].map(|()| scope.spawn(client));
        let reloaded = scope.spawn(operator).join();
        is_over.store(true, SeqCst);
        reloaded.unwrap();
    });
    assert_eq!(
        upstreams
            .iter()
            .map(|it| it.requests().len())
            .sum::<usize>(),
        answered.into_inner()
    );

    upstreams[0].describe(&project, &format!("algorithm = 'stiky'\n{proxy}"));
    let refusal = reload("the configuration was refused, and nothing has changed", 0);
    assert_eq!(
        refusal["error"],
        "gateway.toml:6:13: there is no algorithm `stiky`; did you mean `sticky`?"
    );
    let before = upstreams[1].requests().len();
    send(gateway.post("/", &json!({}))).is(200);
    assert_eq!(upstreams[1].requests().len(), before + 1);
    assert_eq!(
        node.metric(r#"gateway_reloads_total{outcome="applied"}"#),
        5
    );
    drop(gateway);
    node.stop();
}
