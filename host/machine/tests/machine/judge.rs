//! Holds a run's report against the ledger, whenever the run rests.

use std::collections::{HashMap, HashSet};

use backstitch_core::{Name, code};
use backstitch_machine::{Outcome, Report, Status, Why};

use crate::generate::Generated;
use crate::invariants::{check_history, check_success, has_succeeded, split};
use crate::sim::{Call, Sim};

pub fn judge(sim: &Sim, workflow: &Generated) {
    let report = sim.run.report();
    once_steps_are_entered_once(sim, workflow);
    only_what_began_is_named(sim, &report);
    match report.status {
        Status::Succeeded => check_success(sim),
        Status::Stuck => stuck_names_every_effect(sim, &report),
        Status::Failed | Status::Undone => {
            let effects = sim.effects();
            assert!(
                effects.is_empty(),
                "a finished rollback leaves nothing to undo: {effects}"
            );
            assert_eq!((sim.undo_log.len(), report.outstanding.len()), (0, 0));
            assert!(report.status == Status::Undone || !report.errors.is_empty());
            all_are_named(sim.ledger.permanent.values(), &report, true);
            check_history(sim, workflow);
        }
        _ => {}
    }
}

fn all_are_named<'a>(paths: impl Iterator<Item = &'a Name>, report: &Report, may_be_left: bool) {
    let left = report.left.steps.iter().filter(|_| may_be_left);
    let named: HashSet<_> = (report.outstanding.iter().chain(left))
        .map(|item| &item.step)
        .collect();
    for path in paths {
        match may_be_left {
            true => assert!(named.contains(path), "what stays done is named: {path}"),
            false => assert!(
                named.contains(path),
                "a stuck run names every effect: {path}"
            ),
        }
    }
}

fn stuck_names_every_effect(sim: &Sim, report: &Report) {
    all_are_named(sim.ledger.undoable.values(), report, false);
    all_are_named(sim.ledger.permanent.values(), report, true);
    assert!(!report.outstanding.is_empty(), "it is stuck for no reason");
    assert_eq!(report.outstanding_omitted, 0, "the count is off");
}

/// A report that named every step would be safe, and of no use.
fn only_what_began_is_named(sim: &Sim, report: &Report) {
    for item in report.outstanding.iter().chain(&report.left.steps) {
        let mut calls = (sim.calls.iter()).filter(|call| call.invocation.path == item.step);
        let is_true = match item.why {
            Why::NoUndo => calls.any(has_succeeded),
            Why::InDoubt => calls.any(|call| !is_definite(call)),
            // A body's compensation may be owed before any call is made under its path.
            _ => calls.next().is_some() || split(&item.step).1.starts_with('b'),
        };
        assert!(is_true, "a report names only what began: {item:?}");
    }
}

fn reports_doubt(call: &Call) -> bool {
    matches!(&call.outcome, Some(Outcome::Failed(failure))
        if &*failure.code == code::OUTCOME_UNKNOWN || failure.details.get("in_doubt").is_some())
}

fn is_definite(call: &Call) -> bool {
    match &call.outcome {
        None | Some(Outcome::Unknown(_)) => false,
        Some(Outcome::Retry(..)) => call.verb() != "compensate",
        _ => !reports_doubt(call),
    }
}

/// Under a new key too, for as long as the effect of the old one is there.
fn once_steps_are_entered_once(sim: &Sim, workflow: &Generated) {
    let mut entered: HashMap<&Name, Vec<&Name>> = HashMap::new();
    let entries = sim.calls.iter().filter(|call| call.is_entry);
    for call in entries.filter(|call| !matches!(&*call.invocation.target.step, "remove" | "sweep"))
    {
        let (path, key) = (&call.invocation.path, &call.invocation.key);
        let is_once = workflow.once.contains(split(path).1);
        let mut around = path.split(['/', '[']);
        let is_asked_for = around.any(|step| workflow.naming_codes.contains(step));
        let keys = entered.entry(path).or_default();
        for &earlier in keys.iter() {
            let stays = earlier != key && sim.ledger.permanent.contains_key(earlier);
            assert!(
                !is_once || (earlier != key && (!stays || is_asked_for)),
                "a `once` step is entered once: {path}"
            );
            let calls = || (sim.calls.iter()).filter(|call| call.invocation.key == *earlier);
            assert!(
                !stays || !calls().any(reports_doubt) || calls().any(has_succeeded),
                "a body in doubt is not run again: {path}"
            );
        }
        keys.push(key);
    }
}
