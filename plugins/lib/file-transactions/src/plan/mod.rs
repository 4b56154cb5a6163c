//! Changes to files that can be finished after a crash, and undone at any time.
//!
//! A step locks its path and works out its whole plan: what is there, and what will be. The plan
//! and the old bytes go into the step's notes, and only then does anything change. So the steps on
//! one path form a chain, in which each has kept just what the one before it left.

mod change;
mod executor;
mod locks;
mod notes;
mod parents;
mod planner;
mod queue;
mod staged;
mod undo;

use backstitch_sdk::host::{self, Level};
use backstitch_sdk::{Call, Compensated, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use self::change::Change;
use self::executor::Executor;
use self::locks::Locks;
use self::notes::Stage;
pub use self::planner::Planner;
pub use self::staged::Staged;
pub use self::undo::undo;
use crate::Path;

#[derive(Serialize, Deserialize)]
struct Plan {
    locked: Vec<Path>,
    /// Never empty.
    changes: Vec<Change>,
    result: Value,
}

/// Carries out the plan of an earlier attempt, or else the one that `make_plan` makes, which also
/// gives the step's result. `content` is what [`Planner::write`] writes.
pub fn run(
    call: &Call,
    content: &[u8],
    make_plan: &dyn Fn(&mut Planner) -> Result<Value>,
) -> Result<Value> {
    let locks = Locks::new(call);
    let outcome = execute(call, &locks, content, make_plan);
    let released = locks.release();
    if outcome.is_err() {
        // If this fails too, so will `compensate`, and say why.
        let _ = parents::remove_empty();
    }
    outcome.and_then(|result| released.map(|()| result))
}

fn execute(
    call: &Call,
    locks: &Locks,
    content: &[u8],
    make_plan: &dyn Fn(&mut Planner) -> Result<Value>,
) -> Result<Value> {
    let mut executor = Executor::new(call, locks, content);
    let plan = match resume(locks, &mut executor)? {
        Some((plan, Stage::Unfinished)) => plan,
        Some((plan, _)) => return Ok(plan.result),
        None => {
            let mut planner = Planner::new(call, locks, content);
            let result = make_plan(&mut planner)?;
            let changes = planner.finish()?;
            if changes.is_empty() {
                return Ok(result);
            }
            let plan = Plan {
                locked: locks.paths(),
                changes,
                result,
            };
            notes::save_plan(&plan)?;
            plan
        }
    };
    let applied = plan.changes.iter().try_for_each(|it| executor.apply(it));
    let done = applied.and_then(|()| {
        executor::sync(&plan.changes);
        Stage::Done.save()
    });
    if let Err(failure) = done {
        // So that a retry starts afresh. If this fails too, so will `compensate`, and say why.
        let _ = abandon(&plan.changes, &mut executor);
        return Err(failure);
    }
    Ok(plan.result)
}

/// Locks the paths of an earlier attempt's plan, and finds out how far it got.
fn resume(locks: &Locks, executor: &mut Executor) -> Result<Option<(Plan, Stage)>> {
    let Some(plan) = notes::load_plan()? else {
        return Ok(None);
    };
    for path in Locks::in_order(&plan.locked) {
        locks.take_existing(path)?;
    }
    let mut stage = Stage::load()?;
    if let (Stage::Unfinished, Some((last, rest))) = (stage, plan.changes.split_last()) {
        let seen = locks.takeover_marks(last.path())?;
        if last.was_made(&seen)? {
            stage = Stage::Done;
            stage.save()?;
        } else if !seen.is_empty() {
            // Others have had the path since, so the plan is out of date.
            executor.clean_up(last)?;
            abandon(rest, executor)?;
            return Ok(None);
        }
    }
    Ok(Some((plan, stage)))
}

/// Takes back whatever a failed attempt changed. `paths` are those that the step changes.
///
/// If the attempt finished its work and something has changed the path since, the work cannot be
/// reverted yet, and would reappear when that other change is undone. So the step counts as a
/// success.
pub fn compensate(call: &Call, paths: &[&str]) -> Result<Compensated<Value>> {
    let locks = Locks::new(call);
    let outcome = revert_attempt(call, &locks);
    // A path that cannot be used has stopped `run` before it began.
    let paths = paths
        .iter()
        .flat_map(|it| [Path::exact(it), Path::follow(it)]);
    locks.release_also(paths.flatten())?;
    match outcome? {
        Some(plan) => Ok(Compensated::Recovered(plan.result)),
        None => parents::remove().map(|()| Compensated::Done),
    }
}

/// Like [`compensate`], for a step whose result is not its plan's. That cannot count as a success,
/// so it fails with `changed`. [`Staged::clean_up`] must follow.
pub fn discard(call: &Call) -> Result<()> {
    let locks = Locks::new(call);
    let outcome = revert_attempt(call, &locks);
    locks.release()?;
    match outcome?.as_ref().and_then(|plan| plan.changes.first()) {
        Some(change) => Err(executor::changed_since(change.path())),
        None => Ok(()),
    }
}

/// Gives the plan if it has to stay.
fn revert_attempt(call: &Call, locks: &Locks) -> Result<Option<Plan>> {
    let mut executor = Executor::new(call, locks, &[]);
    let Some((plan, stage)) = resume(locks, &mut executor)? else {
        return Ok(None);
    };
    if stage == Stage::Done {
        if !executor.are_on_top(&plan.changes)? {
            return Ok(Some(plan));
        }
        locks.forget_takeovers()?;
        Stage::Unfinished.save()?;
    }
    abandon(&plan.changes, &mut executor).map(|()| None)
}

/// Reverts those of the changes that were made, and forgets the plan.
fn abandon(changes: &[Change], executor: &mut Executor) -> Result<()> {
    for change in changes.iter().rev() {
        executor.clean_up(change)?;
        match executor
            .check(change)
            .and_then(|()| executor.revert(change))
        {
            // What is there now is somebody else's, so nothing of this step is left behind.
            Err(failure) if failure.code == "changed" => host::log(Level::Warn, failure.message),
            result => result?,
        }
    }
    executor::sync(changes);
    notes::forget_plan()
}
