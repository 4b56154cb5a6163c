//! Halts, interrupts, cancels and crashes.

use backstitch_machine::{Event, Setup, Status};

use crate::sim::{MILLISECOND, Sim, plan, setup};

const CANCEL: Event = Event::Cancel { reason: None };

#[test]
fn a_halt_records_the_steps_in_flight_and_starts_no_more() {
    Sim::of("steps: {h: {uses: t/do, with: {run: [halt], value: 1}}, slow: {uses: t/do, with: {ms: 50}}, next: {uses: t/echo, with: {h: '${{ steps.h }}'}}}")
        .expect("halted", "run h, run slow")
        .crash()
        .resume()
        .settle()
        .expect(r#"succeeded: {"h":1}"#, "run h, run slow, run next");
}

#[test]
fn a_failure_beats_a_halt() {
    Sim::of("steps: {h: {uses: t/do, with: {run: [halt]}}, bad: {uses: t/do, with: {run: [no], ms: 50}}}").expect("failed: bad no", "run h, run bad, undo h");
}

#[test]
fn a_halt_cuts_off_all_but_a_once_call() {
    let mut sim = Sim::start(
        "steps: {a: {uses: t/do, with: {ms: 50}}, b: {uses: t/do, once: true, with: {ms: 50}}}",
    );
    sim.send(Event::Halt)
        .send(Event::CutOff)
        .settle()
        .expect("halted", "run a, run b");
    assert_eq!(sim.story()[2..], ["run_error a", "run_complete b"]);
    sim.resume()
        .settle()
        .expect(r#"succeeded: "b""#, "run a, run b, run a");
}

#[test]
fn an_interrupt_blocks_only_its_dependants_and_may_be_answered_early() {
    let workflow = "steps: {other: {uses: t/do, with: {ms: 50}}, first: {interrupt: {}}, second: {interrupt: {schema: {type: string}}, wait_for: first}}";
    let mut sim = Sim::of(workflow);
    sim.expect("halted: first waits", "run other");
    assert!(sim.pay("second", 1u64).is_err() && sim.pay("other", "text").is_err());
    sim.pay("second", "early").unwrap();
    assert!(sim.pay("second", "again").is_err());
    sim.pay("first", true).unwrap();
    sim.settle().expect(r#"succeeded: "early""#, "run other");
}

#[test]
fn timers_count_while_a_run_is_halted() {
    for (default, outcome) in [
        (", default: 0", "succeeded: 0"),
        ("", "failed: ask timeout"),
    ] {
        let mut sim = Sim::of(&format!(
            "steps: {{ask: {{interrupt: {{timeout: 1h{default}}}}}}}"
        ));
        sim.time += 3_600_000 * MILLISECOND;
        assert!(sim.crash().resume().pay("ask", true).is_err());
        sim.settle().expect(outcome, "");
    }
}

#[test]
fn nothing_turns_a_rollback_around() {
    let mut sim = Sim::start(
        "steps: {a: {uses: t/do}, ask: {interrupt: {}}, b: {uses: t/do, wait_for: ask}, end: {flunk: no, wait_for: a}}",
    );
    assert!(sim.until("undo_start a").pay("ask", true).is_err());
    sim.crash()
        .resume()
        .settle()
        .expect("failed: end flunk", "run a, undo a, undo a");
}

#[test]
fn cancel_ends_a_backoff_at_once() {
    let mut sim = Sim::start(
        "steps: {z: {uses: t/do}, a: {uses: t/guarded, retry: {max: 1, delay: 20s}, with: {run: [down]}}}",
    );
    assert_eq!(
        sim.until("run_retry a").send(CANCEL).run.status(),
        Status::Cancelled
    );
    sim.expect("cancelled", "run z, run a")
        .undo(&[])
        .expect("undone", "run z, run a, compensate a, undo z");
}

#[test]
fn undo_settles_a_call_that_a_cancel_cut_off() {
    let mut sim = Sim::start("steps: {a: {uses: t/do, with: {ms: 50}}}");
    sim.send(CANCEL)
        .send(Event::CutOff)
        .expect("cancelled", "run a")
        .crash()
        .undo(&[])
        .expect("undone", "run a, run a, undo a");
}

#[test]
fn cancelling_a_rollback_leaves_the_run_stuck() {
    let mut sim = Sim::start(
        "steps: {a: {uses: t/do}, b: {uses: t/do, wait_for: a}, end: {flunk: no, wait_for: b}}",
    );
    sim.until("undo_start b")
        .send(CANCEL)
        .settle()
        .expect("stuck: end flunk, a is cancelled", "run a, run b, undo b");
    sim.undo(&[])
        .expect("failed: end flunk", "run a, run b, undo b, undo a");
}

#[test]
fn attempts_are_counted_across_crashes() {
    let mut sim = Sim::start("steps: {a: {uses: t/do, retry: 2, with: {run: [down]}}}");
    while sim.run.status().is_active() {
        sim.crash().resume().advance();
    }
    let attempts: Vec<_> = sim
        .calls
        .iter()
        .map(|call| call.invocation.attempt)
        .collect();
    assert_eq!(attempts, [1, 1, 2, 2, 3, 3]);
    assert!(
        sim.calls
            .iter()
            .all(|call| call.invocation.key == sim.calls[0].invocation.key)
    );
}

#[test]
fn a_call_lost_in_a_crash_is_repeated_even_in_a_rollback_unless_it_is_once() {
    for (more, outcome, made) in [
        (
            "uses: t/do",
            "failed: bad no",
            "run a, run bad, run a, undo a",
        ),
        (
            "uses: t/guarded, once: true",
            "failed: bad no, a interrupted",
            "run a, run bad, compensate a",
        ),
        (
            "uses: t/do, once: true, retry: 3",
            "stuck: bad no, a interrupted, a is in_doubt",
            "run a, run bad",
        ),
    ] {
        let mut sim = Sim::start(&format!(
            "steps: {{a: {{{more}, with: {{ms: 50}}}}, bad: {{uses: t/do, with: {{run: [no]}}}}}}"
        ));
        sim.until("run_error bad")
            .crash()
            .resume()
            .settle()
            .expect(outcome, made);
    }
}

#[test]
fn no_limit_blocks_a_rollback_or_a_cancel() {
    let workflow = "steps: {a: {uses: t/bare, undo: {uses: t/remove, with: {key: '${{ result }}', more: '${{ result * 99 }}'}}}, big: {collect: '${{ steps.a * 9 }}'}}";
    let mut sim = Sim::new(
        plan(&[("main.yaml", workflow)]),
        Setup {
            max_value: 100,
            ..setup()
        },
    );
    assert_eq!(
        sim.resume()
            .settle()
            .expect("failed: big size_limit", "run a, run a")
            .effects(),
        ""
    );

    let mut endless =
        Sim::start("steps: {r: {recurse: {until: '${{ result }}', steps: {s: {collect: false}}}}}");
    assert!(endless.advance());
    endless.send(CANCEL).settle().expect("cancelled", "");
}

#[test]
fn a_run_waits_for_its_lock_and_takes_it_again_to_be_undone() {
    let mut sim = Sim::of("{lock: 'stock-${{ run.id }}', steps: {a: {uses: t/do}}}");
    assert_eq!(
        sim.expect("queued", "").run.wanted_lock().as_deref(),
        Some("stock-run")
    );
    sim.send(Event::Locked)
        .settle()
        .undo(&[])
        .expect("queued", "run a");
    sim.send(Event::Locked)
        .settle()
        .expect("undone", "run a, undo a");
}
