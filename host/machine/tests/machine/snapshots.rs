//! Snapshots. Every other test restores one after each record too; see `sim::twins`.

use std::collections::BTreeSet;

use backstitch_core::Json;
use backstitch_machine::{
    Event, Machine, Record, Rejection, Reply, Rules, Setup, SnapshotError, Status,
};
use fastrand::Rng;
use serde_json::json;

use crate::case::{Case, chaos};
use crate::sim::{Sim, plan, setup, twins};

/// Each `${{ … ~ '' }}` is a wait for the sandbox, and `context.hooks` changes at each halt and resume.
const COMPUTED: &str = r#"
inputs:
  pin: {type: string, sensitive: true, transform: "${{ value ~ '' }}"}
  name: {type: string, transform: "${{ value ~ '!' }}"}
lock: "${{ inputs.name ~ inputs.pin }}"
deadline: 1h
middleware: [{init: t/hook, halt: t/hook, complete: t/hook, error: t/hook}, {init: t/hook, event: t/hook}]
steps:
  first:
    uses: t/bare
    when: "${{ inputs.name ~ '' }}"
    with: {pin: "${{ inputs.pin }}", seen: "${{ context.hooks }}", computed: "${{ context.hooks + 1 }}"}
    options: {seen: "${{ context.hooks + 2 }}"}
    undo: {uses: t/remove, with: {key: "${{ result ~ '' }}", run: [retry, done]}, options: {pin: "${{ args.pin ~ '' }}"}}
  skipped: {uses: t/do, when: "${{ 1 > 2 }}", else: "${{ inputs.pin ~ '?' }}"}
  recovered:
    uses: t/do
    with: {run: [failed]}
    compensate: {uses: t/echo, with: {why: "${{ error.code ~ '' }}"}, recover: "${{ result.why ~ '' }}"}
  chosen:
    switch:
      on: "${{ steps.skipped ~ '' }}"
      cases:
        - {equals: "${{ 'no' ~ '' }}", steps: {}}
        - {when: "${{ value ~ '' }}", steps: {t: {template: "{{ pin }}", with: {pin: "${{ inputs.pin ~ '' }}"}}}}
  counted:
    with: {n: "${{ 0 + 0 }}"}
    recurse:
      until: "${{ result.n > 1 }}"
      steps:
        nap: {sleep: "${{ 5 ~ 'ms' }}"}
        wait: {interrupt: {correlation_id: "${{ inputs.pin ~ args.n }}", timeout: 20ms, default: 1}}
      return: {n: "${{ args.n + 1 }}"}
  paged:
    map:
      pages: {uses: t/pages, with: {total: "${{ 1 + 2 }}"}, options: {o: "${{ 1 + 1 }}"}}
      batch_size: 2
      concurrency: 2
      steps: {inner: {compose: inner.yaml, with: {secret: "${{ 'a long secret ' ~ item }}"}}}
  logged: {debug: "${{ steps.chosen ~ steps.first }}"}
  last:
    flunk: "${{ 'pin ' ~ inputs.pin }}"
    when: "${{ context.fails and steps.paged and steps.counted }}"
return: "${{ [steps.recovered, steps.paged, inputs.pin] }}"
"#;

const INNER: &str = r#"
inputs: {secret: {type: string, sensitive: true}}
concurrency: 1
middleware: [{init: t/hook, halt: t/hook, error: t/hook, event: t/hook}]
steps:
  a: {uses: t/do, with: {value: "${{ inputs.secret }}"}}
  b: {uses: t/do, with: {run: [expand], steps: {b: {uses: t/do}, c: {uses: t/do, wait_for: [a, b]}}}}
  g:
    retry: {max: 1, delay: 5ms}
    group: {before: t/do, steps: {s: {uses: t/do, with: {seen: "${{ context.hooks + 0 }}"}}}, after: t/do}
  w: {around: {uses: t/wrap, steps: {s: {uses: t/do}}}, with: {times: 2}}
"#;

