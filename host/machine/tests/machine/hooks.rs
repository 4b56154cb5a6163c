//! Middleware.

use std::collections::HashSet;

use backstitch_core::Json;

use crate::sim::Sim;

#[test]
fn hooks_replace_the_context_and_the_result_in_the_order_written() {
    Sim::of("{middleware: [{init: t/hook, halt: t/hook, complete: t/hook}, {complete: t/echo}], steps: {h: {uses: t/do, with: {run: [halt]}}, seen: {collect: '${{ context.hooks }}', wait_for: h}}}")
        .expect("halted", "run (init), run h, run (halt)")
        .crash()
        .resume()
        .settle()
        .expect(r#"succeeded: {"result":[3]}"#, "run (init), run h, run (halt), run (init), run (complete), run (complete)");
}

#[test]
fn the_error_hook_comes_after_the_rollback() {
    let mut sim = Sim::of(
        "{middleware: [{error: t/hook}], steps: {a: {uses: t/do}, b: {flunk: no, wait_for: a}}}",
    );
    sim.expect("failed: b flunk", "run a, undo a, run (error)");
    assert_eq!(&*sim.run.report().errors[0].failure.message, "reworded");
    assert!(sim.events.iter().any(|event| {
        event
            .error
            .as_ref()
            .is_some_and(|error| &*error.message == "no")
    }));
}

#[test]
fn a_failed_hook_fails_the_run_or_is_logged() {
    let of = |hook: &str, run: &str| {
        Sim::of(&format!(
            "{{middleware: [{{{hook}: t/bad_hook}}], steps: {{a: {{uses: t/do, with: {{run: [{run}]}}}}}}}}"
        ))
    };
    of("init", "done").expect("failed: (init) failed", "run (init)");
    of("complete", "done").expect("failed: (complete) failed", "run a, run (complete), undo a");
    for (hook, run, outcome) in [
        ("halt", "halt", "halted"),
        ("error", "no", "failed: a no"),
        ("event", "done", r#"succeeded: "a""#),
    ] {
        let sim = of(hook, run);
        assert_eq!(sim.outcome(), outcome);
        assert!(sim.logs[0].1.message.contains("the hook failed"));
    }
}

#[test]
fn the_event_hook_hears_all_fifteen_events_in_order() {
    let mut sim = Sim::of(
        "
middleware: [{event: t/hook}]
steps:
  a: {uses: t/do, with: {run: [retry, halt], undo: [retry, broken]}}
  b: {uses: t/guarded, wait_for: a, with: {run: [no], compensate: [retry, recovered]}}
  c: {collect: 1, when: '${{ false }}', wait_for: b}
  d: {uses: t/guarded, wait_for: c, with: {run: [no]}}
  e: {uses: t/guarded, wait_for: c, with: {run: [no], compensate: [broken]}}
  f: {uses: t/do}
",
    );
    sim.resume().settle();
    let heard: Json = sim
        .calls
        .iter()
        .filter_map(|call| call.invocation.arguments.args.get("event").cloned())
        .collect();
    assert_eq!(heard, Json::of(&sim.events));
    assert_eq!(
        sim.events
            .iter()
            .map(|event| event.event)
            .collect::<HashSet<_>>()
            .len(),
        15
    );
}

#[test]
fn a_composed_workflow_s_hooks_see_only_its_own_steps() {
    let main =
        "steps: {c: {compose: child.yaml}, after: {collect: ['${{ steps.c }}', '${{ context }}']}}";
    let child = "{middleware: [{init: t/hook, event: t/hook, complete: t/hook}], steps: {s: {collect: '${{ context.hooks }}'}}}";
    let sim = Sim::of_files(&[("main.yaml", main), ("child.yaml", child)]);
    assert_eq!(sim.outcome(), "succeeded: [[1],{}]");
    let heard = sim.calls.iter().filter_map(|call| {
        call.invocation
            .arguments
            .args
            .get("event")?
            .get("step")?
            .as_str()
    });
    assert_eq!(heard.collect::<Vec<_>>(), ["c/s", "c/s"]);
}
