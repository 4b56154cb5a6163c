//! Long runs, which are recovered and shown from their snapshots.
//!
//! To prove that something does not read a part of the journal, these tests damage that part.

use serde_json::{Value, json};

use crate::support::node::{Client, send};
use crate::support::{Project, eventually};

const ELEMENTS: u64 = 1500;

/// Each element's result is large, so that the journal has several segments.
const LONG: &str = "
    inputs: {padding: string}
    steps:
      each:
        map:
          pages: {uses: kit/pages, with: {total: 1500}}
          concurrency: 8
          keep: false
          steps:
            hold: {uses: kit/noop_undoable, with: {item: '${{ item }}', padding: '${{ inputs.padding }}'}}
            note: {debug: 'element ${{ item }}', when: '${{ item == 1000 }}', wait_for: hold}
      ask: {interrupt: {}, wait_for: each}
      end: {collect: {elements: '${{ steps.each }}', answer: '${{ steps.ask }}'}}
";

const NO_SNAPSHOTS: &str =
    "DELETE FROM snapshots; DELETE FROM summaries; DELETE FROM segment_steps";

/// Every record that the latest snapshot stands in for.
const DAMAGE_HISTORY: &str = "UPDATE journal SET lines = 'rot'
    WHERE upto > 0 AND upto <= (SELECT max(records) FROM snapshots)";

fn padding() -> String {
    "x".repeat(3000)
}

fn halt_long_run(project: &Project) {
    let words = format!("run main.yaml --id long -q -i padding={}", padding());
    project.run(&words).exits(3);
}

fn answer(project: &Project) -> String {
    let answered = project.run("resume long --payload 7 --json").exits(0);
    assert_eq!(
        answered.json()["result"],
        json!({"elements": ELEMENTS, "answer": 7})
    );
    answered.stderr
}

#[test]
fn a_payload_and_an_undo_read_no_finished_step_s_record() {
    for project in Project::on_each_store(LONG) {
        halt_long_run(&project);
        project.run_sql(DAMAGE_HISTORY);
        answer(&project);
        project.run("undo long -q --events undone").exits(0);
        let undone = project.events("undone");
        let undone = undone.iter().filter(|it| it.starts_with("undo_complete"));
        assert_eq!(undone.count() as u64, ELEMENTS);
    }
}

#[test]
fn a_run_with_no_usable_snapshot_is_replayed_once() {
    for (spoil, first_reader) in [
        (NO_SNAPSHOTS, "show long"),
        (NO_SNAPSHOTS, "resume long"),
        (
            "UPDATE snapshots SET snapshot = replace(snapshot, 'true', 'false')",
            "resume long",
        ),
        (
            "UPDATE snapshots SET snapshot = 'other-' || snapshot",
            "show long",
        ),
        ("UPDATE summaries SET summary = 'rot'", "show long"),
    ] {
        let project = Project::with(LONG);
        halt_long_run(&project);
        project.run_sql(spoil);
        let code = project.run(first_reader).code;
        assert!(matches!(code, Some(0 | 3)), "{spoil}: {code:?}");
        project.run_sql(DAMAGE_HISTORY);
        answer(&project);
    }
}

#[test]
fn a_long_run_is_shown_with_the_values_of_its_first_and_latest_steps() {
    for project in Project::on_each_store(LONG) {
        halt_long_run(&project);
        let shown = project.show("long");
        let steps = shown["steps"].as_array().unwrap();
        let holds = steps
            .iter()
            .filter(|it| it["step"].as_str().unwrap().ends_with("/hold"));
        let mut items = Vec::new();
        for hold in holds {
            let item = hold["args"]["item"].as_u64().unwrap();
            assert_eq!(hold["step"], format!("each[{item}]/hold"));
            assert_eq!(hold["result"], json!({"item": item, "padding": padding()}));
            items.push(item);
        }
        assert!(
            items.contains(&0) && items.contains(&(ELEMENTS - 1)),
            "{items:?}"
        );
        assert_eq!(steps.last().unwrap()["step"], "ask");
        // The map, its fifteen pages, two steps for each element, and the interrupt.
        let total = steps.len() as u64 + shown["steps_omitted"].as_u64().unwrap();
        assert_eq!(total, 1 + 15 + 2 * ELEMENTS + 1);

        project.run("undo long -q").exits(0);
        let each = &project.show("long")["steps"][0];
        assert_eq!(
            (&each["step"], &each["last_event"]),
            (&json!("each"), &json!("undo_complete"))
        );
    }
}

#[test]
fn a_step_that_keeps_a_long_run_stuck_is_shown_with_how_it_ran() {
    let workflow = "
        steps:
          before: {map: {pages: {uses: kit/pages, with: {total: 1100}}, keep: false, steps: {s: {collect: 1}}}}
          hold: {uses: kit/script, with: {run: [retry, done], undo: [failed], value: 5}, wait_for: before}
          after: {map: {pages: {uses: kit/pages, with: {total: 3000}}, keep: false, steps: {s: {collect: 1}}}, wait_for: hold}
          end: {flunk: no, wait_for: after}
    ";
    let project = Project::with(workflow);
    project.run("run main.yaml --id long -q").exits(4);
    let shown = project.show("long");
    let steps = shown["steps"].as_array().unwrap();
    let hold = steps.iter().find(|it| it["step"] == "hold").unwrap();
    let seen = ["last_event", "attempts", "result"].map(|key| &hold[key]);
    assert_eq!(json!(seen), json!(["undo_error", 2, 5]));
    assert!(hold["args"]["value"] == 5 && hold["duration_ms"].is_f64());

    project.run_sql(NO_SNAPSHOTS);
    assert!(project.show("long") == shown);
}

