//! Runs whose node is paused, cut off, drained or full.

use rustix::process::Signal;
use serde_json::json;
use test_postgres::Proxy;

use super::Cluster;
use crate::support::eventually;

/// `slow` waits `inputs.ms` before its effect.
const THREE_EFFECTS: &str = "
    inputs: {ms: integer}
    steps:
      first: {uses: kit/effect, with: {dir: /ledger}}
      slow: {uses: kit/effect, with: {dir: /ledger, before_ms: '${{ inputs.ms }}'}, wait_for: first}
      last: {uses: kit/effect, with: {dir: /ledger}, wait_for: slow}
";

#[test]
fn a_node_that_wakes_after_its_lease_expired_stops_its_runs() {
    let cluster = Cluster::new("--max-calls 1");
    let (sleeper, project) = (cluster.node("&lease=3s"), &cluster.project);
    let acme = sleeper.client(&cluster.token);
    // One call is under way when the node is paused, and the other waits for its slot.
    let effect = "{uses: kit/effect, with: {dir: /ledger, before_ms: 3000}}";
    acme.deploy("w", &format!("steps: {{a: {effect}, b: {effect}}}"));
    acme.start("w", "a", json!({}));
    sleeper.await_metric("calls_in_flight", 1);
    sleeper.process.signal(Signal::STOP);

    let successor = cluster.node("");
    let undone = successor
        .client(&cluster.token)
        .post("/v1/runs/a/undo?wait=200s", json!({}));
    assert_eq!(undone.ok()["status"], "undone");
    let (calls, journal) = (project.calls(), cluster.count("journal"));

    sleeper.process.signal(Signal::CONT);
    sleeper.await_metric("runs_in_memory", 0);
    assert_eq!(
        (project.calls(), cluster.count("journal")),
        (calls, journal)
    );
    assert!(project.effects().is_empty());
    acme.deploy("w", "return: 1");
    assert_eq!(acme.finish("w", "b", json!({}))["status"], "succeeded");
}

#[test]
fn a_node_that_loses_its_store_while_it_recovers_a_run_tries_again() {
    let cluster = Cluster::new("");
    let first = cluster.node("&lease=2s");
    first.client(&cluster.token).deploy("w", THREE_EFFECTS);
    first
        .client(&cluster.token)
        .start("w", "a", json!({"ms": 1500}));
    cluster.project.await_call("run first");
    first.process.kill();

    // The claim succeeds, and the journal cannot be read.
    cluster.database.sql("ALTER TABLE journal RENAME TO hidden");
    let proxy = Proxy::to(cluster.database.server.port);
    let second = cluster
        .project
        .serve(&format!("--store {}", cluster.database.url_at(proxy.port)));
    eventually("the recovery fails", || {
        second.logged("set a run aside").pop()
    });
    proxy.cut();
    eventually("the sweep fails", || {
        second.logged("a sweep failed, and will be repeated").pop()
    });
    cluster.database.sql("ALTER TABLE hidden RENAME TO journal");
    proxy.mend();

    cluster.project.await_call("run last");
    assert_eq!(
        second.client(&cluster.token).wait("a")["status"],
        "succeeded"
    );
    assert_eq!(cluster.project.effects().len(), 3);
}

#[test]
fn a_draining_nodes_runs_move_without_waiting_for_its_lease() {
    let cluster = Cluster::new("");
    let (leaving, staying) = (cluster.node("&lease=1h"), cluster.node(""));
    leaving.client(&cluster.token).deploy("w", THREE_EFFECTS);
    leaving
        .client(&cluster.token)
        .start("w", "a", json!({"ms": 2000}));
    cluster.project.await_call("run first");
    leaving.stop();
    assert_eq!(
        staying.client(&cluster.token).wait("a")["status"],
        "succeeded"
    );
    assert_eq!(
        cluster.project.calls(),
        ["run first", "run slow", "run last"]
    );
    assert_eq!(cluster.count("runs WHERE epoch = 2"), 1);
}

#[test]
fn a_full_node_leaves_due_runs_to_one_with_free_instances() {
    let cluster = Cluster::new("");
    let (full, _free) = (cluster.node(" --instances 1"), cluster.node(""));
    let acme = full.client(&cluster.token);
    acme.deploy("w", THREE_EFFECTS);
    acme.deploy(
        "nap",
        "steps: {nap: {sleep: 3s}, then: {uses: kit/effect, with: {dir: /ledger}, wait_for: nap}}",
    );
    acme.start("w", "hog", json!({"ms": 280_000}));
    cluster.project.await_call("run first");
    full.await_metric("calls_in_flight", 1);
    let ids = ["a", "b", "c", "d", "e", "f"];
    for id in ids {
        acme.start("nap", id, json!({}));
        // So that their timers fall in different sweeps.
        std::thread::sleep(std::time::Duration::from_millis(70));
    }
    for id in ids {
        assert_eq!(acme.wait(id)["status"], "succeeded");
    }
}
