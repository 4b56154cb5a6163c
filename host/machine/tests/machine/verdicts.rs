//! What a run says of its effects, in the corners: doubt, `once`, queues and cancelled rollbacks.

use backstitch_machine::{
    Event, Function, MAX_NAMED, Outcome, Rejection, Reply, Returned, Rules, Setup, Status,
};

use crate::sim::{MILLISECOND, Sim, plan, setup};

const CANCEL: Event = Event::Cancel { reason: None };

#[test]
fn a_lost_call_whose_repeat_fails_is_in_doubt() {
    let workflow = "steps: {a: {uses: t/do, with: {run: [refused]}}}";
    Sim::of(workflow).expect("failed: a refused", "run a");
    let (mut crashed, mut halted) = (Sim::start(workflow), Sim::start(workflow));
    crashed.crash();
    halted.send(Event::Halt).send(Event::CutOff);
    for sim in [&mut crashed, &mut halted] {
        sim.resume()
            .settle()
            .expect("stuck: a refused, a is in_doubt", "run a, run a");
    }
}

#[test]
fn a_run_of_the_first_rules_gets_the_fixes_once_they_are_raised() {
    for (is_raised, outcome) in [
        (false, "failed: a refused"),
        (true, "stuck: a refused, a is in_doubt"),
    ] {
        let workflow = "steps: {a: {uses: t/do, with: {run: [refused]}}}";
        let rules = Rules::FIRST;
        let mut sim = Sim::new(plan(&[("main.yaml", workflow)]), Setup { rules, ..setup() });
        // The call is lost under the first rules.
        sim.resume().crash().resume();
        if is_raised {
            sim.send(Event::Rules(Rules::LATEST));
            assert!(sim.try_send(Event::Rules(Rules::FIRST)).is_err());
        }
        sim.settle().crash().expect(outcome, "run a, run a");
    }
}

#[test]
fn a_reply_to_another_call_is_rejected() {
    let mut sim = Sim::start("steps: {a: {uses: t/do}, b: {uses: t/do}}");
    let mut undo = sim.calls[0].invocation.clone();
    undo.function = Function::Undo(true.into());
    let mut second_attempt = sim.calls[0].invocation.clone();
    second_attempt.attempt = 2;
    for other in [sim.calls[1].invocation.clone(), undo, second_attempt] {
        let reply = Reply::Returned(Returned::new(&other, Outcome::Done(true.into())));
        let rejected = sim.try_send(Event::Reply(1, reply));
        assert_eq!(rejected, Err(Rejection::WrongCall(1)));
    }
}

