//! Retries, compensation and rollback.

use backstitch_machine::{Event, EventKind};

use crate::sim::{MILLISECOND, Sim};

#[test]
fn a_chain_is_undone_backwards() {
    Sim::of("steps: {a: {uses: t/do}, b: {uses: t/do, wait_for: a}, c: {uses: t/do, wait_for: b}, d: {flunk: no, wait_for: c}}")
        .expect("failed: d flunk", "run a, run b, run c, undo c, undo b, undo a");
}

#[test]
fn a_sibling_in_flight_is_awaited_and_undone() {
    Sim::of("steps: {slow: {uses: t/do, with: {ms: 500}}, bad: {uses: t/do, with: {run: [declined]}}, never: {uses: t/guarded, wait_for: slow}}")
        .expect("failed: bad declined", "run slow, run bad, undo slow");
}

#[test]
fn steps_that_overlapped_are_undone_together() {
    let sim =
        Sim::of("steps: {a: {uses: t/do}, b: {uses: t/do}, end: {flunk: no, wait_for: [a, b]}}");
    assert_eq!(sim.story()[6..8], ["undo_start b", "undo_start a"]);
}

#[test]
fn a_spent_budget_reports_the_last_reason() {
    let mut sim = Sim::of("steps: {a: {uses: t/do, retry: 2, with: {run: [first, busy, retry]}}}");
    sim.expect("failed: a busy", "run a, run a, run a");
    assert_eq!(&*sim.run.report().errors[0].failure.message, "attempt 2");
    Sim::of("steps: {a: {uses: t/do, retry: 1, with: {run: [retry]}}}")
        .expect("failed: a retries_exceeded", "run a, run a");
}

#[test]
fn only_the_codes_that_are_covered_are_retried() {
    Sim::of("steps: {a: {uses: t/do, retry: {max: 5, on: [down]}, with: {run: [down, declined]}}}")
        .expect("failed: a declined", "run a, run a");
    Sim::of("steps: {a: {uses: t/do, with: {run: [retry, retry, down]}}}")
        .expect("failed: a down", "run a, run a, run a");
}