fn events_after(client: Client<'_>, seq: u64) -> Vec<Value> {
    let request = client.request("GET", "/v1/runs/long/events?follow=false&all=true");
    let stream = send(request.header("last-event-id", seq)).is(200).text;
    let data = stream
        .lines()
        .filter_map(|line| line.strip_prefix("data: "));
    data.map(|data| serde_json::from_str(data).unwrap())
        .collect()
}

#[test]
fn one_step_and_late_events_are_read_from_their_own_segments() {
    for project in Project::on_each_store(LONG) {
        let token = project.add_tenant("acme");
        let node = project.serve("");
        let acme = node.client(&token);
        acme.deploy("w", LONG);
        acme.finish("w", "long", json!({"padding": padding()}));
        node.await_metric("runs_in_memory", 0);
        let all = events_after(acme, 0);
        let last_seq = acme.get("/v1/runs/long/details").ok()["seq"]
            .as_u64()
            .unwrap();
        assert_eq!(all[all.len() - 2]["seq"], last_seq);

        let check_step = |path: &str| {
            let history = acme.get(&format!("/v1/runs/long/step?path={path}")).ok();
            let of_step = || all.iter().filter(|it| it["step"] == path);
            let events = Vec::from_iter(of_step().filter(|it| it["seq"].is_u64()));
            let logs = Vec::from_iter(of_step().filter(|it| it["event"] == "log"));
            assert_eq!(
                (&history["events"], &history["logs"]),
                (&json!(events), &json!(logs))
            );
            (events.len(), logs.len())
        };
        let check_stream = |seq: u64| {
            let start = all.iter().position(|it| it["seq"] == seq).unwrap() + 1;
            assert!(events_after(acme, seq) == all[start..], "after {seq}");
        };
        assert_eq!(check_step("each"), (2, 0));
        assert_eq!(check_step("each[0]/hold"), (2, 0));
        check_stream(1);

        project.run_sql("UPDATE journal SET lines = 'rot' WHERE upto BETWEEN 1 AND 100");
        assert_eq!(check_step("each[1000]/note"), (2, 1));
        assert_eq!(check_step("each[1499]/hold"), (2, 0));
        assert_eq!(check_step("ask"), (1, 0));
        acme.get("/v1/runs/long/step?path=each[1500]/hold").is(404);
        for seq in (last_seq - 1200..=last_seq).step_by(300) {
            check_stream(seq);
        }
        acme.get("/v1/runs/long/step?path=each[0]/hold").is(500);
    }
}

#[test]
fn a_long_run_and_its_rollback_survive_kills_between_snapshots() {
    let workflow = "
        inputs: {padding: string}
        steps:
          each:
            map:
              pages: {uses: kit/pages, with: {total: 300}}
              concurrency: 4
              keep: false
              steps:
                fill: {uses: kit/noop_undoable, with: {padding: '${{ inputs.padding }}'}}
                hold: {uses: kit/effect, with: {dir: /ledger}, wait_for: fill}
          ask: {interrupt: {}, wait_for: each}
    ";
    let start = format!(
        "run main.yaml LEDGER --id long -q -i padding={}",
        "x".repeat(20_000)
    );
    for project in Project::on_each_store(workflow) {
        let kill_when = |words: &str, is_time: &dyn Fn(usize) -> bool| {
            let process = project.start(words);
            let count = || std::fs::read_dir(project.path("ledger")).unwrap().count();
            eventually("the run has got further", || is_time(count()).then_some(()));
            process.kill();
        };
        for effects in [80, 160, 240] {
            kill_when(&start, &|count| count >= effects);
        }
        project.run(&start).exits(3);
        let mut paths = Vec::from_iter(project.effects().into_values());
        paths.sort();
        paths.dedup();
        assert_eq!((paths.len(), project.effects().len()), (300, 300));

        for effects in [200, 100] {
            kill_when("undo long -q", &|count| count <= effects);
        }
        project.run("undo long -q").exits(0);
        assert_eq!(project.effects().len(), 0);
    }
}

#[test]
fn an_emitted_step_reads_a_result_from_before_the_snapshot() {
    let workflow = "
        inputs: {padding: string, steps: object}
        steps:
          old: {uses: kit/echo, with: {value: long ago}}
          fill: {uses: kit/echo, with: {padding: '${{ inputs.padding }}'}, wait_for: old}
          ask: {interrupt: {}, wait_for: fill}
          emit: {uses: kit/emit, with: {steps: '${{ inputs.steps }}'}, wait_for: ask}
    ";
    let steps = json!({"emit": {"collect": "${{steps.old.value}}"}});
    for project in Project::on_each_store(workflow) {
        let inputs = format!("-i padding={} -i steps={steps}", "x".repeat(100_000));
        project
            .run(&format!("run main.yaml --id one -q {inputs}"))
            .exits(3);
        // Without a snapshot that lacks the result, this test would prove nothing, and so must fail.
        project.run_sql(
            "DELETE FROM journal WHERE run NOT IN (SELECT run FROM snapshots WHERE snapshot NOT LIKE '%long ago%')",
        );
        let answered = project.run("resume one --payload 1 --json").exits(0);
        assert_eq!(answered.json()["result"], "long ago");
        assert_eq!(project.show("one")["result"], "long ago");
    }
}
