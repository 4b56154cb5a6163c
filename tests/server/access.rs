//! Who may do what, and what tenants cannot learn of each other.

use backstitch_bundle::{Bundle, Contents, SecretKey};
use serde_json::{Value, json};

use crate::support::Project;
use crate::support::node::*;

const OPEN_ROUTES: [&str; 5] = [
    "/healthz",
    "/readyz",
    "/openapi.json",
    "/",
    "/assets/{name}",
];

#[test]
fn every_route_refuses_all_but_the_right_token() {
    let project = Project::new();
    let (owner, other) = (project.add_tenant("acme"), project.add_tenant("rival"));
    let [revoked, read_only] = ["token add acme", "token add acme --read-only"]
        .map(|words| project.run(words).exits(0).stdout.trim().to_owned());
    let node = project.serve("");
    let acme = node.client(&owner);
    acme.deploy("private", ASK);
    acme.finish("private", "private-run", json!({"key": "private-key"}));
    node.client(&revoked).get("/v1/runs").is(200);
    project.run(&format!("token revoke {revoked}")).exits(0);
    let state = || {
        [
            acme.get("/v1/runs/private-run/details").ok(),
            acme.get("/v1/runs").ok(),
            acme.get("/v1/workflows").ok(),
        ]
    };
    let before = state();

    let document = node.client("").get("/openapi.json").ok();
    let routes = document["paths"].as_object().unwrap().iter();
    let routes = routes.flat_map(|(route, methods)| {
        methods
            .as_object()
            .unwrap()
            .keys()
            .map(move |method| (method.to_uppercase(), route.as_str()))
    });
    let routes: Vec<_> = routes.collect();
    assert!(routes.len() >= 25);
    for (method, route) in routes {
        println!("{method} {route}");
        let path = route
            .replace("assets/{name}", "assets/index.html")
            .replace("{name}", "private")
            .replace("{id}", "private-run")
            .replace("{correlation_id}", "private-key");
        let query = [("/events", "?follow=false"), ("/step", "?path=ask")]
            .into_iter()
            .find(|(end, _)| path.ends_with(end));
        let with = |token| {
            send(
                node.client(token)
                    .request(&method, &format!("{path}{}", query.unwrap_or_default().1)),
            )
        };
        if OPEN_ROUTES.contains(&route) {
            assert!(!with("").is(200).text.contains("private-"));
            continue;
        }
        for token in ["", "bst_made_up", &revoked] {
            assert_eq!(with(token).is(401).headers["www-authenticate"], "Bearer");
        }
        if matches!(route, "/metrics" | "/v1/targets") {
            for token in [&owner, &read_only, &other] {
                with(token).is(403);
            }
            with(METRICS_TOKEN).is(200);
            continue;
        }
        with(METRICS_TOKEN).is(401);
        with(&read_only).is(if method == "GET" { 200 } else { 403 });
        match (method.as_str(), route.contains('{')) {
            // It would be the rival's own workflow, if this were a bundle.
            ("PUT", _) => _ = with(&other).is(422),
            (_, true) => _ = with(&other).is(404),
            (_, false) => assert!(
                !["private", "acme"]
                    .iter()
                    .any(|word| with(&other).is(200).text.contains(word))
            ),
        }
    }
    assert_eq!(state(), before);
}

#[test]
fn tenants_have_their_own_workflows_ids_locks_and_correlation_ids() {
    let project = Project::new();
    let tokens = [project.add_tenant("acme"), project.add_tenant("rival")];
    let node = project.serve("");
    for (number, token) in tokens.iter().enumerate() {
        let client = node.client(token);
        client.deploy(
            "same",
            &format!("{ASK}    lock: same\n    return: ${{{{ [{number}, steps.ask] }}}}"),
        );
        assert_eq!(client.finish("same", "same", json!({}))["status"], "halted");
    }
    for (number, token) in tokens.iter().enumerate() {
        let run = node
            .client(token)
            .post("/v1/interrupts/key?wait=200s", json!(number + 10))
            .ok();
        assert_eq!(run["result"], json!([number, number + 10]));
    }
}

