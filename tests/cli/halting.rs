//! Halts, signals, interrupts and timers, each across processes.

use rustix::process::Signal;
use serde_json::json;

use crate::support::{Project, eventually};

/// `b` is in flight until it is cut off.
const SLOW: &str = "
    steps:
      a: {uses: kit/effect, with: {dir: /ledger}}
      b: {uses: kit/effect, with: {dir: /ledger, after_ms: 1000}, wait_for: a}
      wait: {sleep: 1h, wait_for: b}
";

const APPROVAL: &str = "
    inputs: {timeout: {default: 1h}}
    steps:
      hold: {uses: kit/effect, with: {dir: /ledger}}
      approve:
        wait_for: hold
        interrupt: {correlation_id: order-17, schema: {type: boolean}, timeout: '${{ inputs.timeout }}'}
";

#[test]
fn max_iterations_halts_and_resume_needs_no_files_or_flags() {
    let project = Project::with(
        "steps: {each: {map: {source: [1, 2, 3], steps: {e: {uses: kit/effect, with: {dir: /ledger}}}}}}",
    );
    project
        .run("run main.yaml LEDGER --id one --max-iterations 2")
        .exits(3)
        .says("backstitch resume one");
    assert_eq!(project.calls(), ["run each[0]/e"]);
    project.write("main.yaml", "changed");
    project.write("kit.wasm", "changed");
    project.run("resume one --max-iterations 1").exits(3);
    assert_eq!(
        project.run("resume one").exits(0).json(),
        json!(["each[0]/e", "each[1]/e", "each[2]/e"])
    );
    assert_eq!(project.calls().len(), 3);
}

#[test]
fn halt_after_ends_the_wait_for_a_sleep() {
    let project = Project::with("steps: {wait: {sleep: 1h}}");
    project
        .run("run main.yaml --id one --halt-after 50ms")
        .exits(3);
    assert!(project.show("one")["stalled"].is_string());
}

#[test]
fn a_sleep_counts_while_the_run_is_halted() {
    let project = Project::with(
        "steps: {wait: {sleep: 300ms}, halt: {uses: kit/script, with: {run: [halt]}}, end: {collect: woke, wait_for: wait}}",
    );
    let ended = project.run("run main.yaml --id one --events events");
    assert_eq!(ended.code, Some(3));
    assert_eq!(
        project.run("resume one --events events").exits(0).json(),
        "woke"
    );
    assert_eq!(
        project
            .events("events")
            .iter()
            .filter(|event| *event == "run_start wait")
            .count(),
        1
    );
}

#[test]
fn ctrl_c_and_sigterm_halt_once_calls_in_flight_have_ended() {
    for (signal, code) in [(Signal::INT, 130), (Signal::TERM, 3)] {
        let project = Project::with(SLOW);
        let process = project.start("run main.yaml LEDGER --id one --halt-timeout 1h");
        project.await_call("run b");
        process.signal(signal);
        process
            .wait()
            .exits(code)
            .says("backstitch resume one")
            .says("backstitch undo one");
        project.run("undo one").exits(0);
        assert_eq!(project.calls(), ["run a", "run b", "undo b", "undo a"]);
    }
}

#[test]
fn ctrl_c_rolls_back_a_run_that_could_never_be_resumed() {
    let project = Project::with(SLOW);
    let process = project.start("run main.yaml LEDGER --store memory");
    project.await_call("run b");
    process.signal(Signal::INT);
    process.wait().exits(130);
    assert_eq!(project.calls(), ["run a", "run b", "undo b", "undo a"]);
}

#[test]
fn a_call_that_outlasts_the_halt_timeout_is_cut_off() {
    let project = Project::with("steps: {a: {uses: rogue/spin}}");
    let mut process = project.start("run main.yaml --id one --halt-timeout 50ms --events events");
    process.await_stderr("spinning");
    process.signal(Signal::TERM);
    process.wait().exits(3);
    assert_eq!(project.events("events"), ["run_start a", "run_error a"]);
    assert_eq!(
        project
            .run("cancel one --reason enough --json")
            .exits(0)
            .json()["reason"],
        "enough"
    );
}

#[test]
fn an_interrupt_takes_one_valid_payload() {
    let project = Project::with(APPROVAL);
    let run = project
        .run("run main.yaml LEDGER --id one --json")
        .exits(3)
        .json();
    assert_eq!(
        run["waiting"],
        json!([{"step": "approve", "correlation_id": "order-17"}])
    );
    assert_eq!(
        project.run("run main.yaml LEDGER --json").exits(1).json()["errors"][0]["code"],
        "correlation_in_use"
    );

    project.run("resume one").exits(3);
    project
        .run("resume --correlation order-18 --payload true")
        .exits(2)
        .says("order-18");
    project
        .run("resume --correlation order-17 --payload 7")
        .exits(2)
        .says("keeps waiting");
    let rivals = ["true", "false"].map(|payload| {
        project.start(&format!(
            "resume --correlation order-17 --payload {payload}"
        ))
    });
    let mut codes = rivals.map(|process| process.wait().code);
    assert_eq!(project.show("one")["result"], codes[0] == Some(0));
    codes.sort();
    assert_eq!(codes, [Some(0), Some(2)]);
}

#[test]
fn a_timeout_that_is_due_comes_before_the_payload() {
    let project = Project::with(APPROVAL);
    project
        .run("run main.yaml LEDGER --id one -i timeout=1s")
        .exits(3);
    std::thread::sleep(std::time::Duration::from_secs(1));
    let run = project
        .run("resume one --payload true --json")
        .exits(1)
        .says("too late")
        .json();
    assert_eq!(run["errors"][0]["code"], "timeout");
    assert!(project.effects().is_empty());
}

#[test]
fn a_resumed_wrapper_gets_the_recorded_outcomes_of_its_bodies() {
    let project = Project::with(
        "
        steps:
          twice:
            with: {times: 2, dir: /ledger}
            around:
              uses: kit/wrap
              steps:
                e: {uses: kit/effect, with: {dir: /ledger}}
                ask: {interrupt: {}, wait_for: e}
        ",
    );
    project
        .run("run main.yaml LEDGER --id one --sequential")
        .exits(3);
    project.run("resume one --payload 1").exits(3);
    assert_eq!(
        project
            .run("resume one --step twice[1]/ask --payload 2")
            .exits(0)
            .json(),
        json!([1, 2])
    );
    project.run("undo one").exits(0);
    let mut calls = project.calls();
    calls.retain(|call| call != "run twice");
    assert_eq!(
        calls,
        [
            "run twice[0]/e",
            "run twice[1]/e",
            "undo twice[1]/e",
            "undo twice[0]/e",
            "undo twice"
        ]
    );
}

#[test]
fn a_spawned_run_goes_on_by_itself_and_is_undone_with_its_parent() {
    let project = Project::with("{lock: stock, steps: {child: {spawn: child.yaml}}}");
    project.write_workflow(
        "child.yaml",
        "{lock: stock, steps: {e: {uses: kit/effect, with: {dir: /ledger}}}}",
    );
    let child = project
        .run("run main.yaml LEDGER --id parent")
        .exits(0)
        .json()["id"]
        .as_str()
        .unwrap()
        .to_owned();
    assert_eq!(project.show(&child)["status"], "succeeded");
    project.run("undo parent").exits(0);
    assert_eq!(project.show(&child)["status"], "undone");
    eventually("the child is undone", || {
        project.effects().is_empty().then_some(())
    });
}
