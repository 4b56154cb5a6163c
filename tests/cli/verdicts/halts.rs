//! A halt stays until someone resumes the run.

use serde_json::json;

use crate::support::{Project, eventually};

const HALTS: &str = "
    inputs: {timeout: {default: 1h}}
    steps:
      stop: {uses: kit/script, with: {run: [halt]}}
      ask: {interrupt: {correlation_id: order-17, timeout: '${{ inputs.timeout }}', default: null}}
      after_stop: {uses: kit/effect, with: {dir: /ledger}, wait_for: stop}
      after_ask: {uses: kit/effect, with: {dir: /ledger}, wait_for: ask}
";

/// `stop` halts the run while `slow` is in flight.
const BESIDE_A_CALL: &str = "
    steps:
      slow: {uses: kit/effect, with: {dir: /ledger, gate: answer}}
      ask: {interrupt: {}}
      stop: {uses: kit/script, with: {run: [halt]}, wait_for: ask}
      after: {uses: kit/effect, with: {dir: /ledger}, wait_for: stop}
";

#[test]
fn a_payload_by_correlation_id_is_kept_and_lifts_no_halt() {
    for project in Project::on_each_store(HALTS) {
        project.run("run main.yaml LEDGER --id one").exits(3);
        let run = project.run("resume --correlation order-17 --payload 1 --json");
        assert_eq!(run.exits(3).json()["waiting"], json!([]));
        assert_eq!(project.calls(), [""; 0]);
        project.run("resume one").exits(0);
        assert_eq!(project.effects().len(), 2);
    }
}

#[test]
fn resuming_the_run_with_a_payload_lifts_the_halt() {
    let project = Project::with(HALTS);
    project.run("run main.yaml LEDGER --id one").exits(3);
    project.run("resume one --payload 1").exits(0);
    assert_eq!(project.effects().len(), 2);
}

#[test]
fn on_a_server_neither_a_timer_nor_a_payload_lifts_a_halt() {
    for project in Project::on_each_store(HALTS) {
        let token = project.add_tenant("acme LEDGER");
        let node = project.serve("");
        let acme = node.client(&token);
        acme.deploy("w", HALTS);
        acme.finish("w", "answered", json!({}));
        let run = acme.post("/v1/interrupts/order-17?wait=200s", json!(1));
        assert_eq!(run.ok()["status"], "halted");
        acme.finish("w", "late", json!({"timeout": "1s"}));
        // Two sweeps later, whatever the timer could start has been started.
        acme.deploy("nap", "steps: {nap: {sleep: 3s}}");
        acme.finish("nap", "nap", json!({}));
        assert_eq!(acme.wait("late")["status"], "halted");
        assert_eq!(project.calls(), [""; 0]);
        for id in ["answered", "late"] {
            let run = acme.post(&format!("/v1/runs/{id}/resume?wait=200s"), json!({}));
            assert_eq!(run.ok()["status"], "succeeded");
        }
    }
}

#[test]
fn a_halt_outlasts_a_crash_and_is_lifted_while_a_call_is_still_in_flight() {
    for (project, crashes) in (Project::on_each_store("").into_iter().map(|it| (it, true)))
        .chain([(Project::new(), false)])
    {
        let token = project.add_tenant("acme LEDGER");
        let mut node = project.serve("");
        let acme = node.client(&token);
        acme.deploy("w", BESIDE_A_CALL);
        acme.start("w", "one", json!({}));
        project.await_call("run slow");
        acme.post("/v1/runs/one/resume", json!({"payload": 1})).ok();
        eventually("it halts", || {
            let details = acme.get("/v1/runs/one/details").text;
            details.contains("run_halt").then_some(())
        });
        if crashes {
            node.process.kill();
            node = project.serve("");
            assert_eq!(node.client(&token).wait("one")["status"], "halted");
            assert_eq!(project.calls(), ["run slow"]);
        }
        let acme = node.client(&token);
        acme.post("/v1/runs/one/resume", json!({})).ok();
        project.await_call("run after");
        project.open_gate("answer");
        assert_eq!(acme.wait("one")["status"], "succeeded");
    }
}