#[test]
fn a_failure_s_details_carry_doubt() {
    Sim::of("steps: {a: {uses: t/do, with: {run: [gateway]}}}")
        .expect("stuck: a http_504, a is in_doubt", "run a");
    Sim::of("steps: {a: {uses: t/do, retry: 1, with: {run: [gateway, done]}}}")
        .expect(r#"succeeded: "a""#, "run a, run a");
    // The wrapper only passes on the failure of a step that has been compensated.
    Sim::of("steps: {w: {around: {uses: t/wrap, steps: {a: {uses: t/guarded, with: {run: [gateway]}}}}}}")
        .expect("failed: w[0]/a http_504", "run w, run w[0]/a, compensate w[0]/a, run w");
}

#[test]
fn undo_tries_again_a_compensation_that_did_not_finish() {
    let mut sim = Sim::of(
        "steps: {a: {uses: t/guarded, retry: 0, with: {run: [trap], compensate: [retry]}}}",
    );
    sim.expect("stuck: a trap, a is in_doubt", "run a, compensate a")
        .undo(&[])
        .expect(
            "stuck: a trap, a is in_doubt",
            "run a, compensate a, compensate a",
        )
        .undo(&["a"])
        .expect("failed: a trap", "run a, compensate a, compensate a");
    assert_eq!(sim.run.report().settled, ["a".into()]);
}

#[test]
fn recover_alone_goes_on_and_leaves_the_doubt_to_a_rollback() {
    let of = |uses: &str, run: &str| {
        Sim::of(&format!(
            "steps: {{a: {{uses: t/{uses}, with: {{run: [{run}]}}, compensate: {{recover: 0}}}}}}"
        ))
    };
    of("do", "trap")
        .expect("succeeded: 0, a is left in_doubt", "run a")
        .undo(&[])
        .expect("stuck: a trap, a is in_doubt", "run a");
    of("guarded", "trap")
        .undo(&[])
        .expect("undone", "run a, compensate a");
    of("mail", "trap")
        .undo(&[])
        .expect("undone: a is left in_doubt", "run a");
    of("do", "declined")
        .expect("succeeded: 0", "run a")
        .undo(&[])
        .expect("undone", "run a");
}

#[test]
fn a_body_is_not_run_again_while_a_step_in_it_is_in_doubt() {
    let entries = |step: &str| {
        let body = format!("steps: {{a: {{{step}}}}}");
        [
            format!("retry: 1, group: {{{body}}}"),
            format!("retry: 1, group: {{steps: {{m: {{map: {{source: [1], {body}}}}}}}}}"),
            format!("retry: 1, around: {{uses: t/wrap, {body}}}"),
            format!("with: {{times: 2, swallow: true}}, around: {{uses: t/wrap, {body}}}"),
        ]
        .map(|outer| {
            let sim = Sim::of(&format!("steps: {{b: {{{outer}}}}}"));
            assert_ne!(sim.run.status(), Status::Stuck);
            sim.made().matches("/a").count()
        })
    };
    assert_eq!(entries("uses: t/mail, with: {run: [gateway]}"), [1; 4]);
    assert_eq!(
        entries("uses: t/mail, once: true, with: {run: [timeout]}"),
        [1; 4]
    );
    assert_eq!(entries("uses: t/mail, with: {run: [timeout]}"), [2; 4]);
    assert_eq!(
        entries("uses: t/mail, once: true, with: {run: [declined]}"),
        [2; 4]
    );
}

#[test]
fn a_body_is_not_run_again_over_a_once_step_that_stays_done() {
    let of = |uses: &str, retry: &str| {
        Sim::of(&format!(
            "steps: {{b: {{retry: {retry}, group: {{steps: {{a: {{uses: t/{uses}, once: true}}, c: {{flunk: no, wait_for: a}}}}}}}}}}"
        ))
    };
    let mut sim = of("mail", "1");
    sim.expect("failed: b/c flunk, b/a is left no_undo", "run b/a");
    assert!(
        sim.logs[0]
            .1
            .message
            .contains("a `once` step in it stays done")
    );
    assert_eq!(of("mail", "{max: 1, on: flunk}").made(), "run b/a, run b/a");
    assert_eq!(of("do", "1").made(), "run b/a, undo b/a, run b/a, undo b/a");
}

#[test]
fn a_once_step_is_retried_only_for_a_code_that_is_named() {
    for (keys, entries) in [
        ("retry: 2, with: {run: [timeout, done]}", 1),
        ("retry: 2, with: {run: [declined, done]}", 1),
        ("with: {run: [busy, done]}", 1),
        ("with: {run: [declined, done], compensate: [retry]}", 1),
        (
            "retry: {on: [timeout]}, with: {run: [timeout, declined, done]}",
            2,
        ),
        ("retry: {on: [busy]}, with: {run: [busy, done]}", 2),
    ] {
        let sim = Sim::of(&format!(
            "steps: {{a: {{uses: t/guarded, once: true, {keys}}}}}"
        ));
        assert_eq!(sim.made().matches("run a").count(), entries, "{keys}");
    }
}

/// Three `once` steps, of which only the first has room.
fn queued(first: &str) -> Sim {
    let workflow = format!(
        "steps: {{a: {{uses: t/do, once: true, with: {{run: [{first}]}}}}, b: &once {{uses: t/do, once: true}}, c: *once}}"
    );
    let mut sim = Sim::new(plan(&[("main.yaml", workflow)]), setup());
    sim.quota = 1;
    sim.resume();
    sim
}

#[test]
fn a_call_that_only_queued_has_not_begun() {
    queued("declined")
        .settle()
        .expect("failed: a declined", "run a");
    queued("done")
        .crash()
        .resume()
        .settle()
        .expect("stuck: a interrupted, a is in_doubt", "run a");
    queued("done")
        .send(CANCEL)
        .settle()
        .undo(&[])
        .expect("undone", "run a, undo a");
    for pause in [Event::Suspend, Event::Halt] {
        let mut sim = queued("done");
        assert_eq!(sim.send(pause).settle().made(), "run a");
        sim.crash()
            .resume()
            .settle()
            .expect(r#"succeeded: "c""#, "run a, run b, run c");
    }
}

#[test]
fn a_cancelled_rollback_counts_what_it_does_not_name() {
    let total = MAX_NAMED + 300;
    let mut sim = Sim::start(&format!(
        "steps: {{m: {{map: {{pages: {{uses: t/pages, with: {{total: {total}}}}}, steps: {{a: {{uses: t/do}}, b: {{uses: t/mail}}}}}}}}, end: {{flunk: no, wait_for: m}}}}"
    ));
    while sim.ledger.undoable.len() > total - 7 || sim.run.status() == Status::Running {
        sim.advance();
    }
    let report = sim.send(CANCEL).settle().crash().run.report();
    let named = report.outstanding.len();
    assert_eq!(report.status, Status::Stuck);
    assert!(named >= MAX_NAMED && report.outstanding_omitted > 0);
    assert_eq!(
        named + report.outstanding_omitted as usize,
        sim.ledger.undoable.len()
    );
    assert_eq!(
        (report.left.steps.len(), report.left.omitted),
        (MAX_NAMED, 300)
    );

    let skipped = report.outstanding[500].step.clone();
    assert_eq!(sim.undo(&[&skipped]).effects(), &*skipped);
}

#[test]
fn a_cancelled_rollback_names_a_call_that_it_cut_off() {
    let mut sim = Sim::start(
        "steps: {z: {uses: t/do}, slow: {uses: t/do, wait_for: z, with: {ms: 900}}, bad: {uses: t/do, wait_for: z, with: {run: [no]}}}",
    );
    let made = "run z, run slow, run bad";
    sim.until("run_error bad")
        .send(CANCEL)
        .send(Event::CutOff)
        .settle()
        .expect("stuck: bad no, slow is cancelled, z is cancelled", made)
        .undo(&["slow"])
        .expect("failed: bad no", &format!("{made}, undo z"));
}

#[test]
fn a_cancelled_rollback_that_has_left_nothing_is_not_stuck() {
    let mut sim = Sim::start("steps: {a: {uses: t/do}, end: {flunk: no, wait_for: a}}");
    sim.until("undo_start a")
        .send(CANCEL)
        .settle()
        .expect("failed: end flunk", "run a, undo a");
}

#[test]
fn what_stays_done_is_listed_once_its_part_of_the_run_is_rolled_back() {
    Sim::of(
        "
steps:
  read: {uses: t/echo}
  said: {uses: t/mail, read_only: true}
  denied: {uses: t/echo, read_only: false}
  m:
    map:
      source: [true, false]
      on_error: collect
      keep: false
      steps: {a: {uses: t/mail}, b: {flunk: no, when: '${{ item }}', wait_for: a}}
",
    )
    .expect(
        r#"succeeded: {"ok":1,"error":1}, m[0]/a is left no_undo"#,
        "run read, run said, run denied, run m[0]/a, run m[1]/a",
    )
    .undo(&[])
    .expect(
        "undone: m[0]/a is left no_undo, denied is left no_undo, m[1]/a is left no_undo",
        "run read, run said, run denied, run m[0]/a, run m[1]/a",
    );
}

#[test]
fn an_error_that_a_later_undo_cured_says_so() {
    let mut sim = Sim::of(
        "steps: {a: {uses: t/do, with: {undo: [down, done]}}, b: {uses: t/do, wait_for: a, with: {undo: [down]}}, c: {flunk: no, wait_for: b}}",
    );
    let report = sim.undo(&["b"]).run.report();
    let errors = report
        .errors
        .iter()
        .map(|error| (&*error.step, error.cured));
    assert_eq!(
        Vec::from_iter(errors),
        [("c", false), ("b", false), ("a", true)]
    );
}

#[test]
fn a_wait_that_is_asked_for_is_bounded() {
    for (retry, run, seconds) in [
        ("1", "throttled", 3600),
        ("{max: 1, max_delay: 30s}", "throttled", 30),
        ("{max: 1, max_delay: 2d}", "throttled", 86_400),
        ("{max: 1, max_delay: 0s}", "busy", 0),
    ] {
        let sim = Sim::of(&format!(
            "steps: {{a: {{uses: t/do, retry: {retry}, with: {{run: [{run}, done], ms: 0}}}}}}"
        ));
        assert_eq!(sim.time, seconds * 1000 * MILLISECOND, "{retry}");
    }
}

#[test]
fn a_clock_that_is_set_back_lengthens_no_wait_past_its_own_length() {
    const HOUR: u64 = 3_600_000 * MILLISECOND;
    let mut sim = Sim::start(
        "{deadline: 5h, steps: {ask: {interrupt: {}}, nap: {sleep: 1s, wait_for: ask}, last: {interrupt: {}, wait_for: nap}}}",
    );
    sim.time = 2 * HOUR;
    sim.pay("ask", true).unwrap();
    sim.time = HOUR;
    sim.send(Event::Tick);
    assert_eq!(sim.run.wake_at(), Some(HOUR + 1000 * MILLISECOND));
    // The deadline was set by the right clock, and does not come early.
    assert_eq!(sim.settle().run.wake_at(), Some(5 * HOUR));
}

#[test]
fn a_source_that_repeats_itself_fails() {
    let of = |script: &str| {
        Sim::of(&format!(
            "steps: {{m: {{map: {{pages: {{uses: t/pages, with: {{script: [{script}]}}}}, keep: false, steps: {{}}}}}}}}"
        ))
        .outcome()
    };
    let (one, two) = ("{items: [1], next: a}", "{items: [2], next: b}");
    assert_eq!(of(one), "failed: m/(page 1) invalid_result");
    assert_eq!(
        of(&format!("{one}, {two}")),
        "failed: m/(page 2) invalid_result"
    );
    // A scroll keeps its cursor, and equal rows may stand on two pages.
    let rest = "{items: [3], next: a}, {items: [3], next: c}, {items: [3]}";
    assert_eq!(of(&format!("{one}, {rest}")), "succeeded: 4");
}
