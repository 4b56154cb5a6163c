//! Random workflows, outcomes and orders. `BACKSTITCH_TEST_SEEDS=0..100000` tries other seeds.

use std::collections::BTreeSet;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use backstitch_machine::{Event, Rules, Setup, Status};

use crate::case::{Case, chaos, crash_and_recover, handovers};
use crate::judge::judge;
use crate::sim::Sim;

fn seeds(usual: u64) -> Range<u64> {
    std::env::var("BACKSTITCH_TEST_SEEDS").map_or(0..usual, |seeds| {
        let (from, to) = seeds.split_once("..").unwrap();
        from.parse().unwrap()..to.parse().unwrap()
    })
}

/// Gives the run's first ending, and the length of its journal.
fn judged(case: &Case, meddle: impl FnMut(&mut Sim)) -> (Status, usize) {
    let mut sim = case.sim(case.setup());
    let ending = case.live(&mut sim, meddle, judge);
    (ending, sim.journal.len())
}

#[test]
fn any_workflow_keeps_the_invariants() {
    let endings: BTreeSet<_> = seeds(400)
        .map(|seed| judged(&Case::new(seed, 16), |_| ()).0.as_str())
        .collect();
    assert_eq!(Vec::from_iter(endings), ["failed", "stuck", "succeeded"]);
}

#[test]
fn a_crash_after_any_record_recovers() {
    for case in seeds(60).map(|seed| Case::new(seed, 7)) {
        for prefix in 1..=judged(&case, |_| ()).1.min(80) {
            let mut is_due = true;
            judged(&case, |sim| {
                if sim.journal.len() >= prefix && std::mem::take(&mut is_due) {
                    crash_and_recover(sim);
                }
            });
        }
    }
}

#[test]
fn crashes_halts_cancels_and_undos_may_come_at_any_time() {
    for seed in seeds(600) {
        judged(&Case::new(seed, 12), chaos(seed));
    }
}

#[test]
fn a_run_may_be_handed_over_at_any_time() {
    for seed in seeds(300) {
        judged(&Case::new(seed, 12), handovers(seed));
    }
}

/// A judge that passed the first rules would be too kind.
#[test]
fn the_first_rules_break_each_promise() {
    let mut broken = BTreeSet::new();
    for seed in 0..600 {
        let case = Case::new(seed, 12);
        let mut sim = case.sim(first_rules(&case));
        let life = || case.live(&mut sim, chaos(seed), judge);
        if let Err(panic) = catch_unwind(AssertUnwindSafe(life)) {
            let message = panic.downcast_ref::<String>();
            broken.extend(message.and_then(|it| Some(it.split_once(':')?.0.to_owned())));
        }
    }
    for promise in [
        "a finished rollback leaves nothing to undo",
        "a stuck run names every effect",
        "a `once` step is entered once",
        "a body in doubt is not run again",
    ] {
        assert!(broken.contains(promise), "{promise} is not in {broken:#?}");
    }
}

fn first_rules(case: &Case) -> Setup {
    Setup {
        rules: Rules::FIRST,
        ..case.setup()
    }
}

/// What the first rules did stays done, so this asks only that the run ends, and replays the same.
#[test]
fn the_rules_may_be_raised_after_any_record() {
    for seed in seeds(600) {
        let (case, mut meddle) = (Case::new(seed, 12), chaos(seed));
        let raise = |sim: &mut Sim| {
            if sim.run.rules() == Rules::FIRST && sim.journal.len() as u64 > seed % 23 {
                let is_active = sim.crash().run.status().is_active();
                sim.send(Event::Rules(Rules::LATEST));
                is_active.then(|| sim.resume());
            }
            meddle(sim);
        };
        let mut sim = case.sim(first_rules(&case));
        case.live(&mut sim, raise, |_, _| ());
        sim.crash();
        assert_eq!(sim.undo_log.len(), 0, "seed {seed}");
    }
}
