//! What each kind of step gives.

use crate::sim::Sim;

#[track_caller]
fn gives(workflow: &str, result: &str) {
    let sim = Sim::of(workflow);
    assert_eq!(
        sim.outcome(),
        format!("succeeded: {result}"),
        "{:#?}",
        sim.run.report().errors
    );
}

#[test]
fn a_skipped_step_gives_its_else_and_its_dependants_run() {
    Sim::of("steps: {a: {uses: t/do, when: '${{ [] }}', else: 7}, b: {uses: t/echo, with: {a: '${{ steps.a }}'}}}")
        .expect(r#"succeeded: {"a":7}"#, "run b");
}

#[test]
fn templates_and_debug_need_no_plugin() {
    let sim = Sim::of("steps: {d: {debug: {n: 1}}, t: {template: '${{ n }}', with: {n: 5}}}");
    assert_eq!(
        (&*sim.outcome(), &*sim.logs[0].1.message),
        (r#"succeeded: "$5""#, r#"{"n":1}"#)
    );
}

#[test]
fn names_reach_any_depth_and_the_nearest_wins() {
    gives(
        "
steps:
  rows:
    map:
      source: [a, b]
      as: row
      steps:
        near: {collect: inner}
        cells:
          map: {source: [x, y], steps: {cell: {collect: '${{ row }}${{ item }}${{ index }} ${{ steps.near }} ${{ steps.far }}'}}}
  near: {collect: outer}
  far: {uses: t/do, with: {ms: 50}}
return: ${{ steps.rows[1] }}
",
        r#"["bx0 inner far","by1 inner far"]"#,
    );
}

#[test]
fn a_map_orders_keeps_and_collects_as_asked() {
    let map = |options: &str, step: &str| {
        format!("steps: {{m: {{map: {{source: [30, 10, 5], {options}, steps: {{s: {step}}}}}}}}}")
    };
    let timed = "{uses: t/do, with: {ms: '${{ item }}', value: '${{ item }}'}}";
    gives(&map("concurrency: 3", timed), "[30,10,5]");
    gives(&map("concurrency: 3, ordered: false", timed), "[5,10,30]");
    gives(&map("concurrency: 2, ordered: false", timed), "[10,5,30]");
    gives(&map("ordered: false", timed), "[30,10,5]");
    gives(&map("keep: false", timed), "3");
    let picky = "{flunk: small, when: '${{ item == 5 }}', else: '${{ index }}'}";
    gives(
        &map("on_error: collect", picky),
        r#"[{"ok":0},{"ok":1},{"error":{"code":"flunk","message":"small","details":null}}]"#,
    );
    gives(
        &map("on_error: collect, keep: false", picky),
        r#"{"ok":2,"error":1}"#,
    );
}

#[test]
fn collecting_errors_rolls_back_only_the_element_and_never_hides_a_failed_undo() {
    let of = |undo: &str| {
        Sim::of(&format!(
            "steps: {{m: {{map: {{source: [done, no], on_error: collect, keep: false, steps: {{a: {{uses: t/do, with: {{undo: [{undo}]}}}}, b: {{uses: t/do, wait_for: a, with: {{run: ['${{{{ item }}}}']}}}}}}}}}}}}"
        ))
    };
    assert_eq!(of("done").effects(), "m[0]/a, m[0]/b");
    assert!(
        of("broken")
            .outcome()
            .starts_with("stuck: m[1]/b no, m[1]/a broken")
    );
}

#[test]
fn pages_are_fetched_as_they_are_needed() {
    Sim::of("steps: {m: {map: {pages: {uses: t/pages, with: {total: 3}}, batch_size: 2, steps: {s: {uses: t/do, with: {value: '${{ item }}'}}}}}}")
        .expect("succeeded: [0,1,2]", "run m/(page 0), run m[0]/s, run m[1]/s, run m/(page 1), run m[2]/s");
    Sim::of("steps: {m: {map: {pages: {uses: t/echo}, steps: {}}}}")
        .expect("failed: m/(page 0) invalid_result", "run m/(page 0)");
}

#[test]
fn a_switch_runs_its_first_match() {
    let cases = "cases: [{equals: 1, steps: {s: {collect: one}}}, {when: '${{ value < 3 }}', steps: {s: {collect: few}}}]";
    for (on, default, result) in [
        (1, "", r#""one""#),
        (2, "", r#""few""#),
        (3, "", "null"),
        (3, "default: {steps: {s: {collect: many}}}", r#""many""#),
    ] {
        gives(
            &format!("steps: {{pick: {{switch: {{on: {on}, {cases}, {default}}}}}}}"),
            result,
        );
    }
}

#[test]
fn recurse_feeds_each_result_to_the_next_turn() {
    for (end, result) in [
        ("until: '${{ result.n > 20 }}'", r#"{"n":32}"#),
        ("max_iterations: 3", r#"{"n":8}"#),
    ] {
        gives(
            &format!(
                "steps: {{r: {{with: {{n: 1}}, recurse: {{{end}, steps: {{s: {{collect: {{n: '${{{{ args.n * 2 }}}}'}}}}}}}}}}}}"
            ),
            result,
        );
    }
}

#[test]
fn a_group_passes_through_before_and_after() {
    gives(
        "steps: {g: {with: {value: 4}, group: {before: t/do, steps: {s: {collect: '${{ args }}'}}, after: t/echo}}}",
        r#"{"result":4}"#,
    );
}

#[test]
fn a_failed_body_is_rolled_back_before_its_wrapper_hears() {
    Sim::of("steps: {w: {with: {times: 2, swallow: true}, around: {uses: t/wrap, steps: {a: {uses: t/do}, b: {flunk: no, wait_for: a, when: '${{ args.turn == 0 }}'}}}}}")
        .expect(r#"succeeded: "w""#, "run w, run w[0]/a, undo w[0]/a, run w, run w[1]/a, run w")
        .undo(&[])
        .expect("undone", "run w, run w[0]/a, undo w[0]/a, run w, run w[1]/a, run w, undo w[1]/a, undo w");
}

#[test]
fn a_boundary_rolls_back_before_it_retries_or_recovers() {
    let mut sim = Sim::of(
        "steps: {g: {retry: 1, compensate: {recover: '${{ error.code }}'}, group: {steps: {a: {uses: t/do}, b: {flunk: no, wait_for: a}}}}}",
    );
    sim.expect(
        r#"succeeded: "flunk""#,
        "run g/a, undo g/a, run g/a, undo g/a",
    );
    assert_ne!(sim.calls[0].invocation.key, sim.calls[2].invocation.key);
}

#[test]
fn a_composed_workflow_has_its_own_inputs_and_a_deadline_that_no_boundary_hides() {
    let main = "steps: {c: {compose: child.yaml, with: {ms: '${{ run.id | length }}'}, compensate: {recover: hidden}}}";
    let child = |deadline| {
        format!(
            "{{deadline: {deadline}, inputs: {{ms: integer, value: {{default: 9}}}}, steps: {{a: {{uses: t/do, with: '${{{{ inputs }}}}'}}}}}}"
        )
    };
    Sim::of_files(&[("main.yaml", main), ("child.yaml", &child("1s"))])
        .expect("succeeded: 9", "run c/a");
    Sim::of_files(&[("main.yaml", main), ("child.yaml", &child("1ms"))])
        .expect("failed: c deadline", "run c/a, undo c/a");
}

fn emitting(steps: &str) -> Sim {
    Sim::of(&format!(
        "steps: {{e: {{uses: t/do, with: {{run: [expand], value: 1, steps: {steps}}}}}, later: {{uses: t/echo, with: {{e: '${{{{ steps.e }}}}'}}}}}}"
    ))
}

#[test]
fn emitted_steps_join_the_scope_or_replace_their_emitter() {
    emitting("{new: {uses: t/do, wait_for: later}}")
        .expect(r#"succeeded: {"e":1}"#, "run e, run later, run new");
    let mut sim = emitting(r#"{e: {uses: t/do, with: {value: "${{ '${{' }} steps.e + 1 }}"}}}"#);
    sim.expect(r#"succeeded: {"e":2}"#, "run e, run e, run later");
    assert_eq!(sim.ledger.undoable.len(), 2);
}

#[test]
fn invalid_emitted_steps_fail_the_run_and_the_emitter_is_undone() {
    for steps in [
        "{later: {collect: 1}}",
        "{e: {collect: 1, wait_for: later}}",
        "{a: {collect: 1, wait_for: b}, b: {collect: 1, wait_for: a}}",
        "{a: {compose: main.yaml}}",
        "{a: {uses: other/do}}",
        r#"{a: {uses: t/do, with: {x: "${{ '${{' }} secrets.KEY }}"}}}"#,
        "[]",
    ] {
        emitting(steps).expect("failed: e invalid_result", "run e, undo e");
    }
}
