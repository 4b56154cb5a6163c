//! `run`, `check`, `inspect` and the other commands that need no second process.

use std::fs::File;

use serde_json::json;

use crate::support::{Project, test_plugin};

const NAPS: &str = "
    steps:
      a: {uses: kit/sleep, with: {ms: 200}}
      b: {uses: kit/sleep, with: {ms: 150}}
      c: {uses: kit/sleep, with: {ms: 300}}
    return: ${{ steps.a + steps.b + steps.c }}
";

const CHAIN: &str = "
    steps:
      a: {uses: kit/effect, with: {dir: /ledger}}
      b: {uses: kit/effect, with: {dir: /ledger}, wait_for: a}
      c: {uses: kit/effect, with: {dir: /ledger}, wait_for: b}
      d: {collect: finished, wait_for: c}
";

#[test]
fn independent_steps_overlap_unless_sequential() {
    let project = Project::with(NAPS);
    assert_eq!(
        project
            .run("run main.yaml --events together")
            .exits(0)
            .json(),
        650
    );
    assert_eq!(
        project.events("together")[..3],
        ["run_start a", "run_start b", "run_start c"]
    );

    project
        .run("run main.yaml --sequential --events apart")
        .exits(0);
    let apart =
        ["a", "b", "c"].map(|step| [format!("run_start {step}"), format!("run_complete {step}")]);
    assert_eq!(project.events("apart"), apart.concat());
}

#[test]
fn fail_at_rehearses_a_rollback_on_either_store() {
    for store in ["store.db", "memory"] {
        let project = Project::with(CHAIN);
        let run = project
            .run(&format!(
                "run main.yaml LEDGER --fail-at d --json --id one --store {store}"
            ))
            .exits(1)
            .json();
        let error = json!({"step": "d", "phase": "run", "code": "injected", "message": run["errors"][0]["message"], "details": null, "cured": false});
        assert_eq!(
            run,
            json!({"id": "one", "workflow": "main", "status": "failed", "result": null, "errors": [error], "outstanding": [], "outstanding_count": 0, "left": [], "left_count": 0, "settled": [], "waiting": []})
        );
        assert_eq!(
            project.calls(),
            ["run a", "run b", "run c", "undo c", "undo b", "undo a"]
        );
        assert!(project.effects().is_empty());
    }
}

#[test]
fn a_rollback_is_printed_after_its_cause() {
    let said = Project::with(CHAIN)
        .run("run main.yaml LEDGER --fail-at d")
        .exits(1)
        .stderr;
    let places = [
        "running main",
        "done c",
        "failed d",
        "rollback of",
        "undone c",
    ]
    .map(|line| said.find(line).unwrap());
    assert!(places.is_sorted(), "{said}");
}

#[test]
fn a_mistyped_fail_at_runs_nothing() {
    let project = Project::with(CHAIN);
    project
        .run("run main.yaml LEDGER --fail-at e")
        .exits(2)
        .says("there is no step at `e`");
    assert!(project.calls().is_empty());
}

