//! Several processes on one store.

use serde_json::json;

use crate::support::Project;

const LONG: &str = "
    inputs: {n: {default: 1}}
    steps:
      a: {uses: kit/effect, with: {dir: /ledger}}
      ask: {interrupt: {}, wait_for: a}
      wait: {sleep: 1h, wait_for: a}
";

#[test]
fn one_id_is_one_run() {
    let project = Project::with(
        "{inputs: {n: {default: 1}}, steps: {a: {uses: kit/effect, with: {dir: /ledger, after_ms: 300}}}}",
    );
    let rivals: Vec<_> = (0..4)
        .map(|_| project.start("run main.yaml LEDGER --id one"))
        .collect();
    for rival in rivals {
        assert_eq!(rival.wait().exits(0).json(), "a");
    }
    assert_eq!(project.calls(), ["run a"]);
    project
        .run("run main.yaml LEDGER --id one -i n=2")
        .exits(2)
        .says("other inputs");
    project.write_workflow("main.yaml", "steps: {a: {collect: 1}}");
    project
        .run("run main.yaml --id one")
        .exits(2)
        .says("another workflow");
}

#[test]
fn undo_reaches_a_live_run() {
    let project = Project::with(LONG);
    let driver = project.start("run main.yaml LEDGER --id one");
    project.await_call("run a");
    project
        .run("resume one")
        .exits(2)
        .says("another live process");
    assert_eq!(
        project.run("undo one --json").exits(0).json()["status"],
        "undone"
    );
    driver.wait().exits(1).says("was undone");
    assert_eq!(project.calls(), ["run a", "undo a"]);
}

#[test]
fn cancel_reaches_a_live_run_in_its_backoff_and_undoes_nothing() {
    let project = Project::with(
        "
        steps:
          a: {uses: kit/effect, with: {dir: /ledger}}
          b: {uses: kit/fail, wait_for: a, retry: {max: 1, delay: 1h, max_delay: 1h}}
        ",
    );
    let mut driver = project.start("run main.yaml LEDGER --id one");
    driver.await_stderr("retrying b");
    assert_eq!(
        project.run("cancel one --json").exits(0).json()["status"],
        "cancelled"
    );
    driver.wait().exits(1);
    assert_eq!(project.effects().len(), 1);
    project.run("undo one").exits(0);
    assert!(project.effects().is_empty());
}

#[test]
fn a_payload_reaches_a_live_run() {
    let project = Project::with(
        "steps: {wait: {sleep: 1h}, ask: {interrupt: {}}, end: {flunk: '${{ steps.ask }}'}}",
    );
    let mut driver = project.start("run main.yaml --id one --json");
    driver.await_stderr("running");
    project.run(r#"resume one --payload "no""#).exits(1);
    assert_eq!(driver.wait().exits(1).json()["errors"][0]["message"], "no");
}

/// A resume that arrives during a rollback must not drive the run forward.
#[test]
fn a_rollback_refuses_a_resume() {
    let project = Project::with(
        "
        steps:
          a: {uses: kit/script, with: {undo: [{do: retry, after_ms: 3600000}]}}
          ask: {interrupt: {}}
          end: {flunk: no, wait_for: a}
        ",
    );
    let mut driver = project.start("run main.yaml --id one");
    driver.await_stderr("retrying a");
    project.run("resume one").exits(2).says("rolling");
    project
        .run("resume one --step ask --payload 1")
        .exits(2)
        .says("rolling");
    assert_eq!(
        project.run("cancel one --json").exits(0).json()["status"],
        "stuck"
    );
    driver.wait().exits(4);
}

#[test]
fn runs_with_one_lock_go_one_at_a_time() {
    let project = Project::with(
        "{inputs: {key: string}, lock: '${{ inputs.key }}', steps: {ask: {interrupt: {default: late, timeout: 1h}}}}",
    );
    project.run("run main.yaml --id first -i key=a").exits(3);
    project.run("run main.yaml --id other -i key=b").exits(3);
    let second = project.start("run main.yaml --id second -i key=a --json");
    project.await_status("second", "queued");
    assert!(
        project.show("second")["stalled"]
            .as_str()
            .unwrap()
            .contains("lock")
    );
    project.run("resume first --payload 1").exits(0);
    assert_eq!(
        second.wait().exits(3).json()["waiting"],
        json!([{"step": "ask", "correlation_id": null}])
    );
}