const SIGN: &str = "
    steps:
      sign:
        uses: kit/effect
        with: {dir: /ledger, value: '${{ secrets.PAY_TOKEN | length }}'}
";

#[test]
fn a_secret_reaches_its_tenants_calls_and_nothing_else() {
    let project = Project::new();
    project.write("pay", "hunter2-hunter2\n");
    let (token, other) = (
        project.add_tenant("acme LEDGER --secret PAY_TOKEN=@pay"),
        project.add_tenant("rival LEDGER"),
    );
    std::fs::remove_file(project.path("pay")).unwrap();
    let node = project.serve("");
    let (acme, rival) = (node.client(&token), node.client(&other));
    for client in [acme, rival] {
        client.deploy("sign", SIGN);
    }
    assert_eq!(acme.finish("sign", "a", json!({}))["result"], 15);
    rival
        .post("/v1/workflows/sign/runs", json!({}))
        .is(422)
        .says("--secret PAY_TOKEN");

    let mut seen = ["/v1/tenant", "/v1/runs/a/details", "/v1/runs/a/events"]
        .map(|path| acme.get(path).is(200).text)
        .concat();
    seen += &(project.run("tenant list --json").exits(0).stdout + &node.process.stderr());
    for file in ["store.db", "store.db-wal"] {
        seen += &String::from_utf8_lossy(&std::fs::read(project.path(file)).unwrap());
    }
    assert!(seen.contains("PAY_TOKEN") && !seen.contains("hunter2") && !seen.contains(&token));

    // What was encrypted for one tenant is of no use to another, and of none without the key.
    project.run_sql("UPDATE tenants SET settings = (SELECT settings FROM tenants WHERE name = 'acme') WHERE name = 'rival'");
    rival
        .post("/v1/workflows/sign/runs", json!({}))
        .is(422)
        .says("cannot decrypt");
    project.write("wrong", "0".repeat(64));
    let stranger = project.serve("--key-file wrong");
    stranger
        .client(&token)
        .post("/v1/workflows/sign/runs", json!({}))
        .is(422)
        .says("cannot decrypt");
    assert!(
        stranger
            .process
            .stderr()
            .contains("give --key-file the one that was used")
    );
}

#[test]
fn grants_change_without_a_restart() {
    let project = Project::new();
    let token = project.add_tenant("acme --allow-http https://api.example.com");
    let node = project.serve("");
    let acme = node.client(&token);
    acme.deploy(
        "write",
        "steps: {write: {uses: kit/effect, with: {dir: /ledger}}}",
    );
    assert_eq!(
        acme.finish("write", "before", json!({}))["status"],
        "failed"
    );
    project.run("tenant set acme LEDGER --max-calls 4").exits(0);
    assert_eq!(
        acme.finish("write", "granted", json!({}))["status"],
        "succeeded"
    );
    project.run("tenant set acme --revoke ledger").exits(0);
    assert_eq!(
        acme.finish("write", "revoked", json!({}))["status"],
        "failed"
    );
    project
        .run("tenant set acme --revoke ledger")
        .exits(2)
        .says("the grants are [https://api.example.com]");
    assert_eq!(
        project.run("tenant list --json").json()[0]["quotas"]["calls"],
        4
    );
}

