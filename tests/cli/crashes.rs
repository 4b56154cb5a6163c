//! `kill -9`, judged by a ledger outside the engine.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::{Process, Project, eventually};

/// Every kind of body, with 15 effects.
const SAGA: &str = "
    inputs: {fail: boolean}
    context: {effect: {dir: /ledger, before_ms: 4, after_ms: 4, undo_ms: 8}}
    steps:
      first: &effect {uses: kit/effect, with: '${{ context.effect }}'}
      beside: *effect
      each:
        wait_for: first
        map:
          pages: {uses: kit/pages, with: {total: 3}}
          batch_size: 2
          concurrency: 2
          steps:
            a: *effect
            pick: {wait_for: a, switch: {on: '${{ item }}', cases: [{equals: 1, steps: {}}], default: {steps: {b: *effect}}}}
      wrapped: {wait_for: first, with: {times: 2}, around: {uses: kit/wrap, steps: {c: *effect}}}
      child: {wait_for: each, compose: child.yaml}
      again: {wait_for: wrapped, recurse: {max_iterations: 2, steps: {d: {group: {steps: {e: *effect}}}}, return: '${{ args }}'}}
      emit: {uses: kit/emit, wait_for: again, with: {steps: {emitted: {uses: kit/effect, with: {dir: /ledger}}}}}
      last:
        uses: kit/guarded_effect
        wait_for: [beside, child, emit]
        with: {dir: /ledger, fail: '${{ inputs.fail }}', after_ms: 4}
";
const CHILD: &str = "steps: {f: &effect {uses: kit/effect, with: '${{ context.effect }}'}, g: {<<: *effect, wait_for: f}}";
const EFFECTS: usize = 15;

#[derive(Debug, Default)]
struct Tally {
    runs: u64,
    forward: u64,
    in_rollback: u64,
    /// Calls that reached the ledger again after a kill.
    repeats: usize,
}

/// Kills the process a little after fewer than `calls` further calls, or at its very start.
fn kill_at_random(
    project: &Project,
    mut process: Process,
    calls: usize,
    random: &mut fastrand::Rng,
) -> Option<i32> {
    let target = project.calls().len() + random.usize(0..calls);
    eventually("the run gets further", || {
        (process.has_ended() || project.calls().len() >= target).then_some(())
    });
    std::thread::sleep(Duration::from_micros(random.u64(0..15_000)));
    let ended = process.kill();
    assert!(matches!(ended.code, None | Some(0 | 1 | 4)), "{ended:#?}");
    ended.code
}

fn run_to_the_end(seed: u64, tally: &mut Tally) {
    let (mut random, fails) = (fastrand::Rng::with_seed(seed), seed.is_multiple_of(2));
    let project = Project::with(SAGA);
    project.write_workflow("child.yaml", CHILD);
    let start = format!("run main.yaml LEDGER --id one -i fail={fails}");
    let code = loop {
        if let Some(code) = kill_at_random(&project, project.start(&start), 8, &mut random) {
            break code;
        }
        let is_rolling_back = project.calls().iter().any(|call| !call.starts_with("run"));
        *if is_rolling_back {
            &mut tally.in_rollback
        } else {
            &mut tally.forward
        } += 1;
    };

    let log = project.read("ledger/log");
    let mut keys = BTreeMap::<_, BTreeSet<_>>::new();
    let mut last_phase = BTreeMap::new();
    for line in log.lines() {
        let [phase, path, key, attempt] = line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        assert_eq!(
            attempt, "1",
            "seed {seed}: a crash spends no attempt\n{log}"
        );
        keys.entry(path).or_default().insert(key);
        let earlier = last_phase.insert(path, phase);
        assert!(
            phase != "run" || earlier.is_none_or(|earlier| earlier == "run"),
            "seed {seed}: {path} ran after its undo\n{log}"
        );
    }
    assert!(
        keys.len() == EFFECTS && keys.values().all(|keys| keys.len() == 1),
        "seed {seed}\n{log}"
    );
    let expected = if fails { (1, 0) } else { (0, EFFECTS) };
    assert_eq!(
        (code, project.effects().len()),
        expected,
        "seed {seed}\n{log}"
    );
    tally.runs += 1;
    tally.repeats += log.lines().count() - if fails { 2 * EFFECTS } else { EFFECTS };
}

/// `BACKSTITCH_TEST_KILLS` asks for more.
fn kills() -> u64 {
    std::env::var("BACKSTITCH_TEST_KILLS").map_or(48, |kills| kills.parse().unwrap())
}

#[test]
fn killed_at_random_every_effect_is_there_once_or_undone() {
    let (kills, mut tally) = (kills(), Tally::default());
    while tally.forward + tally.in_rollback < kills || tally.in_rollback < kills / 6 {
        run_to_the_end(tally.runs, &mut tally);
    }
    println!("{tally:?}");
}

/// No call of it can be repeated: the `once` steps must not be, and the others refuse.
const UNREPEATABLE: &str = "
    inputs: {fail: boolean}
    context: {effect: {dir: /ledger, before_ms: 3, after_ms: 3, undo_ms: 6, refuses_repeat: true}}
    steps:
      first: &effect {uses: kit/effect, with: '${{ context.effect }}'}
      once: &once {<<: *effect, once: true, retry: 2, wait_for: first}
      once_mail: {<<: *once, undo: false}
      each:
        wait_for: first
        retry: {max: 1, delay: 1ms}
        map:
          source: [1, 2, 3]
          concurrency: 2
          steps:
            charge: {<<: *effect, retry: {max: 1, delay: 1ms}}
            guarded: {<<: *effect, uses: kit/guarded_effect}
      once_wrapper: {wait_for: once, once: true, with: {dir: /ledger}, around: {uses: kit/wrap, steps: {inner: *effect}}}
      last: {uses: kit/guarded_effect, wait_for: [each, once_mail, once_wrapper], with: {dir: /ledger, fail: '${{ inputs.fail }}'}}
