//! What is true of every run of a generated workflow, judged by what the outside saw.

use std::collections::{BTreeMap, HashMap, HashSet};

use backstitch_machine::{EventKind, Function, Outcome, Status};

use crate::generate::Generated;
use crate::sim::{Call, Sim};

pub fn check_history(sim: &Sim, workflow: &Generated) {
    events_pair_up(sim);
    dependencies_come_first(sim, workflow);
    calls_keep_to_their_slots(sim, workflow.concurrency);
    nothing_recorded_is_repeated(sim);
    a_rollback_starts_nothing(sim);
    undos_are_in_order(sim);
}

pub fn split(path: &str) -> (&str, &str) {
    path.split_at(path.rfind('/').map_or(0, |slash| slash + 1))
}

fn is_hook(call: &Call) -> bool {
    call.invocation.target.step.ends_with("hook")
}

pub fn has_succeeded(call: &Call) -> bool {
    matches!(
        call.outcome,
        Some(Outcome::Done(_) | Outcome::Halt(_) | Outcome::Expand(..) | Outcome::Recovered(_))
    )
}

fn events_pair_up(sim: &Sim) {
    let mut open = HashSet::new();
    for (event, seq) in sim.events.iter().zip(1..) {
        assert_eq!(event.seq, seq);
        let attempt = (&event.step, event.event.phase(), event.attempt);
        match event.event {
            EventKind::Skip => {}
            kind if kind.is_start() => assert!(open.insert(attempt), "{event:?} started twice"),
            _ => assert!(open.remove(&attempt), "{event:?} never started"),
        }
    }
    assert!(open.is_empty(), "{open:?} never ended");
}

fn dependencies_come_first(sim: &Sim, workflow: &Generated) {
    use EventKind::*;
    let mut last = HashMap::new();
    for event in &sim.events {
        let (scope, name) = split(&event.step);
        for need in workflow
            .needs
            .get(name)
            .into_iter()
            .flatten()
            .filter(|_| event.event == RunStart)
        {
            let state = last.get(&*format!("{scope}{need}"));
            assert!(
                matches!(
                    state,
                    Some(RunComplete | RunHalt | Skip | CompensateContinue)
                ),
                "{event:?} came when {need} was at {state:?}"
            );
        }
        last.insert(&*event.step, event.event);
    }
}

fn calls_keep_to_their_slots(sim: &Sim, limit: usize) {
    for call in &sim.calls {
        let open: Vec<_> = sim
            .calls
            .iter()
            .filter(|other| other.began <= call.began && other.ended.unwrap() >= call.began)
            .collect();
        let is_exclusive = open
            .iter()
            .any(|call| split(&call.invocation.path).1.starts_with('x'));
        assert!(
            open.len() <= if is_exclusive { 1 } else { limit },
            "{} calls at {}",
            open.len(),
            call.invocation.path
        );
    }
}

fn nothing_recorded_is_repeated(sim: &Sim) {
    let (mut paths, mut settled, mut attempts) = (HashMap::new(), HashSet::new(), HashSet::new());
    for call in &sim.calls {
        let (key, path, verb) = (&call.invocation.key, &call.invocation.path, call.verb());
        assert_eq!(
            *paths.entry(key).or_insert(path),
            path,
            "two steps share a key"
        );
        assert!(!settled.contains(&(key, verb)), "{verb} {path} came again");
        assert!(
            verb != "run" || !settled.contains(&(key, "undo")),
            "{path} ran after its undo"
        );
        let is_recovered = || settled.contains(&(key, "compensate"));
        assert!(
            verb != "undo" || settled.contains(&(key, "run")) || is_recovered(),
            "{path} was undone but never done"
        );
        if has_succeeded(call) {
            settled.insert((key, verb));
        }
        if call
            .outcome
            .as_ref()
            .is_some_and(|outcome| !matches!(outcome, Outcome::RunBody(_)))
            && verb != "compensate"
        {
            assert!(
                attempts.insert((key, verb, call.invocation.attempt)),
                "an attempt of {verb} {path} was answered twice"
            );
        }
    }
}

