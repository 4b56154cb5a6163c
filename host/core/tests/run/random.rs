//! Random workflows, outcomes and orders. `BACKSTITCH_TEST_SEEDS=0..100000` tries other seeds.

use std::collections::BTreeSet;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use backstitch_core::run::{Event, Setup, Status, Why};
use fastrand::Rng;

use crate::generate::{Generated, generate};
use crate::invariants::{check_history, check_success};
use crate::sim::{Sim, plan, setup};

fn seeds(usual: u64) -> Range<u64> {
    std::env::var("BACKSTITCH_TEST_SEEDS").map_or(0..usual, |seeds| {
        let (from, to) = seeds.split_once("..").unwrap();
        from.parse().unwrap()..to.parse().unwrap()
    })
}

/// Takes a run to its end and back, with `meddle` called before each record. Gives its first ending.
fn live(sim: &mut Sim, workflow: &Generated, mut meddle: impl FnMut(&mut Sim)) -> Status {
    let mut endings = Vec::new();
    sim.resume();
    loop {
        meddle(sim);
        assert!(sim.journal.len() < 100_000, "the run never ends");
        if sim.advance() {
            continue;
        }
        let report = sim.run.report();
        endings.extend((report.status != Status::Halted).then_some(report.status));
        match report.status {
            Status::Halted => {
                sim.time = sim
                    .run
                    .wake_at()
                    .filter(|_| sim.journal.len().is_multiple_of(2))
                    .map_or(sim.time, |time| time.max(sim.time));
                sim.resume();
                sim.run
                    .report()
                    .waiting
                    .first()
                    .inspect(|wait| _ = sim.pay(&wait.step, true));
            }
            Status::Succeeded | Status::Cancelled => {
                (report.status == Status::Succeeded).then(|| check_success(sim));
                sim.send(Event::Undo { skip: Vec::new() });
            }
            Status::Stuck => {
                // After a few tries, a person takes the effects away.
                let gives_up = |why| why != Why::Cancelled && endings.len() > 3;
                let skip: Vec<_> = report
                    .outstanding
                    .iter()
                    .filter(|item| gives_up(item.why))
                    .map(|item| item.step.clone())
                    .collect();
                sim.ledger.0.retain(|_, path| !skip.contains(path));
                sim.send(Event::Undo { skip });
            }
            Status::Failed | Status::Undone => break,
            status => panic!("the run is {status}, but waits for nothing"),
        }
    }
    assert_eq!(
        (&*sim.effects(), sim.undo_log.len()),
        ("", 0),
        "effects are left behind"
    );
    assert!(
        sim.run.status() == Status::Undone || !sim.run.report().errors.is_empty(),
        "it failed for no reason"
    );
    check_history(sim, workflow);
    endings[0]
}

struct Case {
    seed: u64,
    workflow: Generated,
    plan: std::sync::Arc<backstitch_core::plan::Plan>,
}

impl Case {
    fn new(seed: u64, size: usize) -> Self {
        let workflow = generate(&mut Rng::with_seed(seed), size);
        Self {
            seed,
            plan: plan(&workflow.files),
            workflow,
        }
    }

    fn live(&self, meddle: impl FnMut(&mut Sim)) -> (Status, usize) {
        let mut sim = Sim::new(
            self.plan.clone(),
            Setup {
                concurrency: Some(self.workflow.concurrency),
                ..setup()
            },
        );
        sim.random = Some(Rng::with_seed(self.seed));
        let ending = catch_unwind(AssertUnwindSafe(|| live(&mut sim, &self.workflow, meddle)))
            .unwrap_or_else(|panic| {
                self.workflow
                    .files
                    .iter()
                    .for_each(|(name, text)| eprintln!("{name}: {text}"));
                let orders = sim
                    .journal
                    .iter()
                    .enumerate()
                    .filter(|(_, record)| !matches!(record.1, Event::Reply(..) | Event::Tick));
                eprintln!(
                    "orders: {:?}",
                    orders
                        .map(|(number, record)| (number, &record.1))
                        .collect::<Vec<_>>()
                );
                eprintln!(
                    "events: {}\ncalls: {}\n{}\nseed {}",
                    sim.story().join(", "),
                    sim.made(),
                    sim.outcome(),
                    self.seed
                );
                resume_unwind(panic)
            });
        (ending, sim.journal.len())
    }
}

/// As a new driver would.
fn crash_and_recover(sim: &mut Sim) {
    if sim.crash().run.status().is_active() {
        sim.resume();
    }
}

#[test]
fn any_workflow_keeps_the_invariants() {
    let endings: BTreeSet<_> = seeds(400)
        .map(|seed| Case::new(seed, 16).live(|_| ()).0.as_str())
        .collect();
    assert_eq!(Vec::from_iter(endings), ["failed", "stuck", "succeeded"]);
}

/// Pitfall: a crash while unwinding left a state that recovery rejected.
#[test]
fn a_crash_after_any_record_recovers() {
    for case in seeds(60).map(|seed| Case::new(seed, 7)) {
        for prefix in 1..=case.live(|_| ()).1.min(80) {
            let mut is_due = true;
            case.live(|sim| {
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
        let (mut random, mut left) = (Rng::with_seed(seed), 6);
        Case::new(seed, 12).live(|sim| {
            while left > 0 && random.u32(..if sim.run.is_winding_down() { 2 } else { 12 }) == 0 {
                left -= 1;
                _ = match random.u32(..10) {
                    _ if sim.run.is_winding_down() && random.bool() => sim.try_send(Event::CutOff),
                    0..=2 => {
                        crash_and_recover(sim);
                        Ok(())
                    }
                    3 | 4 => sim.try_send(Event::Halt),
                    5 | 6 => sim.try_send(Event::Resume {
                        max_iterations: Some(random.u64(..3)),
                    }),
                    7 | 8 => sim.try_send(Event::Cancel { reason: None }),
                    _ => sim.try_send(Event::Undo { skip: Vec::new() }),
                };
            }
        });
    }
}

#[test]
fn a_run_may_be_handed_over_at_any_time() {
    for seed in seeds(300) {
        let (mut random, mut left) = (Rng::with_seed(seed), 3);
        Case::new(seed, 12).live(|sim| {
            if left > 0 && random.u32(..8) == 0 && sim.try_send(Event::Suspend).is_ok() {
                left -= 1;
                while sim.run.has_requests() && sim.advance() {}
                crash_and_recover(sim);
            }
        });
    }
}
