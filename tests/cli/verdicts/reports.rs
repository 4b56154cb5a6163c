//! A report names all that a rollback left, and every view agrees with it.

use serde_json::{Value, json};

use super::listed;
use crate::support::Project;

/// The entry for `path` in the `steps` of `show` or of the API.
fn step<'a>(view: &'a Value, path: &str) -> &'a Value {
    let mut steps = view["steps"].as_array().unwrap().iter();
    steps.find(|step| step["step"] == path).unwrap()
}

#[test]
fn a_cancelled_rollback_counts_every_step_that_it_left() {
    let workflow = "
        steps:
          each:
            map:
              source: ${{ range(1100) | list }}
              concurrency: 16
              steps: {add: {uses: kit/noop_undoable}}
          last: {uses: kit/effect, with: {dir: /ledger, undo_gate: undo}, wait_for: each}
          end: {flunk: no, wait_for: last}
    ";
    for project in Project::on_each_store(workflow) {
        let process = project.start("run main.yaml LEDGER --id one --halt-timeout 10ms");
        project.await_call("waiting last");
        let run = project.run("cancel one --json").json();
        process.wait().exits(4).says("1101 in all");
        assert_eq!(run["outstanding_count"], 1101);
        let outstanding = listed(&run["outstanding"]);
        assert_eq!(outstanding.len(), 1001);
        assert_eq!(outstanding[0], "last cancelled");

        project.open_gate("undo");
        let run = project.run("undo one --json").exits(0).json();
        assert_eq!(run["outstanding_count"], 0);
        assert!(project.effects().is_empty());
    }
}

#[test]
fn what_stays_done_is_listed_unless_it_only_reads() {
    let project = Project::with(
        "
        steps:
          mail: {uses: kit/effect, with: {dir: /ledger}, undo: false}
          look: {uses: file/stat, with: {path: /ledger}}
          query: {uses: kit/counter, read_only: true}
          child: {spawn: child.yaml, wait_for: mail}
          ask: {interrupt: {}, wait_for: [look, query, child]}
          end: {flunk: no, wait_for: ask}
        ",
    );
    project.write_workflow("child.yaml", "steps: {text: {uses: kit/counter}}");
    project.run("run main.yaml LEDGER --id one").exits(3);
    let ended = project.run("resume one --payload 1").exits(1);
    let ended = ended.says("mail is left: it stays done, since it has no undo");
    assert!(!ended.stderr.contains("was rolled back"), "{ended:#?}");
    let run = project.show("one");
    let mut left = listed(&run["left"]);
    left.sort();
    assert_eq!(left, ["child/text no_undo", "mail no_undo"]);
    assert_eq!(run["left_count"], 2);
    project.run("undo one").exits(2).says("lists what is left");

    let project = Project::with(
        "steps: {look: {uses: file/stat, with: {path: /ledger}}, end: {flunk: no, wait_for: look}}",
    );
    let ended = project.run("run main.yaml LEDGER").exits(1);
    ended.says("failed, and was rolled back");
}

#[test]
fn every_view_shows_what_was_undone_cured_and_settled() {
    let workflow = "
        steps:
          each: {map: {source: [1, 2], steps: {add: {uses: kit/noop_undoable}}}}
          flaky: {uses: kit/script, with: {undo: [failed, done]}}
          broken: {uses: kit/script, with: {undo: [failed]}}
          end: {flunk: no, wait_for: [each, flaky, broken]}
    ";
    for project in Project::on_each_store(workflow) {
        let token = project.add_tenant("acme");
        let node = project.serve("");
        let acme = node.client(&token);
        acme.deploy("w", workflow);
        assert_eq!(acme.finish("w", "one", json!({}))["outstanding_count"], 2);
        acme.run("undo one --skip broken")
            .exits(0)
            .says("flaky (undo), since cured")
            .says("broken was settled by hand");

        let run = acme.wait("one");
        let errors = run["errors"].as_array().unwrap();
        let cured = errors.iter().filter(|error| error["cured"] == true);
        assert_eq!(Vec::from_iter(cured.map(|it| &it["step"])), ["flaky"]);
        assert_eq!(run["settled"], json!(["broken"]));
        for route in ["details", "steps"] {
            let view = acme.get(&format!("/v1/runs/one/{route}")).ok();
            assert_eq!(step(&view, "each")["last_event"], "undo_complete");
            assert_eq!(step(&view, "flaky")["cured"], true);
            assert_eq!(step(&view, "broken")["settled"], true);
            assert_eq!(step(&view, "broken")["cured"], false);
        }
        let shown = acme.run("show one").exits(0).stdout;
        let row = shown.lines().find(|line| line.starts_with("each "));
        assert!(row.is_some_and(|row| row.contains("undone")), "{shown}");
    }
}