fn a_rollback_starts_nothing(sim: &Sim) {
    let mut begun = HashSet::new();
    for call in sim
        .calls
        .iter()
        .filter(|call| !call.invocation.is_backward && !is_hook(call))
    {
        let is_new = begun.insert((&call.invocation.key, call.invocation.attempt));
        assert!(
            !is_new || call.began_in != Status::RollingBack,
            "{} started while {}",
            call.invocation.path,
            call.began_in
        );
    }
}

/// When a step ran, and when it was taken back.
#[derive(Debug, Default)]
struct Life {
    began: usize,
    finished: Option<usize>,
    taking_back: Option<usize>,
    taken_back: Option<usize>,
}

/// If B started after A finished, B is taken back first. A boundary orders only what is in it.
fn undos_are_in_order(sim: &Sim) {
    let mut lives = BTreeMap::<_, Life>::new();
    for call in sim.calls.iter().filter(|call| !is_hook(call)) {
        let invocation = &call.invocation;
        let key = invocation
            .arguments
            .args
            .get("key")
            .and_then(|key| key.as_str())
            .unwrap_or(&invocation.key);
        let life = lives.entry((&*invocation.path, key)).or_default();
        let is_final = call
            .outcome
            .as_ref()
            .is_some_and(|outcome| !matches!(outcome, Outcome::Retry(..)));
        if call.verb() == "undo" || &*invocation.target.step == "remove" {
            life.taking_back.get_or_insert(call.began);
            life.taken_back = life.taken_back.or(call.ended.filter(|_| is_final));
        } else if call.verb() == "compensate" {
            let is_over = is_final && !matches!(call.outcome, Some(Outcome::Recovered(_)));
            life.taken_back = life.taken_back.or(call.ended.filter(|_| is_over));
        } else if call.outcome.is_some() {
            let is_wrapper = matches!(invocation.function, Function::Wrap(_));
            if !invocation.continues_wrapper() {
                life.began = call.began;
            }
            // A wrapper is undone after its body.
            life.finished = has_succeeded(call).then(|| {
                if is_wrapper {
                    life.began
                } else {
                    call.ended.unwrap()
                }
            });
        }
    }
    for ((earlier, _), a) in &lives {
        let (Some(finished), Some(taking_back)) = (a.finished, a.taking_back) else {
            continue;
        };
        let boundary = earlier
            .rmatch_indices('/')
            .map(|(slash, _)| &earlier[..=slash])
            .find(|scope| split(scope.trim_end_matches('/')).1.starts_with('b'));
        let is_in_wrapper = split(earlier).1.starts_with('b');
        for ((later, _), b) in lives
            .iter()
            .filter(|((later, _), _)| later.starts_with(boundary.unwrap_or("")))
        {
            let follows = b.began > finished
                && b.began < taking_back
                && (!is_in_wrapper || later.starts_with(earlier));
            assert!(
                !follows || b.taken_back.is_none_or(|ended| ended < taking_back),
                "{earlier} {a:?} was undone before {later} {b:?}"
            );
        }
    }
}

/// A boundary that was rolled back has left nothing, and one that was retried only its last attempt.
pub fn check_success(sim: &Sim) {
    let paths: HashSet<_> = sim.ledger.undoable.values().collect();
    assert_eq!(
        paths.len(),
        sim.ledger.undoable.len(),
        "an effect is there twice: {}",
        sim.effects()
    );
    for event in sim.events.iter().filter(|event| {
        event.event == EventKind::CompensateContinue && split(&event.step).1.starts_with('b')
    }) {
        let is_last = sim
            .events
            .iter()
            .rfind(|other| other.step == event.step)
            .is_some_and(|last| last.seq == event.seq);
        let is_inside = |path: &str| {
            path.strip_prefix(&*event.step)
                .is_some_and(|rest| rest.starts_with(['/', '[']))
        };
        assert!(
            !is_last || !paths.iter().any(|path| is_inside(path)),
            "{} recovered, and left {}",
            event.step,
            sim.effects()
        );
    }
    for call in sim.calls.iter().filter(|call| call.verb() == "undo") {
        assert!(
            split(&call.invocation.path).0.contains('b'),
            "{} was undone in a success",
            call.invocation.path
        );
    }
}
