//! Quotas, and fairness between tenants.

use serde_json::{Value, json};

use crate::support::node::*;
use crate::support::{Project, eventually};

const START: &str = "/v1/workflows/w/runs";

/// Makes `inputs.items` calls at once, of a step that never returns.
fn endless(step: &str) -> String {
    format!(
        "
        concurrency: 1000
        inputs: {{items: array}}
        steps:
          all:
            map:
              source: ${{{{ inputs.items }}}}
              concurrency: 1000
              steps: {{one: {step}}}
        "
    )
}

const SLEEP: &str = "{uses: kit/sleep, with: {ms: 3600000}, timeout: 2h}";

fn items(count: usize) -> Value {
    json!({"items": vec![0; count]})
}

#[test]
fn active_runs_are_counted_across_nodes() {
    let project = Project::new();
    let token = project.add_tenant("acme --max-active-runs 2");
    let nodes = [project.serve(""), project.serve("")];
    let [here, there] = nodes.each_ref().map(|node| node.client(&token));
    here.deploy("w", ASK);
    here.finish("w", "a", json!({"key": "a"}));
    there.finish("w", "b", json!({"key": "b"}));
    here.post(START, json!({})).is(429).says("2 active runs");
    there.start("w", "a", json!({"key": "a"}));
    assert_eq!(
        there.post("/v1/interrupts/a?wait=200s", json!(1)).ok()["status"],
        "succeeded"
    );
    here.post(START, json!({})).is(200);
    assert_eq!(nodes[0].metric("runs_set_aside"), 0);
}

#[test]
fn a_request_rate_never_blocks_a_cancel() {
    let project = Project::new();
    let (token, other) = (project.add_tenant("acme"), project.add_tenant("rival"));
    let node = project.serve("");
    let acme = node.client(&token);
    acme.deploy("w", ASK);
    acme.finish("w", "a", json!({}));
    project.run("tenant set acme --max-request-rate 1").exits(0);
    eventually("it is refused", || {
        Some(acme.get("/v1/runs")).filter(|answer| answer.status != 200)
    })
    .is(429);
    acme.post("/v1/runs/a/cancel", json!({})).is(200);
    node.client(&other).get("/v1/runs").is(200);
    assert!(node.metric("quota_refusals_total{tenant=\"acme\"}") >= 1);
    project
        .run("tenant set acme --max-request-rate none")
        .exits(0);
    (0..10).for_each(|_| _ = acme.get("/v1/runs").is(200));
}

#[test]
fn calls_past_a_quota_of_calls_or_memory_wait_and_new_runs_are_refused() {
    let project = Project::new();
    project
        .run("tenant add tiny --max-total-memory 1MiB")
        .exits(2)
        .says("no room for one call");
    let tokens = [
        project.add_tenant("calls --max-calls 3"),
        project.add_tenant("memory --max-memory 32MiB --max-total-memory 100MiB"),
    ];
    let node = project.serve("");
    for (number, token) in (1..).zip(&tokens) {
        let client = node.client(token);
        client.deploy("w", &endless(SLEEP));
        client.start("w", "a", items(5));
        node.await_metric("calls_waiting", 2 * number);
        assert_eq!(node.metric("calls_in_flight"), 3 * number);
        client.post(START, json!({"inputs": items(1)})).is(429);
        assert_eq!(client.start("w", "a", items(5))["status"], "running");
    }
}

#[test]
fn wrappers_and_their_bodies_get_through_a_quota_of_one_or_two_calls() {
    let project = Project::new();
    let tokens = [
        project.add_tenant("one --max-calls 1"),
        project.add_tenant("two --max-calls 2"),
    ];
    let node = project.serve("");
    for token in &tokens {
        let client = node.client(token);
        client.deploy("w", &endless("{around: {uses: kit/wrap, steps: {nap: {uses: kit/sleep, with: {ms: 5}}}}, with: {times: 2}}"));
        assert_eq!(
            client.finish("w", "a", items(6))["result"],
            json!(vec![[5, 5]; 6])
        );
    }
    assert_eq!(node.metric("calls_in_flight"), 0);
}