#[test]
fn a_removed_tenant_is_gone_and_a_new_one_of_its_name_starts_empty() {
    let project = Project::new();
    let token = project.add_tenant("acme");
    project
        .run("tenant add acme")
        .exits(2)
        .says("there is a tenant acme already");
    project
        .run("tenant add a/b")
        .exits(2)
        .says("cannot name a tenant");
    project
        .run("token add nobody")
        .exits(2)
        .says("there is no tenant `nobody`");
    project
        .run("serve --store memory --listen 127.0.0.1:0")
        .exits(2)
        .says("a store that lasts");
    let node = project.serve("");
    node.client(&token).deploy("ask", ASK);
    node.client(&token).finish("ask", "a", json!({}));
    node.client(&token).deploy(
        "hang",
        "steps: {hang: {uses: kit/sleep, with: {ms: 3600000}, timeout: 2h}}",
    );
    node.client(&token).start("hang", "b", json!({}));
    node.await_metric("calls_in_flight", 1);
    assert_eq!(
        project.run("token list acme --json").json()[0]["read_only"],
        false
    );

    project
        .run("tenant remove acme")
        .exits(2)
        .says("pass --force");
    project.run("tenant remove acme --force").exits(0);
    node.await_metric("calls_in_flight", 0);
    let namesake = project.add_tenant("acme");
    node.client(&token).get("/v1/runs").is(401);
    node.client(&namesake).get("/v1/runs/a").is(404);
    assert_eq!(
        node.client(&namesake).get("/v1/workflows").ok()["workflows"],
        json!([])
    );
}

/// A bundle of just this text, whatever it refers to, and the plugin `p`.
pub fn bundle_of(workflow: &str, plugin: Option<&[u8]>) -> Vec<u8> {
    let bundle = backstitch_bundle::pack(Contents {
        name: "w".into(),
        version: "1.0.0".into(),
        description: None,
        workflow: Some("w.yaml".into()),
        files: [("w.yaml".into(), workflow.to_owned().into())].into(),
        plugins: plugin
            .map(|bytes| ("w.yaml#p".into(), bytes.to_vec().into()))
            .into_iter()
            .collect(),
        grants: Default::default(),
    });
    bundle.unwrap().as_bytes().to_vec()
}

#[test]
fn a_deployed_workflow_reaches_only_what_its_bundle_holds() {
    let project = Project::with("steps: {echo: {uses: kit/echo}}");
    let token = project.add_tenant("acme");
    let node = project.serve("");
    let deploy = |workflow: &str| {
        send(
            node.client(&token)
                .request("PUT", "/v1/workflows/w")
                .body(bundle_of(workflow, None)),
        )
    };
    deploy(HELLO).is(200);
    let (plugin, file): (Value, Value) = (
        json!(project.path("kit.wasm")),
        json!(project.path("main.yaml")),
    );
    for source in [
        json!("kit.wasm"),
        plugin,
        json!(format!("oci://{}/kit:1", node.address())),
    ] {
        deploy(&format!(
            "{{plugins: {{kit: {source}}}, steps: {{echo: {{uses: kit/echo}}}}}}"
        ))
        .is(422);
    }
    deploy(&format!("steps: {{child: {{compose: {file}}}}}")).is(422);
    assert!(
        !node.metrics().contains("status=\"404\""),
        "it asked itself for the plugin"
    );
}

#[test]
fn an_operator_can_require_signed_bundles() {
    let project = Project::with(HELLO);
    let token = project.add_tenant("acme");
    let [trusted, stranger] = ["trusted", "stranger"].map(|name| {
        SecretKey::create(
            &project.path(name),
            &project.path(&format!("{name}.pub")),
            None,
        )
        .unwrap();
        SecretKey::open(&project.path(name), || {
            Ok::<_, backstitch::Error>(String::new())
        })
        .unwrap()
    });
    let node = project.serve("--trust trusted.pub");
    let acme = node.client(&token);
    acme.run("deploy main.yaml").exits(2).says("sign");
    project.write("w.stitch", bundle_of(HELLO, None));
    for (key, code) in [(stranger, 2), (trusted, 0)] {
        let signed = Bundle::from_bytes(bundle_of(HELLO, None))
            .unwrap()
            .sign(&key)
            .unwrap();
        project.write("w.stitch.minisig", signed.signature().unwrap());
        acme.run("deploy w.stitch").exits(code);
    }
    assert_eq!(acme.run("run w").exits(0).json(), "hello");
    for source in ["w", "w.stitch"] {
        acme.run(&format!("run {source} --trust stranger.pub"))
            .exits(2)
            .says("trust");
    }
}