";

/// Gives the run's status, once the ledger agrees with its report.
fn check_unrepeatable_run(project: &Project, run: &Value, seed: u64) -> String {
    let log = project.read("ledger/log");
    let story = format!("seed {seed}: {run:#}\n{log}");
    let calls = project.calls();
    for step in ["once", "once_mail", "once_wrapper"] {
        let entries = [format!("run {step}"), format!("refused {step}")];
        let entered = calls.iter().filter(|call| entries.contains(call));
        assert!(entered.count() <= 1, "{story}");
    }

    // A kill can come between the making of an effect's file and the writing of its path.
    let path_of = |key: &String| {
        let line = log.lines().find(|line| line.contains(key.as_str()));
        line.and_then(|line| line.split(' ').nth(1))
            .map(String::from)
    };
    let mut effects: Vec<_> = (project.effects().into_iter())
        .filter_map(|(key, path)| path_of(&key).or(Some(path).filter(|it| !it.is_empty())))
        .collect();
    effects.sort();
    assert!(effects.windows(2).all(|it| it[0] != it[1]), "{story}");
    let paths = |list: &str| -> Vec<_> {
        let items = run[list].as_array().unwrap().iter();
        items.map(|it| it["step"].as_str().unwrap()).collect()
    };
    let status = run["status"].as_str().unwrap();
    if status == "succeeded" {
        assert_eq!(effects.len(), 11, "{story}");
    } else {
        let (left, outstanding) = (paths("left"), paths("outstanding"));
        assert!(left.iter().all(|path| *path == "once_mail"), "{story}");
        assert_eq!(status == "stuck", !outstanding.is_empty(), "{story}");
        let is_named = |path: &String| [&left, &outstanding].iter().any(|it| it.contains(&&**path));
        assert!(effects.iter().all(is_named), "{story}");
    }
    status.into()
}

#[test]
fn killed_at_random_no_once_step_is_entered_twice_and_every_effect_is_named() {
    let (mut killed, mut endings) = (0, BTreeMap::<String, u64>::new());
    for seed in 0u64.. {
        let (mut random, project) = (fastrand::Rng::with_seed(seed), Project::with(UNREPEATABLE));
        project.write("ledger/log", "");
        let start = format!("run main.yaml LEDGER --id one -i fail={}", seed % 2 == 0);
        // Few kills, since nearly any of them leaves the run stuck.
        for _ in 0..random.usize(1..=2) {
            let code = kill_at_random(&project, project.start(&start), 24, &mut random);
            killed += u64::from(code.is_none());
        }
        project.run(&start);
        let status = check_unrepeatable_run(&project, &project.show("one"), seed);
        *endings.entry(status).or_default() += 1;
        if killed >= kills() && endings.len() == 3 {
            break;
        }
    }
    println!("{killed} kills, {endings:?}");
}

#[test]
fn a_call_in_flight_is_repeated_unless_it_is_once() {
    for (once, code, calls) in [
        (false, 0, ["run a", "run a"]),
        (true, 1, ["run a", "compensate a"]),
    ] {
        let project = Project::with(&format!(
            "steps: {{a: {{uses: kit/guarded_effect, once: {once}, with: {{dir: /ledger, after_ms: 2000}}}}}}"
        ));
        let process = project.start("run main.yaml LEDGER --id one");
        project.await_call("run a");
        process.kill();
        assert!(project.show("one")["stalled"].is_string());
        let run = project
            .run("resume one --json --events events")
            .exits(code)
            .json();
        assert_eq!(project.events("events")[0], "run_error a");
        assert_eq!(project.calls(), calls);
        assert_eq!(
            run["errors"][0]["code"],
            if once {
                json!("interrupted")
            } else {
                json!(null)
            }
        );
    }
}

#[test]
fn a_pipeline_that_is_killed_writes_each_row_once() {
    const ROWS: usize = 300;
    let project = Project::with(
        "
        steps:
          rows:
            map:
              pages: {uses: csv/read, with: {path: /ledger/in.csv}}
              batch_size: 20
              concurrency: 4
              keep: false
              steps:
                write: {uses: jsonl/write, with: {path: /ledger/out.jsonl, rows: ['${{ item.n }}']}}
        ",
    );
    project.write(
        "ledger/in.csv",
        (0..ROWS).fold("n,square\n".to_owned(), |text, n| {
            text + &format!("{n},{}\n", n * n)
        }),
    );
    let written = || std::fs::read_to_string(project.path("ledger/out.jsonl")).unwrap_or_default();
    for share in [1, 2] {
        let mut process = project.start("run main.yaml LEDGER --id one");
        eventually("more rows are written", || {
            (process.has_ended() || written().lines().count() > share * ROWS / 3).then_some(())
        });
        assert!(matches!(process.kill().code, None | Some(0)));
    }
    assert_eq!(
        project.run("run main.yaml LEDGER --id one").exits(0).json(),
        ROWS
    );
    let mut rows: Vec<usize> = written()
        .lines()
        .map(|line| line.trim_matches('"').parse().unwrap())
        .collect();
    rows.sort();
    assert_eq!(rows, Vec::from_iter(0..ROWS));
    project.run("undo one").exits(0);
    assert!(!project.path("ledger/out.jsonl").exists());
}
