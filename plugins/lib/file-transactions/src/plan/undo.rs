//! Undoes a plan, in whatever order the steps on its path are undone.
//!
//! Only the newest change to a path can be reverted. An undo that finds another on top of its own
//! joins the path's [`Queue`] and waits. It succeeds only once its change is really gone.

use backstitch_sdk::{Call, Result};

use super::change::Change;
use super::executor::{Executor, changed_since};
use super::locks::{Locks, has_no_room};
use super::notes::{self, Stage};
use super::parents;
use super::queue::{Queue, QueueState};
use crate::undo_retry::UndoRetry;
use crate::{Path, changed};

/// Takes the step's changes back, unless something else has changed one of its files since.
pub fn undo(call: &Call) -> Result<()> {
    let retries = UndoRetry::new(call);
    if let Some(plan) = notes::load_plan()?
        && let Some(first) = plan.changes.first()
    {
        // The first change to a tree may be to any file in it.
        let path = first.path();
        let is_above = |it: &&Path| *it == path || path.below(it).is_some();
        let target = plan.locked.iter().find(is_above).unwrap_or(path);

        if retries.is_last_attempt() {
            // A long chain can take more time than the waits between attempts come to.
            Queue::wait_for_quiet(call, target)?;
        }
        retries.attempt(target, &|| {
            let locks = Locks::new(call);
            let outcome = Queue::open(call, &locks, target).and_then(|queue| {
                locks.take_existing(target)?;
                let mut executor = Executor::new(call, &locks, &[]);
                // Copies keep their times, so among them only the bytes tell whose turn it is.
                executor.compares_times = !retries.is_in_last_two_attempts();
                let mut undo = Undo {
                    changes: &plan.changes,
                    first,
                    locks: &locks,
                    queue,
                    executor,
                };
                undo.attempt(retries.is_last_attempt())
            });
            locks.release().and(outcome)
        })?;
    }
    if retries.is_last_attempt() {
        return parents::remove();
    }
    match parents::remove_empty()? {
        Some(folder) => Err(changed(&folder, "it holds other files").retry()),
        None => Ok(()),
    }
}

/// One attempt, which holds the locks.
struct Undo<'a> {
    changes: &'a [Change],
    first: &'a Change,
    locks: &'a Locks<'a>,
    queue: Queue<'a>,
    executor: Executor<'a>,
}

impl Undo<'_> {
    fn attempt(&mut self, is_last: bool) -> Result<()> {
        let stage = Stage::load()?;
        // An attempt may have been interrupted while it reverted another step's change.
        self.executor.clean_up(self.first)?;
        if stage == Stage::Undoing {
            self.finish_own()?;
        }
        self.locks.forget_takeovers()?;
        self.queue.revert_ready(&mut self.executor)?;
        if !matches!(stage, Stage::Undoing | Stage::Undone) {
            self.take_turn(is_last)?;
        }
        self.queue.leave()
    }

    fn take_turn(&mut self, is_last: bool) -> Result<()> {
        if self.queue.state() == QueueState::Absent {
            if self.executor.are_on_top(self.changes)? {
                return self.revert_own();
            }
            if !is_last {
                self.join_queue()?;
            }
        }
        match self.queue.state() {
            QueueState::Served => Stage::Undone.save(),
            // No other undo has unblocked this one. It can still succeed if the path already holds
            // what it held before the step.
            QueueState::Absent | QueueState::Waiting if is_last => {
                self.queue.leave()?;
                self.revert_own()
            }
            QueueState::Begun if is_last => {
                self.queue.serve_own(&mut self.executor)?;
                Stage::Undone.save()?;
                self.queue.revert_ready(&mut self.executor)
            }
            _ => Err(changed_since(self.first.path())),
        }
    }

    fn join_queue(&mut self) -> Result<()> {
        match self.executor.check_all(self.changes) {
            Err(failure) if failure.code != "changed" => return Err(failure),
            _ => {}
        }
        match self.queue.join(self.changes, &mut self.executor) {
            // The next attempt may find its change on top, and need no queue.
            Err(failure) if has_no_room(&failure) => self.queue.leave(),
            joined => joined.and_then(|()| self.queue.revert_ready(&mut self.executor)),
        }
    }

    fn revert_own(&mut self) -> Result<()> {
        self.executor.check_all(self.changes)?;
        Stage::Undoing.save()?;
        self.executor.revert_all(self.changes)?;
        Stage::Undone.save()?;
        self.queue.revert_ready(&mut self.executor)
    }

    /// Goes on from an attempt that was interrupted.
    fn finish_own(&mut self) -> Result<()> {
        // The first change is the last to be reverted.
        let seen = self.locks.takeover_marks(self.first.path())?;
        if !self.first.was_reverted(&seen)? {
            self.executor.check_all(self.changes)?;
            self.executor.revert_all(self.changes)?;
        }
        Stage::Undone.save()
    }
}