/// The kinds of the frames in a snapshot.
fn frames(snapshot: &str) -> impl Iterator<Item = String> {
    let lines = snapshot.lines().skip(3);
    lines.map(|line| line.split(' ').nth(1).unwrap().to_owned())
}

#[test]
fn a_run_can_be_saved_in_every_kind_of_wait() {
    let plan = plan(&[("main.yaml", COMPUTED), ("inner.yaml", INNER)]);
    let (mut kinds, mut endings) = (BTreeSet::new(), BTreeSet::new());
    for seed in 0..8 {
        let setup = Setup {
            inputs: Json::of(&json!({"pin": "4711", "name": "Ada"})),
            context: Json::of(&json!({"fails": seed % 2 == 0})),
            ..setup()
        };
        let mut sim = Sim::new(plan.clone(), setup);
        let mut random = Rng::with_seed(seed);
        sim.random = Some(random.fork());
        sim.resume();
        while sim.run.status().is_active() || sim.run.status() == Status::Halted {
            kinds.extend(frames(&sim.snapshot));
            if random.u32(..40) == 0 {
                _ = sim.try_send(Event::Halt);
            } else if random.u32(..100) == 0 {
                sim.crash().resume();
            } else if sim.try_send(Event::Locked).is_err() && !sim.advance() {
                sim.time = sim.run.wake_at().unwrap().min(sim.time + 20_000);
                sim.resume();
            }
        }
        endings.insert(sim.run.status().as_str());
        let shown = Json::of(&sim.events).to_json() + &Json::of(&sim.run.report()).to_json();
        assert!(!shown.contains("\"4711") && !shown.contains("long secret"));
    }
    assert_eq!(Vec::from_iter(endings), ["failed", "succeeded"]);
    assert_eq!(
        Vec::from_iter(kinds).join(" "),
        "body boundary call compensate compose evaluate group handler hook hooks interrupt map \
         middleware part payload plugin recurse rollback root settle sleep step switch timer with \
         workflow wrapper zone"
    );
}

