//! What must hold whichever node is asked.

use std::io::Read;

use serde_json::json;

use super::Cluster;
use crate::support::eventually;
use crate::support::node::*;

#[test]
fn any_node_answers_for_a_run_that_another_drives() {
    let cluster = Cluster::new("");
    // The second has seen nothing of the plugin but what the database holds.
    let (one, two) = (cluster.node(""), cluster.node(" --cache-dir elsewhere"));
    let (driver, other) = (one.client(&cluster.token), two.client(&cluster.token));
    // `busy` keeps the run on its node.
    driver.deploy(
        "w",
        "
        steps:
          busy: {uses: kit/effect, with: {dir: /ledger, after_ms: 200000}}
          ask: {interrupt: {correlation_id: order}}
          then: {uses: kit/effect, with: {dir: /ledger}, wait_for: ask}
        ",
    );
    driver.start("w", "a", json!({}));
    cluster.project.await_call("run busy");
    let mut events = other.request("GET", "/v1/runs/a/events").send().unwrap();
    std::thread::scope(|scope| {
        let waited = scope.spawn(|| other.wait("a"));
        eventually("the run listens", || {
            (other.post("/v1/interrupts/order", json!("yes")).status == 200).then_some(())
        });
        cluster.project.await_call("run then");
        other
            .post("/v1/runs/a/cancel", json!({"reason": "enough"}))
            .ok();
        assert_eq!(waited.join().unwrap()["status"], "cancelled");
    });
    let mut streamed = String::new();
    events.read_to_string(&mut streamed).unwrap();
    assert!(
        streamed.contains(r#""step":"then""#) && streamed.contains("interrupted"),
        "{streamed}"
    );
    assert_eq!(
        cluster.count("runs WHERE epoch = 1"),
        1,
        "it never changed hands"
    );

    driver.deploy(
        "quick",
        "steps: {only: {uses: kit/effect, with: {dir: /ledger}}}",
    );
    driver.finish("quick", "b", json!({}));
    assert_eq!(
        other.post("/v1/runs/b/undo?wait=200s", json!({})).ok()["status"],
        "undone"
    );
}

#[test]
fn quotas_ids_locks_and_correlation_ids_hold_across_nodes() {
    let cluster = Cluster::new("--max-active-runs 4");
    let nodes = [cluster.node(""), cluster.node("")];
    let [one, two] = [0, 1].map(|index| nodes[index].client(&cluster.token));
    one.deploy("ask", ASK);
    two.deploy("locked", &format!("{ASK}    lock: one"));
    // How many of twelve requests, sent to both nodes at once, are accepted.
    let race = |id: fn(usize) -> String| {
        std::thread::scope(|scope| {
            let start = |number: usize| {
                let body = json!({"id": id(number), "inputs": {"key": id(number)}});
                scope.spawn(move || [one, two][number % 2].post("/v1/workflows/ask/runs", body))
            };
            let answers = Vec::from_iter((0..12).map(start))
                .into_iter()
                .map(|sent| sent.join().unwrap());
            let (accepted, refused): (Vec<_>, Vec<_>) =
                answers.partition(|answer| answer.status == 200);
            refused.into_iter().for_each(|answer| drop(answer.is(429)));
            accepted.len()
        })
    };

    assert_eq!((race(|_| "same".into()), cluster.count("runs")), (12, 1));
    let other_inputs = json!({"id": "same", "inputs": {"key": "other"}});
    two.post("/v1/workflows/ask/runs", other_inputs).is(409);
    assert_eq!(one.wait("same")["status"], "halted");
    assert_eq!(
        two.finish("ask", "rival", json!({"key": "same"}))["status"],
        "failed"
    );

    assert_eq!(
        one.finish("locked", "first", json!({"key": "first"}))["status"],
        "halted"
    );
    assert_eq!(
        two.start("locked", "second", json!({"key": "second"}))["status"],
        "queued"
    );
    one.post("/v1/interrupts/first", json!(1)).ok();
    assert_eq!(one.wait("second")["status"], "halted");

    assert_eq!(race(|number| number.to_string()), 2);
}