#[test]
fn a_backoff_holds_no_slot_and_needs_one_tick() {
    let mut sim = Sim::start(
        "{concurrency: 1, steps: {a: {uses: t/do, retry: {max: 1, delay: 1h, max_delay: 1h, jitter: false}, with: {run: [down, done]}}, b: {uses: t/do}}}",
    );
    sim.until("run_complete b");
    assert_eq!(
        (sim.run.has_requests(), sim.run.wake_at()),
        (false, Some(3_600_001 * MILLISECOND))
    );
    sim.settle()
        .expect(r#"succeeded: "b""#, "run a, run b, run a");
    assert_eq!(
        sim.journal
            .iter()
            .filter(|record| matches!(record.1, Event::Tick))
            .count(),
        1
    );
}

#[test]
fn waits_double_up_to_their_cap_unless_the_step_names_one() {
    let starts = |run: &str| {
        let sim = Sim::of(&format!(
            "steps: {{a: {{uses: t/do, with: {{run: [{run}], ms: 0}}, retry: {{max: 200, delay: 1s, max_delay: 5s, jitter: false}}}}}}"
        ));
        sim.events
            .iter()
            .filter(|event| event.event.is_start())
            .map(|event| event.time / MILLISECOND)
            .collect::<Vec<_>>()
    };
    let times = starts("down");
    assert_eq!(
        (&times[..6], times[200]),
        (&[0, 1000, 3000, 7000, 12_000, 17_000][..], 992_000)
    );
    assert_eq!(starts("busy")[..3], [0, 7, 14]);
}

#[test]
fn compensate_decides_what_follows() {
    let of = |more: &str| {
        Sim::of(&format!(
            "steps: {{z: {{uses: t/do}}, a: {{uses: t/guarded, wait_for: z, {more}}}}}"
        ))
    };
    of("with: {run: [trap]}").expect("failed: a trap", "run z, run a, compensate a, undo z");
    of("with: {run: [no], compensate: [recovered]}")
        .expect(r#"succeeded: "recovered""#, "run z, run a, compensate a")
        .undo(&[])
        .expect("undone", "run z, run a, compensate a, undo a, undo z");
    of("with: {run: [no, done], compensate: [retry]}")
        .expect(r#"succeeded: "a""#, "run z, run a, compensate a, run a");
    of("retry: {max: 1, on: []}, with: {run: [no, never], compensate: [retry]}").expect(
        "stuck: a never, a is in_doubt",
        "run z, run a, compensate a, run a, compensate a, undo z",
    );
    of("with: {run: [no], compensate: [broken]}").expect(
        "stuck: a no, a broken, a is compensate_failed",
        "run z, run a, compensate a, undo z",
    );
}

#[test]
fn a_step_that_waited_to_retry_is_compensated() {
    Sim::of("steps: {a: {uses: t/guarded, retry: {max: 1, delay: 20s}, with: {run: [down]}}, b: {uses: t/do, with: {run: [no], ms: 9}}}")
        .expect("failed: b no", "run a, run b, compensate a");
}

#[test]
fn a_failed_undo_does_not_stop_the_rollback_and_only_it_is_tried_again() {
    Sim::of("steps: {a: {uses: t/do}, b: {uses: t/do, wait_for: a, with: {undo: [retry, broken, done]}}, c: {flunk: no, wait_for: b}}")
        .expect("stuck: c flunk, b broken, b is undo_failed", "run a, run b, undo b, undo b, undo a")
        .undo(&[])
        .expect("failed: c flunk, b broken", "run a, run b, undo b, undo b, undo a, undo b");
}

#[test]
fn an_undo_gets_five_attempts() {
    Sim::of("steps: {a: {uses: t/do, with: {undo: [retry]}}}")
        .undo(&[])
        .expect(
            "stuck: a retries_exceeded, a is undo_failed",
            "run a, undo a, undo a, undo a, undo a, undo a",
        )
        .undo(&["a"])
        .expect(
            "undone: a retries_exceeded",
            "run a, undo a, undo a, undo a, undo a, undo a",
        );
}

#[test]
fn an_unknown_outcome_is_in_doubt_until_a_person_settles_it() {
    for run in ["trap", "trap, declined"] {
        let mut sim = Sim::of(&format!(
            "steps: {{a: {{uses: t/do, retry: 1, with: {{run: [{run}]}}}}}}"
        ));
        assert!(
            sim.undo(&[]).outcome().ends_with("a is in_doubt"),
            "{}",
            sim.outcome()
        );
        assert!(sim.undo(&["a"]).outcome().starts_with("failed"));
        assert_eq!(sim.made(), "run a, run a");
    }
    Sim::of("steps: {a: {uses: t/bare, with: {run: [trap]}}}")
        .expect("failed: a trap, a is left in_doubt", "run a");
}

#[test]
fn a_workflow_can_supply_either_callback() {
    let mut sim = Sim::of(
        "
steps:
  a: {uses: t/bare, with: {n: 1}, undo: {uses: t/remove, with: {key: '${{ result }}', n: '${{ args.n }}'}}}
  b: {uses: t/do, wait_for: a, undo: false}
  c: {uses: t/do, wait_for: b, with: {run: [no]}, compensate: {recover: '${{ error.code }}'}}
  d: {uses: t/do, with: {run: ['${{ steps.c }}']}, compensate: {uses: t/echo, with: {why: '${{ error.message }}'}}}
",
    );
    sim.expect(
        "failed: d no, b is left no_undo",
        "run a, run b, run c, run d, run d, run a",
    );
    assert_eq!(sim.effects(), "b");
    assert_eq!(
        sim.calls[4].invocation.arguments.args.to_json(),
        r#"{"why":"attempt 1"}"#
    );
    assert_ne!(sim.calls[0].invocation.key, sim.calls[5].invocation.key);

    Sim::of("steps: {a: {uses: t/bare, undo: {uses: t/remove, with: {run: [halt]}}}}")
        .undo(&[])
        .expect("stuck: a invalid_result, a is undo_failed", "run a, run a");
}

#[test]
fn a_rollback_outlives_the_deadline_that_caused_it() {
    let mut sim = Sim::of(
        "{deadline: 1s, steps: {a: {uses: t/do, with: {undo: [retry, retry, done]}, undo_retry: {max: 2, delay: 20s}}, wait: {sleep: 1h}}}",
    );
    sim.expect("failed: deadline", "run a, undo a, undo a, undo a");
    assert_eq!(sim.events.last().unwrap().event, EventKind::UndoComplete);
}

#[test]
fn a_step_that_never_started_is_not_compensated() {
    let mut sim = Sim::of(
        "steps: {a: {uses: t/echo, with: {x: 1}}, b: {uses: t/guarded, retry: 3, with: {y: '${{ steps.a.y }}'}}}",
    );
    sim.expect("failed: b expression", "run a");
    let message = &sim.run.report().errors[0].failure.message;
    assert!(
        message.contains("steps.a") && message.contains('x'),
        "{message}"
    );
}

#[test]
fn the_slot_that_a_failure_frees_is_not_given_away() {
    Sim::of("{concurrency: 1, steps: {a: {uses: t/do, with: {run: [no]}}, b: {uses: t/do}}}")
        .expect("failed: a no", "run a");
}

#[test]
fn a_wrapper_stays_in_doubt_when_a_rollback_cuts_its_next_attempt_short() {
    let mut sim = Sim::of(
        "steps: {w: {retry: 1, with: {run: [trap]}, around: {uses: t/wrap, steps: {wait: {sleep: 10s}}}}, late: {sleep: 15s}, end: {flunk: no, wait_for: late}}",
    );
    sim.expect(
        "stuck: end flunk, w rolling_back, w is in_doubt",
        "run w, run w, run w, run w",
    );
}