/// The flood spends each record's budget of polls, so other tasks are saved while they are ready.
#[test]
fn a_run_can_be_saved_with_tasks_that_are_ready() {
    let mut busy_snapshots = 0;
    for seed in 0..6 {
        let items = vec![0; 2500 + 37 * seed as usize];
        let steps = json!({"a": {"collect": 1}, "b": {"collect": 2}});
        let flood = json!({"map": {"source": items, "concurrency": 1000 - seed, "keep": false, "steps": steps}});
        let case = Case::new(seed, 12).with_step("flood", flood);
        let (mut sim, mut meddle) = (case.sim(case.setup()), chaos(seed));
        let watch = |sim: &mut Sim| {
            busy_snapshots += usize::from(!sim.snapshot.contains(r#""ready":[]"#));
            meddle(sim);
        };
        case.live(&mut sim, watch, |_, _| ());
    }
    assert!(busy_snapshots >= 6, "{busy_snapshots}");
}

fn snapshot_at_rest(text: &str) -> String {
    let mut sim = Sim::of_large(text);
    twins::restart(&mut sim.run, &sim.setup)
}

#[test]
fn a_snapshot_does_not_grow_with_what_has_finished() {
    let map = |n| {
        format!(
            "steps:
              m: {{map: {{pages: {{uses: t/pages, with: {{total: {n}}}}}, keep: false, steps: {{s: {{uses: t/do}}}}}}}}
              wait: {{interrupt: {{}}, wait_for: m}}"
        )
    };
    let turns = |n| {
        format!(
            "steps:
              r: {{recurse: {{max_iterations: {n}, steps: {{s: {{uses: t/do}}}}, return: {{}}}}}}
              wait: {{interrupt: {{}}, wait_for: r}}"
        )
    };
    let chain = |n| {
        let steps = (1..n).map(|at| {
            format!(
                "  s{at}: {{uses: t/do, with: {{reads: '${{{{ steps.s{} }}}}'}}}}\n",
                at - 1
            )
        });
        let steps: String = steps.collect();
        format!(
            "steps:\n  s0: {{uses: t/do}}\n{steps}  wait: {{interrupt: {{}}, wait_for: s{}}}",
            n - 1
        )
    };
    for workflow in [&map as &dyn Fn(u32) -> String, &turns, &chain] {
        let [small, large] = [10, 3000].map(|n| snapshot_at_rest(&workflow(n)));
        assert!(large.len() < small.len() + 100, "{small}\n{large}");
    }
}

#[test]
fn a_map_remembers_few_pages_and_still_finds_a_long_cycle() {
    let page = |number: usize| json!({"items": [], "next": number});
    // Page 700 is page 300 again, and so on round. Page 512 comes back as page 912.
    let script = Vec::from_iter((0..700).chain(300..700).map(page));
    let pages = json!({"uses": "t/pages", "with": {"script": script}});
    let text = json!({"steps": {"m": {"map": {"pages": pages, "steps": {}}}}}).to_string();
    let mut sim = Sim::new(plan(&[("main.yaml", text)]), setup());
    sim.twin = None;
    sim.resume();
    let mut size_at = |page: usize| {
        while sim.calls.len() <= page {
            sim.advance();
        }
        twins::restart(&mut sim.run, &sim.setup).len()
    };
    let (early, late) = (size_at(60), size_at(690));
    assert!(late < early + 3000, "{early} and {late}");
    assert_eq!(
        sim.settle().outcome(),
        "failed: m/(page 912) invalid_result"
    );
}

const LOOP_OF_WAITS: &str = "steps:
  r:
    recurse:
      max_iterations: 9999
      steps:
        m: {map: {source: [1, 2], concurrency: 2, steps: {wait: {interrupt: {}}}}}
        never: {switch: {cases: [{when: false, steps: {wait: {interrupt: {}}}}]}}
      return: {}";

fn answer_turns(sim: &mut Sim, turns: std::ops::Range<u32>) {
    for turn in turns {
        for element in [1, 0] {
            sim.pay(&format!("r[{turn}]/m[{element}]/wait"), true)
                .unwrap();
        }
    }
}

#[test]
fn a_loop_forgets_its_interrupts_and_still_refuses_late_payloads() {
    let mut sim = Sim::of(LOOP_OF_WAITS);
    answer_turns(&mut sim, 0..2);
    let small = sim.snapshot.len();
    answer_turns(&mut sim, 2..200);
    assert!(sim.snapshot.len() < small + 100, "{}", sim.snapshot);

    sim.pay("r[200]/m[1]/wait", true).unwrap();
    for late in [
        "r[0]/m[0]/wait",
        "r[199]/m[1]/wait",
        "r[200]/m[1]/wait",
        "r[7]/never/wait",
    ] {
        let refusal = sim.pay(late, true).unwrap_err().to_string();
        assert!(refusal.contains("no longer waiting"), "{refusal}");
    }
    let refusal = sim.pay("r[7]/typo", true).unwrap_err().to_string();
    assert!(refusal.contains("there is no interrupt"), "{refusal}");
    sim.pay("r[201]/m[0]/wait", true).unwrap();
}

#[test]
fn raising_the_rules_forgets_them_too() {
    let setup = Setup {
        rules: Rules::FIRST,
        ..setup()
    };
    let mut sim = Sim::new(plan(&[("main.yaml", LOOP_OF_WAITS)]), setup);
    answer_turns(sim.resume(), 0..50);
    // The first rules kept such a payload, so their journals may hold one.
    sim.pay("r[7]/never/wait", true).unwrap();
    assert!(sim.snapshot.contains("r[9]/m[0]/wait"));
    sim.send(Event::Rules(Rules::LATEST));
    assert!(!sim.snapshot.contains("r[9]/m[0]/wait"));
    sim.pay("r[9]/m[0]/wait", true).unwrap_err();
}

#[test]
fn an_emitted_step_can_read_a_result_that_a_snapshot_dropped() {
    let text = "steps:
          old: {uses: t/do, with: {value: long ago}}
          middle: {uses: t/do, wait_for: old}
          emit: {uses: t/do, wait_for: middle, with: {run: [expand], steps: '${{ context.steps }}'}}
          wait: {interrupt: {}, wait_for: emit}";
    let steps = json!({"new": {"uses": "t/echo", "with": {"read": "${{ steps.old }}"}}});
    let setup = Setup {
        context: Json::of(&json!({"steps": steps})),
        ..setup()
    };
    let mut sim = Sim::new(plan(&[("main.yaml", text)]), setup.clone());
    sim.resume();
    sim.until("run_start emit");
    assert!(!sim.snapshot.contains("long ago"));
    let before = sim.snapshot.clone();
    sim.settle();
    assert_eq!(
        sim.calls[3].invocation.arguments.args.to_json(),
        r#"{"read":"long ago"}"#
    );
    assert!(sim.snapshot.contains("long ago"));

    let is_reply = |record: &&Record| matches!(record.1, Event::Reply(_, Reply::Returned(_)));
    let reply = sim.journal.iter().filter(is_reply).nth(2).unwrap();
    let restored = Machine::restore(sim.run.plan().clone(), setup, &before).unwrap();
    assert_eq!(restored.check(&reply.1), Err(Rejection::NeedsHistory));
}

#[test]
fn a_value_that_many_calls_share_is_saved_once() {
    let sim = Sim::start(&format!(
        "steps:
          big: {{collect: {}}}
          m: {{map: {{source: {:?}, concurrency: 50, steps: {{s: {{uses: t/do, with: {{v: '${{{{ steps.big }}}}'}}}}}}}}}}",
        "x".repeat(100_000),
        [0; 50]
    ));
    assert_eq!(sim.calls.len(), 50);
    assert!((100_000..200_000).contains(&sim.snapshot.len()));
}

/// The composed workflows' values fill the room that one masker has for encoded forms.
#[test]
fn a_restored_run_hides_every_encoding_that_it_hid() {
    let main = format!(
        "inputs: {{p: &s {{type: string, sensitive: true}}, q: *s, r: *s}}
steps:
  large: {{compose: two.yaml, with: {{a: {}, b: {}}}}}
  small: {{compose: one.yaml, with: {{a: childpassword1}}, wait_for: large}}
  call: {{uses: t/do, wait_for: small}}
  encoded: {{collect: [dG9wcGFzc3dvcmQx, Y2hpbGRwYXNzd29yZDE=], wait_for: call}}",
        "a".repeat(40_000),
        "b".repeat(25_530)
    );
    let files = [
        ("main.yaml", &*main),
        (
            "two.yaml",
            "{inputs: {a: &s {type: string, sensitive: true}, b: *s}, steps: {}}",
        ),
        (
            "one.yaml",
            "{inputs: {a: {type: string, sensitive: true}}, steps: {}}",
        ),
    ];
    let inputs = json!({"p": "toppassword1", "q": "toppassword2", "r": "toppassword3"});
    let setup = Setup {
        inputs: Json::of(&inputs),
        ..setup()
    };
    let mut sim = Sim::new(plan(&files), setup);
    sim.resume().settle();
    assert_eq!(sim.outcome(), r#"succeeded: ["***","***"]"#);
}

#[test]
fn a_snapshot_that_cannot_be_trusted_is_refused() {
    let text = "steps: {a: {uses: t/do}, b: {interrupt: {}, wait_for: a}}";
    let snapshot = snapshot_at_rest(text);
    let restore = |text: &str, snapshot: &str| {
        Machine::restore(plan(&[("main.yaml", text)]), setup(), snapshot).err()
    };
    assert_eq!(restore(text, &snapshot), None);
    for damaged in [
        "",
        &snapshot[..snapshot.len() - 2],
        &snapshot.replace("true", "false"),
    ] {
        assert_eq!(restore(text, damaged), Some(SnapshotError::Damaged));
    }
    let other = snapshot.replacen("snapshot-", "snapshot-99", 1);
    assert_eq!(restore(text, &other), Some(SnapshotError::OtherFormat));
    let other = "steps: {a: {uses: t/do}, b: {sleep: 1s, wait_for: a}}";
    assert!(matches!(
        restore(other, &snapshot),
        Some(SnapshotError::Mismatch(_))
    ));
}
