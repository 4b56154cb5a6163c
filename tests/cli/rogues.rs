//! Plugins that misbehave fail their step, and the run rolls back around them.

use std::io::ErrorKind;
use std::net::TcpListener;

use serde_json::Value;

use crate::support::Project;

/// Runs `step` after an effect, checks that this is undone, and gives the step's error.
#[track_caller]
fn error_of(step: &str, flags: &str) -> Value {
    let project = Project::with(&format!(
        "steps: {{first: {{uses: kit/effect, with: {{dir: /ledger}}}}, rogue: {{wait_for: first, {step}}}}}"
    ));
    project.write("private.txt", "private");
    let mut command = project.command(&format!("run main.yaml LEDGER --json {flags}"));
    let run = project
        .spawn(command.env("TOKEN", "hunter2"))
        .wait()
        .exits(1)
        .json();
    assert_eq!(project.calls(), ["run first", "undo first"]);
    assert_eq!(run["errors"][0]["step"], "rogue");
    run["errors"][0].clone()
}

#[track_caller]
fn assert_fails(step: &str, flags: &str, code: &str, text: &str) {
    let error = error_of(step, flags);
    assert!(
        error["code"] == code && error["message"].as_str().unwrap().contains(text),
        "{error}"
    );
}

#[test]
fn spinning_and_sleeping_time_out() {
    assert_fails("uses: rogue/spin, timeout: 100ms", "", "timeout", "100ms");
    assert_fails("uses: rogue/sleep, timeout: 100ms", "", "timeout", "100ms");
}

#[test]
fn eating_memory_meets_the_limit() {
    assert_fails(
        "uses: rogue/eat-memory",
        "--max-memory 32MiB",
        "memory_limit",
        "--max-memory",
    );
}

#[test]
fn a_trap_includes_the_last_output_of_the_plugin() {
    assert_fails(
        "uses: rogue/trap, with: {message: oops}",
        "",
        "trap",
        "rogue panic oops",
    );
    assert_fails("uses: rogue/recurse", "", "trap", "stack");
}

#[test]
fn unusable_results_are_refused() {
    assert_fails("uses: rogue/bad-json", "", "invalid_result", "JSON");
    assert_fails("uses: rogue/deep-json", "", "invalid_result", "100");
    assert_fails(
        "uses: rogue/huge-json, with: {bytes: 2000000}",
        "--max-value 1MiB",
        "size_limit",
        "--max-value",
    );
}

#[test]
fn denials_name_the_flag_that_would_allow_it() {
    assert_fails(
        "uses: rogue/read-file, with: {path: /data/a.txt}",
        "",
        "rogue",
        "--allow-dir data=",
    );
    assert_fails(
        "uses: rogue/secret, with: {name: TOKEN}",
        "",
        "rogue",
        "--secret TOKEN",
    );
    assert_eq!(
        error_of(
            "uses: rogue/read-file, with: {path: /ledger/../private.txt}",
            ""
        )["code"],
        "rogue"
    );

    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let flag = format!("--allow-http http://{address}");
    assert!(
        error_of(
            &format!("uses: http/get, with: {{url: 'http://{address}/'}}"),
            ""
        )["message"]
            .as_str()
            .unwrap()
            .contains(&flag)
    );
    assert_eq!(
        error_of(
            &format!("uses: rogue/connect, with: {{port: {}}}", address.port()),
            &flag
        )["code"],
        "rogue"
    );
    listener.set_nonblocking(true).unwrap();
    assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn a_workflow_can_narrow_a_grant() {
    let project = Project::with(
        "{plugins: {rogue: {source: rogue.wasm, allow: {secrets: []}}}, steps: {a: {uses: rogue/secret, with: {name: TOKEN}}}}",
    );
    project
        .spawn(
            project
                .command("run main.yaml --secret TOKEN")
                .env("TOKEN", "hunter2"),
        )
        .wait()
        .exits(1)
        .says("no such secret");
}

#[test]
fn a_flood_of_logs_is_cut() {
    let project = Project::with("steps: {a: {uses: rogue/flood-logs}}");
    let said = project.run("run main.yaml").exits(0).says("cut").stderr;
    assert!(said.len() < 1_200_000, "{}", said.len());
}

#[test]
fn an_undo_that_traps_leaves_the_run_stuck_and_the_rest_undone() {
    let project = Project::with(
        "
        steps:
          first: {uses: kit/effect, with: {dir: /ledger}}
          rogue: {uses: rogue/trap-in-undo, wait_for: first}
          last: {flunk: no, wait_for: rogue}
        ",
    );
    project
        .run("run main.yaml LEDGER")
        .exits(4)
        .says("rogue is outstanding")
        .says("--skip rogue");
    assert!(project.effects().is_empty());
}
