//! `test` and `drill`.

use serde_json::json;

use crate::support::{Output, Project, repository};

/// The first two YAML blocks of the guide: a workflow and its tests.
fn guide() -> Project {
    let text = std::fs::read_to_string(repository().join("docs/testing.md")).unwrap();
    let mut blocks = text
        .split("```yaml\n")
        .skip(1)
        .map(|block| block.split("```").next().unwrap());
    let project = Project::new();
    for name in ["refund.yaml", "refund.test.yaml"] {
        project.write(name, blocks.next().unwrap());
    }
    project
}

fn test(workflow: &str, tests: &str, flags: &str) -> (Project, Output) {
    let project = Project::with(workflow);
    project.write(
        "main.test.yaml",
        format!("workflow: main.yaml\ntests:\n{tests}"),
    );
    let ended = project.run(&format!("test {flags}"));
    (project, ended)
}

#[test]
fn the_tests_in_the_guide_pass_with_no_grant_and_no_store() {
    let project = guide();
    assert!(
        project
            .run("test")
            .exits(0)
            .stdout
            .ends_with("4 passed, 0 failed\n")
    );
    assert!(
        project
            .run("test refund.test.yaml --name nobody")
            .exits(0)
            .stdout
            .ends_with("1 passed, 0 failed\n")
    );
    project
        .run("test --name absent")
        .exits(2)
        .says("no test with that name");
    project.run("test ledger").exits(2).says("no test files");
    assert!(!project.path("store.db").exists());
}

#[test]
fn a_mismatch_shows_a_diff() {
    let (_, ended) = test(
        "steps: {a: {collect: {price: 5, sku: A1}}}",
        "- {name: wrong, expect: {result: {sku: A1, price: 6}, ran: [a, b]}}\n- {name: hopeful, expect: {errors: [{code: x}]}}\n- {name: right}",
        "",
    );
    let shown = ended.exits(1).stdout;
    for text in [
        "FAILED main.test.yaml: wrong",
        "-   \"price\": 6\n",
        "+   \"price\": 5\n",
        "-   \"b\"",
        "- \"failed\"",
        "1 passed, 2 failed",
    ] {
        assert!(shown.contains(text), "{text:?} is not in:\n{shown}");
    }
}

#[test]
fn only_the_steps_that_are_not_mocked_really_run() {
    let (project, ended) = test(
        "steps: {each: {map: {source: [1, 2, 3], steps: {e: {uses: kit/effect, with: {dir: /ledger}}}}}, real: {uses: kit/effect, with: {dir: /ledger}}}",
        "
- name: the last element fails, and the first cannot be undone
  mocks:
    each[*]/e: {result: 1}
    each[0]/e: {undo: {fail: gone}}
    each[2]/e: {fail: {code: full, message: no room}}
  expect:
    status: stuck
    errors: [{step: 'each[2]/e', message: no room}, {phase: undo, code: gone}]
    undone: [real, 'each[1]/e']
",
        "LEDGER",
    );
    ended.exits(0);
    assert_eq!(project.calls(), ["run real", "undo real"]);
}

#[test]
fn mistakes_in_a_test_file_are_reported_together() {
    let workflow = "steps: {a: {collect: 1}, ask: {interrupt: {schema: {type: boolean}}}}";
    let (_, ended) = test(
        workflow,
        "- {nmae: x, skip: soon, expect: {status: fine, ran: a}}",
        "",
    );
    ended
        .exits(2)
        .says("did you mean `name`?")
        .says("main.test.yaml:3:")
        .says("soon")
        .says("not a status")
        .says("expected a list");
    let (_, ended) = test(
        workflow,
        "- {name: x, mocks: {a: {result: 1}}, payloads: {aks: true}}",
        "",
    );
    ended
        .exits(2)
        .says("no such step at `a`")
        .says("no such step at `aks`");
    assert!(
        test(
            workflow,
            "- {name: x, payloads: {ask: 7}, expect: {status: halted}}",
            ""
        )
        .1
        .exits(1)
        .stdout
        .contains("does not fit")
    );
    test(workflow, "- {name: x, secrets: {'KEY=@main.yaml': x}}", "")
        .1
        .exits(2)
        .says("not a secret's name");
}

#[test]
fn a_test_that_never_ends_fails() {
    let (_, ended) = test(
        "steps: {poll: {recurse: {until: '${{ result }}', steps: {wait: {sleep: 1d}}}}}",
        "- {name: x, timeout: 200ms}",
        "",
    );
    assert!(ended.exits(1).stdout.contains("still going"));
}

#[test]
fn a_drill_fails_each_step_in_turn_and_leaves_nothing() {
    let project = Project::with(
        "
        steps:
          a: {uses: kit/effect, once: true, with: {dir: /ledger}}
          mail: {uses: kit/echo, wait_for: a}
          ask: {interrupt: {}, wait_for: mail}
          each: {wait_for: ask, map: {source: [1, 2], steps: {e: {uses: kit/effect, with: {dir: /ledger}}}}}
        ",
    );
    let report = project
        .run("drill main.yaml LEDGER --payload ask=true --json -q")
        .exits(0)
        .says("effects are real")
        .json();
    let rollbacks = report["rollbacks"]
        .as_array()
        .unwrap()
        .iter()
        .map(|rollback| json!([rollback["fail_at"], rollback["ended"], rollback["undone"]]));
    assert_eq!(
        rollbacks.collect::<Vec<_>>(),
        [
            json!([null, "succeeded", ["each[1]/e", "each[0]/e", "a"]]),
            json!(["a", "failed", []]),
            json!(["mail", "failed", ["a"]]),
            json!(["ask", "failed", ["a"]]),
            json!(["each", "failed", ["a"]]),
            json!(["each[1]/e", "failed", ["each[0]/e", "a"]]),
        ]
    );
    assert_eq!(
        (&report["cannot_be_undone"], &report["not_idempotent"]),
        (&json!(["mail"]), &json!([]))
    );
    assert_eq!(
        project.calls()[..7],
        [
            "run a",
            "run each[0]/e",
            "run each[0]/e",
            "run each[1]/e",
            "run each[1]/e",
            "undo each[1]/e",
            "undo each[1]/e"
        ]
    );
    assert!(project.effects().is_empty());
}

#[test]
fn a_drill_exposes_a_run_and_an_undo_that_are_not_idempotent() {
    let project = Project::with(
        "
        plugins: {kit: {source: kit.wasm, reuse: run}, rogue: rogue.wasm}
        steps:
          book: {uses: kit/counter, undo: {uses: rogue/symlink, with: {target: x, name: 'cancelled-${{ run.id }}'}}}
        ",
    );
    let shown = project.run("drill main.yaml LEDGER").exits(1).stdout;
    assert!(
        shown.contains("not idempotent: book: `run` gave 1, and then 2")
            && shown.contains("a second `undo` failed"),
        "{shown}"
    );
}

#[test]
fn a_drill_stops_at_a_run_that_is_stuck() {
    let project = Project::with("steps: {a: {uses: kit/script, with: {undo: [failed]}}}");
    project
        .run("drill main.yaml")
        .exits(4)
        .says("backstitch undo");
    assert_eq!(
        project.run("runs --json").json().as_array().unwrap().len(),
        1
    );
}
