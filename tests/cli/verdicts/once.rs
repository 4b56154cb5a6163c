//! A `once` step is entered at most once, and a call that only waited has not begun.

use rustix::process::Signal;
use serde_json::json;

use super::listed;
use crate::support::{Project, eventually};

const TWENTY: &str = "
    steps:
      each:
        map:
          source: ${{ range(20) | list }}
          concurrency: 20
          steps: {charge: {uses: kit/effect, once: true, with: {dir: /ledger, gate: answer}}}
";

fn wrapper_around(step: &str) -> String {
    format!(
        "steps: {{w: {{once: true, with: {{dir: /ledger}}, around: {{uses: kit/wrap, steps: {{inner: {step}}}}}}}}}"
    )
}

#[test]
fn a_drain_spares_the_calls_that_wait_for_an_instance() {
    for project in Project::on_each_store(TWENTY) {
        let token = project.add_tenant("acme LEDGER --max-calls 1");
        let node = project.serve("--drain-timeout 200s");
        node.client(&token).deploy("w", TWENTY);
        node.client(&token).start("w", "one", json!({}));
        eventually("a call is entered", || project.calls().pop());
        node.process.signal(Signal::TERM);
        eventually("it drains", || node.logged("draining").pop());
        project.open_gate("answer");
        node.process.wait().exits(0);
        assert!(project.calls().len() < 20);

        let node = project.serve("");
        assert_eq!(node.client(&token).wait("one")["status"], "succeeded");
        assert_eq!((project.calls().len(), project.effects().len()), (20, 20));
    }
}

#[test]
fn after_a_crash_only_the_call_that_was_entered_is_in_doubt() {
    for project in Project::on_each_store(TWENTY) {
        let token = project.add_tenant("acme LEDGER --max-calls 1");
        let node = project.serve("");
        node.client(&token).deploy("w", TWENTY);
        node.client(&token).start("w", "one", json!({}));
        let call = eventually("a call is entered", || project.calls().pop());
        node.process.kill();
        project.open_gate("answer");

        let node = project.serve("");
        let run = node.client(&token).wait("one");
        let path = call.strip_prefix("run ").unwrap();
        assert_eq!(listed(&run["outstanding"]), [format!("{path} in_doubt")]);
        assert_eq!(Vec::from_iter(project.effects().into_values()), [path]);
    }
}

#[test]
fn a_rollback_starts_no_call_that_waits_for_a_quota() {
    let project = Project::new();
    let token = project.add_tenant("acme LEDGER --max-calls 1");
    let node = project.serve("");
    let acme = node.client(&token);
    acme.deploy("w", TWENTY);
    acme.start("w", "one", json!({}));
    let call = eventually("a call is entered", || project.calls().pop());
    acme.post("/v1/runs/one/undo", json!({})).is(200);
    project.open_gate("answer");
    assert_eq!(acme.wait("one")["status"], "undone");
    assert_eq!(project.calls(), [call.clone(), call.replace("run", "undo")]);
}

#[test]
fn a_once_wrapper_whose_run_halted_fails_instead_of_starting_again() {
    for project in Project::on_each_store(&wrapper_around("{interrupt: {}}")) {
        project.run("run main.yaml LEDGER --id one").exits(3);
        let run = project.run("resume one --payload 1 --json").exits(4).json();
        assert_eq!(run["errors"][0]["code"], "interrupted");
        assert_eq!(listed(&run["outstanding"]), ["w in_doubt"]);
        assert_eq!(project.calls(), ["run w"]);
    }
}

#[test]
fn a_once_wrapper_outlasts_a_long_sleep_and_a_quota_of_one_call() {
    let project = Project::new();
    let token = project.add_tenant("acme LEDGER --max-calls 1");
    let node = project.serve("");
    let body = "{sleep: 3s}, after: {uses: kit/effect, with: {dir: /ledger}, wait_for: inner}";
    node.client(&token).deploy("w", &wrapper_around(body));
    let run = node.client(&token).finish("w", "one", json!({}));
    assert_eq!(run["status"], "succeeded", "{run:#}");
    assert_eq!(project.calls(), ["run w", "run w[0]/after"]);
}

#[test]
fn a_once_step_that_timed_out_is_sent_again_only_if_retry_names_the_code() {
    for (retry, calls) in [("1", 1), ("{max: 1, on: [timeout]}", 2)] {
        let project = Project::with(&format!(
            "steps: {{a: {{uses: kit/effect, once: true, timeout: 2s, retry: {retry}, with: {{dir: /ledger, gate: never}}}}}}"
        ));
        project.run("run main.yaml LEDGER").exits(4);
        assert_eq!(project.calls(), vec!["run a"; calls]);
    }
}