#[test]
fn inputs_are_read_by_their_type_and_values_stay_exact() {
    let project = Project::with(
        "
        inputs:
          zip: string
          count: integer
          any:
          odd:
          shout: {type: string, default: hi, transform: '${{ value | upper }}'}
        steps:
          echo: {uses: kit/echo, with: {inputs: '${{ inputs }}', context: '${{ context }}'}}
        ",
    );
    project.write("in.json", r#"{"odd": [false, 0, "", [], null, 0.1, "${{ run.id }}", {"z": 1, "a": 18446744073709551615}]}"#);
    let mut command = project.command(r#"run main.yaml --id one -i zip=01234 -i count=-9007199254740993 -i any=[1] --inputs - --context {"who":"me"}"#);
    let ended = project
        .spawn(command.stdin(File::open(project.path("in.json")).unwrap()))
        .wait()
        .exits(0);
    let expected = r#"{"inputs":{"zip":"01234","count":-9007199254740993,"any":[1],"odd":[false,0,"",[],null,0.1,"${{ run.id }}",{"z":1,"a":18446744073709551615}],"shout":"HI"},"context":{"who":"me"}}"#;
    assert_eq!(ended.stdout.trim_end(), expected);
    assert_eq!(project.show("one")["result"].to_string(), expected);
}

#[test]
fn bad_inputs_are_reported_together() {
    let project = Project::with(
        "{inputs: {sku: string, count: {type: integer, minimum: 1}}, steps: {a: {collect: 1}}}",
    );
    project
        .run("run main.yaml -i count=0 -i colour=red")
        .exits(2)
        .says("`sku`")
        .says("`count`")
        .says("`colour`");
    assert_eq!(project.run("runs --json").exits(0).json(), json!([]));
}

#[test]
fn check_reports_every_problem_and_runs_nothing() {
    let project = Project::with(
        "
        steps:
          a: {uses: kit/effect, with: {dir: /ledger}}
          b: {uses: kit/efect}
          c: {collect: '${{ steps.aa }}'}
        ",
    );
    project.write_workflow("good.yaml", CHAIN);
    project
        .run("check good.yaml main.yaml")
        .exits(2)
        .says("good.yaml: ok")
        .says("main.yaml:3:")
        .says("main.yaml:4:")
        .says("b: {uses: kit/efect}");
    assert_eq!(
        project
            .run("check main.yaml --json")
            .exits(2)
            .json()
            .as_array()
            .unwrap()
            .len(),
        2
    );
    project
        .run("check absent.yaml")
        .exits(2)
        .says("absent.yaml");
    assert!(project.calls().is_empty() && !project.path("store.db").exists());
}

#[test]
fn a_file_that_is_no_plugin_is_refused_where_it_is_named() {
    let project = Project::with("{plugins: {shop: shop.wasm}, steps: {a: {uses: shop/buy}}}");
    project
        .run("run main.yaml")
        .exits(2)
        .says("there is no file")
        .says("main.yaml:1:");
    project.write("shop.wasm", b"\0asm\x01\0\0\0");
    project
        .run("run main.yaml")
        .exits(2)
        .says("core WebAssembly module");
}

#[test]
fn inspect_lists_steps_and_capabilities() {
    let project = Project::new();
    let plugin = project
        .spawn(project.command("inspect --json").arg(test_plugin("kit")))
        .wait()
        .exits(0)
        .json();
    let effect = plugin["steps"]
        .as_array()
        .unwrap()
        .iter()
        .find(|step| step["name"] == "effect")
        .unwrap();
    assert_eq!(effect["args_schema"]["required"], json!(["dir"]));
    assert!(plugin["digest"].as_str().unwrap().starts_with("sha256:"));
    assert!(project.run("inspect file").exits(0).stdout.contains("undo"));
}

#[test]
fn a_plugin_is_compiled_once() {
    let project = Project::with("steps: {a: {uses: rogue/echo}}");
    project
        .run("run main.yaml --cache-dir cache")
        .exits(0)
        .says("compiling rogue");
    assert!(
        !project
            .run("run main.yaml --cache-dir cache")
            .exits(0)
            .stderr
            .contains("compiling")
    );
}

#[test]
fn instances_are_fresh_unless_reused() {
    for (reuse, counts) in [("", [1, 1, 1]), (", reuse: run", [1, 2, 3])] {
        let project = Project::with(&format!(
            "{{plugins: {{kit: {{source: kit.wasm{reuse}}}}}, steps: {{each: {{map: {{source: [a, b, c], steps: {{n: {{uses: kit/counter}}}}}}}}}}}}"
        ));
        assert_eq!(project.run("run main.yaml").exits(0).json(), json!(counts));
    }
}

#[test]
fn a_stuck_run_is_cleared_by_undo_or_by_skip() {
    let project = Project::with(
        "
        steps:
          flaky: {uses: kit/script, with: {undo: [failed, done]}}
          broken: {uses: kit/script, with: {undo: [failed]}, wait_for: flaky}
          end: {flunk: no, wait_for: broken}
        ",
    );
    let outstanding = |steps: &[&str]| {
        steps
            .iter()
            .map(|step| json!({"step": step, "why": "undo_failed"}))
            .collect::<serde_json::Value>()
    };
    assert_eq!(
        project.run("run main.yaml --id one --json").exits(4).json()["outstanding"],
        outstanding(&["broken", "flaky"])
    );
    project.run("resume one").exits(2).says("`undo`");
    project.run("prune --older-than 0").exits(0);
    assert_eq!(
        project.run("undo one --json").exits(4).json()["outstanding"],
        outstanding(&["broken"])
    );
    project
        .run("undo one --skip borken")
        .exits(2)
        .says("`broken`");
    assert_eq!(
        project.run("undo one --skip broken --json").exits(0).json()["status"],
        "failed"
    );
}

#[test]
fn a_finished_run_is_undone_after_its_files_have_gone() {
    let project = Project::with(CHAIN);
    let run = project.run("run main.yaml LEDGER --json").exits(0).json();
    assert_eq!(project.effects().len(), 3);
    for file in ["main.yaml", "kit.wasm"] {
        std::fs::remove_file(project.path(file)).unwrap();
    }
    let id = run["id"].as_str().unwrap();
    project
        .run(&format!("undo {}", &id[id.len() - 5..]))
        .exits(2);
    assert_eq!(
        project
            .run(&format!("undo {} --json", &id[id.len() - 6..]))
            .exits(0)
            .json()["status"],
        "undone"
    );
    project
        .run(&format!("undo {}", &id[..6]))
        .exits(2)
        .says("undone already");
    assert_eq!(project.calls()[3..], ["undo c", "undo b", "undo a"]);
}

#[test]
fn runs_are_listed_shown_and_pruned() {
    let project = Project::with(
        "steps: {note: {debug: hello, level: info}, a: {uses: kit/script, with: {run: [retry, done]}}}",
    );
    project.write_workflow("wait.yaml", "steps: {ask: {interrupt: {}}}");
    project
        .run("run main.yaml --id good")
        .exits(0)
        .says("note: hello");
    project.run("run main.yaml --id bad --fail-at a").exits(1);
    project.run("run wait.yaml --id waits").exits(3);
    let ids = |flags: &str| {
        let runs = project.run(&format!("runs --json {flags}")).exits(0).json();
        runs.as_array()
            .unwrap()
            .iter()
            .map(|run| run["id"].as_str().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(ids(""), ["waits", "bad", "good"]);
    assert_eq!(ids("--workflow main --status failed"), ["bad"]);

    let steps = &project.show("good")["steps"];
    assert_eq!(
        (&steps[0]["logs"][0]["message"], &steps[1]["attempts"]),
        (&json!("hello"), &json!(2))
    );
    assert!(
        project
            .run("show waits")
            .exits(0)
            .stdout
            .contains("ask is waiting")
    );

    assert_eq!(
        project.run("prune --older-than 1d --json").exits(0).json(),
        json!({"runs": 0, "plugins": 0})
    );
    assert_eq!(
        project.run("prune --older-than 0 --json").exits(0).json(),
        json!({"runs": 2, "plugins": 1})
    );
    assert_eq!(ids(""), ["waits"]);
    project.run("show good").exits(2);
}

#[test]
fn notes_outlast_the_process_that_saved_them() {
    let project = Project::with(
        "steps: {a: {uses: kit/notes, with: {save: {k: v}, load: [k, other], retry: true}}}",
    );
    assert_eq!(
        project.run("run main.yaml --id one").exits(0).json(),
        json!({"k": "v", "other": null})
    );
    assert_eq!(
        project.run("undo one --json").exits(0).json()["status"],
        "undone"
    );
}

#[test]
fn references_and_drawings_go_to_stdout() {
    let project = Project::with(CHAIN);
    assert!(project.run("schema").exits(0).json()["properties"]["steps"].is_object());
    for (words, text) in [
        ("wit", "package backstitch:plugin@1.0.0;"),
        ("completions bash", "--fail-at"),
        ("graph main.yaml", "flowchart"),
        ("graph main.yaml --format dot", "digraph"),
        ("graph main.yaml --format svg", "<svg"),
    ] {
        assert!(project.run(words).exits(0).stdout.contains(text), "{words}");
    }
}

#[test]
fn every_command_shows_an_example() {
    let project = Project::new();
    let help = project.run("--help").exits(0).stdout;
    let listed = help
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .take_while(|line| !line.is_empty());
    let commands: Vec<_> = listed
        .filter(|line| !line.starts_with("   "))
        .filter_map(|line| line.split_whitespace().next())
        .collect();
    assert!(commands.contains(&"run"), "{help}");
    for command in commands.into_iter().filter(|command| *command != "help") {
        assert!(
            project
                .run(&format!("{command} --help"))
                .exits(0)
                .stdout
                .contains("Example"),
            "{command}"
        );
    }
}

#[test]
fn a_run_that_ends_at_once_still_writes_its_events() {
    let project = Project::with("steps: {a: {collect: 1}}");
    project
        .run("run main.yaml --events events")
        .exits(0)
        .says("done a");
    assert_eq!(project.events("events"), ["run_start a", "run_complete a"]);
}
