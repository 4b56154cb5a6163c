//! What a server does by itself: recovery, timers, parking and draining.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use rustix::process::Signal;
use serde_json::json;

use crate::support::node::*;
use crate::support::{Project, eventually};

const NAP: &str = "{inputs: {time: string}, steps: {nap: {sleep: '${{ inputs.time }}'}, woke: {collect: woke, wait_for: nap}}}";

/// `first` has its effect, and then takes `inputs.ms`.
const TWO_EFFECTS: &str = "
    inputs: {ms: integer}
    steps:
      first: {uses: kit/effect, with: {dir: /ledger, after_ms: '${{ inputs.ms }}'}}
      second: {uses: kit/effect, with: {dir: /ledger}, wait_for: first, once: true}
";

#[test]
fn a_killed_servers_runs_are_recovered_automatically() {
    let project = Project::new();
    let token = project.add_tenant("acme LEDGER");
    let node = project.serve("");
    node.client(&token).deploy("w", TWO_EFFECTS);
    node.client(&token).start("w", "a", json!({"ms": 1500}));
    project.await_call("run first");
    node.process.kill();

    let node = project.serve("");
    project.await_call("run second");
    assert_eq!(node.client(&token).wait("a")["status"], "succeeded");
    assert_eq!(project.effects().len(), 2);
}

#[test]
fn waiting_runs_leave_memory_and_their_timers_fire() {
    let project = Project::new();
    let token = project.add_tenant("acme");
    let node = project.serve("");
    let acme = node.client(&token);
    acme.deploy("nap", NAP);
    acme.deploy(
        "ask",
        "steps: {ask: {interrupt: {timeout: 1s, default: nobody}}}",
    );
    acme.start("nap", "long", json!({"time": "1h"}));
    node.await_metric("runs_in_memory", 0);
    assert!(text(&acme.get("/v1/runs/long/details").ok()["stalled"]).starts_with("its next timer"));

    acme.start("nap", "short", json!({"time": "3s"}));
    acme.start("ask", "ask", json!({}));
    assert_eq!(acme.wait("short")["result"], "woke");
    assert_eq!(acme.await_status("ask", "succeeded")["result"], "nobody");
    assert_eq!(
        acme.post("/v1/runs/long/undo?wait=200s", json!({})).ok()["status"],
        "undone"
    );
}

#[test]
fn runs_that_wait_for_a_lock_leave_memory_and_take_it_in_turn() {
    let project = Project::new();
    let token = project.add_tenant("acme");
    let node = project.serve("");
    let acme = node.client(&token);
    acme.deploy("w", &format!("{ASK}    lock: one"));
    acme.finish("w", "0", json!({}));
    (1..6).for_each(|id| {
        assert_eq!(
            acme.start("w", &id.to_string(), json!({}))["status"],
            "queued"
        )
    });
    node.await_metric("runs_in_memory", 1);
    // Only the queue can wake them now.
    project.run_sql("UPDATE runs SET due = NULL WHERE owner IS NULL");
    acme.post("/v1/runs/2/cancel?wait=200s", json!({})).is(200);
    for id in ["0", "1", "3", "4", "5"] {
        acme.await_status(id, "halted");
        assert_eq!(
            acme.post("/v1/interrupts/key?wait=200s", json!(id)).ok()["id"],
            id
        );
    }
}

/// Leaves these runs asleep, and due, with no server.
fn with_due_runs(ids: &[&str]) -> (Project, String) {
    let project = Project::new();
    let token = project.add_tenant("acme");
    let node = project.serve("");
    node.client(&token).deploy("nap", NAP);
    // The server's sweep finds nothing while the column that it queries is held back.
    project.run_sql("CREATE TRIGGER hold AFTER UPDATE OF due ON runs WHEN new.due IS NOT NULL BEGIN UPDATE runs SET due = NULL WHERE key = new.key; END");
    ids.iter()
        .for_each(|id| _ = node.client(&token).start("nap", id, json!({"time": "3s"})));
    node.stop();
    project.run_sql("DROP TRIGGER hold; UPDATE runs SET due = 0");
    (project, token)
}

