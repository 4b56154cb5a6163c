//! Changes to files that can be finished after a crash, and undone at any time.
//!
//! A step first works out its whole plan: what is at each path, and what will be. The plan and
//! the old bytes go into the step's notes, and only then does anything change. Every change is
//! atomic, so whoever comes next sees from the disk alone which ones have been made.

mod change;
mod node;
mod notes;
mod planner;
mod staged;

use std::collections::BTreeSet;

use backstitch_sdk::host::{self, Level};
use backstitch_sdk::{Call, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use self::change::{Change, Worker};
pub use self::planner::Planner;
pub use self::staged::Staged;
use crate::Path;

#[derive(Serialize, Deserialize)]
struct Plan {
    changes: Vec<Change>,
    result: Value,
}

/// Carries out the plan of an earlier attempt, or else the one that `draw_up` makes, which also
/// gives the step's result. `content` is what [`Planner::write`] writes.
pub fn run(
    call: &Call,
    content: &[u8],
    draw_up: &dyn Fn(&mut Planner) -> Result<Value>,
) -> Result<Value> {
    let plan = match notes::load_plan()? {
        Some(plan) => plan,
        None => {
            let mut planner = Planner::new(content);
            let result = draw_up(&mut planner)?;
            let changes = planner.finish()?;
            if changes.is_empty() {
                return Ok(result);
            }
            let plan = Plan { changes, result };
            notes::save_plan(&plan)?;
            plan
        }
    };
    let mut worker = Worker::new(call, content);
    if let Err(failure) = plan.changes.iter().try_for_each(|it| worker.apply(it)) {
        // So that a retry starts afresh. If this fails too, so will `compensate`, and say why.
        let _ = discard(call);
        return Err(failure);
    }
    sync(&plan);
    Ok(plan.result)
}

/// Takes the step's changes back, unless something else has changed one of its files since.
pub fn undo(call: &Call) -> Result<()> {
    let Some(plan) = notes::load_plan()? else {
        return Ok(());
    };
    let mut worker = Worker::new(call, &[]);
    plan.changes.iter().try_for_each(|it| worker.check(it))?;
    plan.changes
        .iter()
        .rev()
        .try_for_each(|it| worker.revert(it))?;
    sync(&plan);
    Ok(())
}

/// Takes back whatever an unfinished attempt changed, and forgets its plan.
pub fn discard(call: &Call) -> Result<()> {
    let Some(plan) = notes::load_plan()? else {
        return Ok(());
    };
    let mut worker = Worker::new(call, &[]);
    for change in plan.changes.iter().rev() {
        worker.sweep(change)?;
        match worker.check(change).and_then(|()| worker.revert(change)) {
            // What is there now is somebody else's, so nothing of this step is left behind.
            Err(failure) if failure.code == "changed" => host::log(Level::Warn, failure.message),
            result => result?,
        }
    }
    sync(&plan);
    notes::forget_plan()
}

fn sync(plan: &Plan) {
    let mut folders = BTreeSet::new();
    for path in plan.changes.iter().flat_map(Change::paths) {
        folders.extend(path.parent());
    }
    folders.iter().for_each(Path::sync_folder);
}