#[test]
fn a_full_tenant_finishes_its_runs_and_has_room_again_when_they_expire() {
    let project = Project::new();
    let token = project.add_tenant("acme --max-stored-bytes 20KB");
    let node = project.serve("");
    let acme = node.client(&token);
    acme.deploy("w", ASK);
    for id in ["a", "b", "kept"] {
        acme.finish("w", id, json!({"key": id}));
    }
    for id in ["a", "b"] {
        let run = acme
            .post(
                &format!("/v1/interrupts/{id}?wait=200s"),
                json!("x".repeat(30_000)),
            )
            .ok();
        assert_eq!(run["status"], "succeeded");
        acme.post(START, json!({})).is(429).says("stored bytes");
    }
    project.run("tenant set acme --retention 0s").exits(0);
    eventually("there is room", || {
        (acme.post(START, json!({})).status == 200).then_some(())
    });
    acme.get("/v1/runs/a").is(404);
    acme.get("/v1/runs/kept").is(200);
}

#[test]
fn one_tenants_fan_out_cannot_take_every_instance() {
    let project = Project::new();
    let (greedy, modest) = (project.add_tenant("greedy"), project.add_tenant("modest"));
    let node = project.serve("--instances 16");
    node.client(&greedy).deploy("w", &endless(SLEEP));
    node.client(&greedy).start("w", "a", items(100));
    // The busy tenant gets far more than half of the instances, and the rest of its calls wait for
    // ever.
    node.await_metric("calls_waiting", 88);
    assert_eq!(node.metric("calls_in_flight"), 12);
    node.client(&modest)
        .deploy("w", &endless("{uses: kit/echo}"));
    assert_eq!(
        node.client(&modest).finish("w", "a", items(10))["status"],
        "succeeded"
    );
}

#[test]
fn time_is_shared_between_tenants_and_not_between_calls() {
    const BUSY: &str = "{template: '{% for a in range(1000) %}{% for b in range(1000) %}{% endfor %}{% endfor %}'}";
    let project = Project::new();
    let (greedy, modest) = (project.add_tenant("greedy"), project.add_tenant("modest"));
    let node = project.serve("");
    let (greedy, modest) = (node.client(&greedy), node.client(&modest));
    greedy.deploy("spin", &endless("{uses: rogue/spin}"));
    for client in [greedy, modest] {
        client.deploy("w", &format!("steps: {{work: {BUSY}}}"));
    }
    assert_eq!(greedy.finish("w", "warm", json!({}))["status"], "succeeded");
    let spinners = 16 * std::thread::available_parallelism().unwrap().get().min(40);
    greedy.start("spin", "spin", items(spinners));
    node.await_metric("calls_in_flight", spinners as u64);

    // Were time shared between calls, the same work would go at the same pace for both.
    greedy.start("w", "behind", json!({}));
    for id in ["a", "b"] {
        assert_eq!(modest.finish("w", id, json!({}))["status"], "succeeded");
    }
    assert_eq!(greedy.get("/v1/runs/behind").ok()["status"], "running");
}

#[test]
fn a_rollback_goes_before_its_tenants_backlog() {
    let project = Project::new();
    let token = project.add_tenant("acme LEDGER --max-calls 1");
    let node = project.serve("");
    let acme = node.client(&token);
    acme.deploy(
        "one",
        "steps: {one: {uses: kit/effect, with: {dir: /ledger}}}",
    );
    acme.finish("one", "one", json!({}));
    acme.deploy("w", &endless("{uses: kit/sleep, with: {ms: 100}}"));
    acme.start("w", "backlog", items(900));
    eventually("calls wait", || {
        (node.metric("calls_waiting") > 0).then_some(())
    });
    assert_eq!(
        acme.post("/v1/runs/one/undo?wait=200s", json!({})).ok()["status"],
        "undone"
    );
    assert!(node.metric("calls_waiting") > 0);
}