#[test]
fn a_bad_run_is_set_aside_and_the_rest_go_on() {
    let (project, token) = with_due_runs(&["bad", "orphan", "good"]);
    project.run_sql(
        "CREATE TABLE backup AS SELECT * FROM journal;
         UPDATE journal SET lines = 'rot' WHERE upto > 0 AND run = (SELECT key FROM runs WHERE id = 'bad');
         UPDATE runs SET tenant = 'gone' WHERE id = 'orphan'",
    );
    let node = project.serve("");
    let acme = node.client(&token);
    assert_eq!(acme.wait("good")["result"], "woke");
    node.await_metric("runs_set_aside", 2);
    acme.get("/v1/runs/bad/details").is(500).says("set aside");
    let waits = eventually("it is tried again", || {
        let lines = node
            .logged("set a run aside")
            .into_iter()
            .filter(|line| line["run"] == "bad");
        Some(
            lines
                .map(|line| line["retry_in_s"].clone())
                .collect::<Vec<_>>(),
        )
        .filter(|waits| waits.len() > 1)
    });
    assert_eq!(waits[..2], [1, 2]);

    project.run_sql("REPLACE INTO journal SELECT * FROM backup");
    assert_eq!(acme.wait("bad")["result"], "woke");
}

#[test]
fn a_store_error_during_recovery_strands_no_run() {
    let (project, token) = with_due_runs(&["a", "b"]);
    project.run_sql("ALTER TABLE runs RENAME COLUMN due TO hidden");
    let node = project.serve("");
    eventually("a sweep fails", || {
        (node.metric("sweep_failures_total") > 0).then_some(())
    });

    // Now a run can be claimed, but neither read nor given back, so the store takes it to be driven.
    project.run_sql("BEGIN; ALTER TABLE runs RENAME COLUMN hidden TO due; ALTER TABLE journal RENAME TO hidden; COMMIT");
    node.await_metric("runs_set_aside", 2);
    assert!(
        !node
            .client(&token)
            .get("/v1/runs/a/details")
            .is(503)
            .text
            .contains("store.db")
    );
    project.run_sql("ALTER TABLE hidden RENAME TO journal");
    for id in ["a", "b"] {
        assert_eq!(node.client(&token).wait(id)["result"], "woke");
    }
}

#[test]
fn sigterm_lets_calls_end_starts_no_more_and_hands_the_run_on() {
    let project = Project::new();
    let upstream = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", upstream.local_addr().unwrap());
    let token = project.add_tenant(&format!("acme LEDGER --allow-http {url}"));
    let node = project.serve("--drain-timeout 200s");
    let acme = node.client(&token);
    let workflow = "
        inputs: {url: string}
        steps:
          first: {uses: http/get, with: {url: '${{ inputs.url }}'}}
          second: {uses: kit/effect, with: {dir: /ledger}, wait_for: first, once: true}
    ";
    acme.deploy("w", workflow);
    acme.start("w", "a", json!({"url": url}));
    upstream.set_nonblocking(true).unwrap();
    let (mut call, _) = eventually("the first step calls", || upstream.accept().ok());
    drop(upstream);
    call.set_nonblocking(false).unwrap();
    BufReader::new(&call)
        .lines()
        .find(|line| line.as_ref().unwrap().is_empty());
    node.process.signal(Signal::TERM);
    eventually("it drains", || node.logged("draining").pop());
    eventually("it is not ready", || {
        Some(acme.get("/readyz")).filter(|answer| answer.status != 200)
    })
    .is(503);
    acme.post("/v1/workflows/w/runs", json!({})).is(503);
    call.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").unwrap();
    node.process.wait().exits(0);
    assert!(project.calls().is_empty());

    let node = project.serve("");
    assert_eq!(node.client(&token).wait("a")["status"], "succeeded");
    assert_eq!(project.calls(), ["run second"]);
    assert!(
        !node
            .client(&token)
            .get("/v1/runs/a/events")
            .text
            .contains("interrupted")
    );
}

#[test]
fn a_call_that_outlasts_the_drain_is_repeated_by_the_next_node() {
    let project = Project::new();
    let token = project.add_tenant("acme LEDGER");
    let node = project.serve("--drain-timeout 50ms");
    node.client(&token).deploy("w", TWO_EFFECTS);
    node.client(&token)
        .start("w", "a", json!({"ms": 3_600_000}));
    project.await_call("run first");
    let _next = project.serve("");
    node.stop();
    eventually("it is repeated", || {
        (project.calls() == ["run first"; 2]).then_some(())
    });
    assert_eq!(project.effects().len(), 1);
}

#[test]
fn a_server_fires_the_timers_of_runs_that_the_command_left() {
    let project = Project::with("steps: {ask: {interrupt: {timeout: 2s, default: nobody}}}");
    project.run("run main.yaml --id local");
    let token = project.add_tenant("acme");
    let node = project.serve("");
    project.await_status("local", "succeeded");
    node.client(&token).get("/v1/runs/local").is(404);
}
