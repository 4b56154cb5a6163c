//! One generated workflow, taken to its end and back by an operator who may meddle.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use backstitch_core::plan::Plan;
use backstitch_machine::{Event, Outstanding, Setup, Status};
use fastrand::Rng;
use serde_json::Value;

use crate::generate::{Generated, generate};
use crate::sim::{Sim, plan, setup};

pub struct Case {
    pub seed: u64,
    pub workflow: Generated,
    plan: Arc<Plan>,
}

impl Case {
    pub fn new(seed: u64, size: usize) -> Self {
        let workflow = generate(&mut Rng::with_seed(seed), size);
        Self {
            seed,
            plan: plan(&workflow.files),
            workflow,
        }
    }

    pub fn with_step(mut self, name: &str, step: Value) -> Self {
        let entry = &mut self.workflow.files[0].1;
        let mut file: Value = serde_json::from_str(entry).unwrap();
        file["steps"][name] = step;
        *entry = file.to_string();
        self.plan = plan(&self.workflow.files);
        self
    }

    pub fn setup(&self) -> Setup {
        Setup {
            concurrency: Some(self.workflow.concurrency),
            ..setup()
        }
    }

    pub fn sim(&self, setup: Setup) -> Sim {
        let mut sim = Sim::new(self.plan.clone(), setup);
        sim.random = Some(Rng::with_seed(self.seed));
        sim.ledger.random = Some(Rng::with_seed(!self.seed));
        sim.quota = [usize::MAX, 1, 2][self.seed as usize % 3];
        sim
    }

    /// Calls `meddle` before each record, and `judge` whenever the run rests. Gives its first ending.
    pub fn live(
        &self,
        sim: &mut Sim,
        meddle: impl FnMut(&mut Sim),
        judge: impl Fn(&Sim, &Generated),
    ) -> Status {
        let life = || live(sim, meddle, |sim| judge(sim, &self.workflow));
        catch_unwind(AssertUnwindSafe(life)).unwrap_or_else(|panic| {
            self.explain(sim);
            resume_unwind(panic)
        })
    }

    fn explain(&self, sim: &Sim) {
        for (name, text) in &self.workflow.files {
            eprintln!("{name}: {text}");
        }
        let events = sim.journal.iter().map(|record| &record.1).enumerate();
        let orders = events.filter(|(_, event)| !matches!(event, Event::Reply(..) | Event::Tick));
        eprintln!(
            "orders: {:?}\nevents: {}\ncalls: {}\n{}\nseed {}",
            Vec::from_iter(orders),
            sim.story().join(", "),
            sim.made(),
            sim.outcome(),
            self.seed
        );
    }
}

fn live(sim: &mut Sim, mut meddle: impl FnMut(&mut Sim), judge: impl Fn(&Sim)) -> Status {
    let mut endings = Vec::new();
    sim.resume();
    loop {
        meddle(sim);
        assert!(sim.journal.len() < 100_000, "the run never ends");
        if sim.advance() || sim.try_send(Event::Locked).is_ok() {
            continue;
        }
        judge(sim);
        let report = sim.run.report();
        endings.extend((report.status != Status::Halted).then_some(report.status));
        match report.status {
            Status::Halted => {
                sim.time = sim
                    .run
                    .wake_at()
                    .filter(|_| sim.journal.len().is_multiple_of(2))
                    .map_or(sim.time, |time| time.max(sim.time));
                sim.drop_instances();
                sim.resume();
                if let Some(wait) = sim.run.report().waiting.first() {
                    _ = sim.pay(&wait.step, true);
                }
            }
            Status::Succeeded | Status::Cancelled => _ = sim.send(Event::Undo { skip: Vec::new() }),
            Status::Stuck => {
                // A person takes the effects away: after a few tries, or some of them at once.
                let is_eager =
                    |item: &Outstanding| (sim.journal.len() + item.step.len()).is_multiple_of(4);
                let skip: Vec<_> = report
                    .outstanding
                    .iter()
                    .filter(|item| endings.len() > 3 || is_eager(item))
                    .map(|item| item.step.clone())
                    .collect();
                sim.ledger.undoable.retain(|_, path| !skip.contains(path));
                sim.ledger.permanent.retain(|_, path| !skip.contains(path));
                sim.send(Event::Undo { skip });
            }
            Status::Failed | Status::Undone => return endings[0],
            status => panic!("the run is {status}, but waits for nothing"),
        }
    }
}

/// As a new driver would.
pub fn crash_and_recover(sim: &mut Sim) {
    if sim.crash().run.status().is_active() {
        sim.resume();
    }
}

/// Crashes, halts, resumes, cancels and undoes the run, six times in all.
pub fn chaos(seed: u64) -> impl FnMut(&mut Sim) {
    let (mut random, mut left) = (Rng::with_seed(seed), 6);
    move |sim| {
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
    }
}

/// Hands the run to another driver three times, as nodes that drain do.
pub fn handovers(seed: u64) -> impl FnMut(&mut Sim) {
    let (mut random, mut left) = (Rng::with_seed(seed), 3);
    move |sim| {
        if left > 0 && random.u32(..8) == 0 && sim.try_send(Event::Suspend).is_ok() {
            left -= 1;
            while sim.run.has_requests() && sim.advance() {}
            crash_and_recover(sim);
        }
    }
}
