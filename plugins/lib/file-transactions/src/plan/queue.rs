//! The undos of one run that wait to change one path.
//!
//! A step can read only its own notes, and has too few attempts to wait for a long chain of other
//! undos. So it leaves its changes and old bytes in this queue, and the undo that unblocks them
//! reverts them too. Each step removes its own entry, and the last one removes the folder.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use backstitch_sdk::{Call, Result};
use serde::{Deserialize, Serialize};

use super::change::Change;
use super::executor::Executor;
use super::locks::Locks;
use crate::Path;
use crate::digest::Digest;
use crate::fs::optional;
use crate::lock::Lock;
use crate::node::{Node, Source};

/// The queue is quiet once its lock has been free for this long.
const QUIET: Duration = Duration::from_millis(250);
const POLL: Duration = Duration::from_millis(25);
/// Well within a call's default timeout.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// Where a step stands in the queue.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum QueueState {
    Absent,
    Waiting,
    /// Part of it may be reverted, so the step's own plan no longer says what is left to do.
    Begun,
    Served,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    owner: String,
    #[serde(rename = "place")]
    state: QueueState,
    changes: Vec<Change>,
}

#[derive(Default, Serialize, Deserialize)]
struct List {
    entries: Vec<Entry>,
    /// The owner of the entry that is being reverted. If that is interrupted, it is finished first.
    serving: Option<String>,
}

pub struct Queue<'a> {
    path: &'a Path,
    folder: Path,
    owner: String,
    list: List,
}

impl<'a> Queue<'a> {
    /// Waits for the queue's lock. Both are at the top of the granted folder, since the undos may
    /// be about the very folder that `path` is in.
    pub fn open(call: &Call, locks: &Locks, path: &'a Path) -> Result<Self> {
        locks.hold(lock(call, path))?;
        let folder = scratch("queue", call, path);
        let list = match optional(folder.join("list").open())? {
            Some(file) => {
                let bytes = file.read(0, file.size()? as usize)?;
                serde_json::from_str(str::from_utf8(&bytes)?)?
            }
            None => List::default(),
        };
        let owner = Digest::of(&call.idempotency_key);
        Ok(Self {
            path,
            folder,
            owner,
            list,
        })
    }

    /// Waits while other undos of the run are at work on `path`, or in line for it.
    pub fn wait_for_quiet(call: &Call, path: &Path) -> Result<()> {
        let lock = lock(call, path);
        // An attempt that was interrupted has waited already, and others now wait for it.
        if lock.reacquire()?.is_some() || !lock.own_entries()?.is_empty() {
            return Ok(());
        }
        let began = Instant::now();
        let mut busy = began;
        while busy.elapsed() < QUIET && began.elapsed() < LONGEST_WAIT {
            std::thread::sleep(POLL);
            if lock.scratch.try_stat()?.is_some() {
                busy = Instant::now();
            }
        }
        Ok(())
    }

    pub fn state(&self) -> QueueState {
        let own = self.find(&self.owner);
        own.map_or(QueueState::Absent, |index| self.list.entries[index].state)
    }

    /// Adds this step's changes, with copies of the bytes that are in its notes.
    pub fn join(&mut self, changes: &[Change], executor: &mut Executor) -> Result<()> {
        self.folder
            .make_folder()
            .map_err(|it| it.reported_for(self.path))?;
        let mut changes = changes.to_vec();
        for (index, change) in changes.iter_mut().enumerate() {
            if let Some((path, Node::File(old))) = change.replaced()
                && matches!(old.source, Source::Notes(_))
            {
                let copy = self.folder.join(&format!("{}.{index}", self.owner));
                executor.fill(&copy, old, path)?;
                old.source = Source::Copy(copy);
            }
        }
        let (owner, state) = (self.owner.clone(), QueueState::Waiting);
        self.list.entries.push(Entry {
            owner,
            state,
            changes,
        });
        self.save()
    }

    /// Takes this step's entry out, if it has one.
    pub fn leave(&mut self) -> Result<()> {
        let had_entry = self.state() != QueueState::Absent;
        self.list.entries.retain(|it| it.owner != self.owner);
        if !self.list.entries.is_empty() {
            return if had_entry { self.save() } else { Ok(()) };
        }
        if let Some(entries) = optional(self.folder.entries())? {
            // First, so that no list outlasts the copies that it names.
            self.folder.join("list").remove()?;
            entries.iter().try_for_each(|(it, _)| it.remove())?;
            self.folder.remove_folder()?;
        }
        Ok(())
    }

    /// Reverts all that can be reverted by now. What cannot is left for its own step to report.
    pub fn revert_ready(&mut self, executor: &mut Executor) -> Result<()> {
        let mut interrupted = self.list.serving.as_ref().and_then(|it| self.find(it));
        let mut failed = Vec::new();
        loop {
            if let Some(index) = interrupted
                .take()
                .or_else(|| self.find_ready(executor, &failed))
            {
                if self.serve(index, executor).is_err() {
                    failed.push(index);
                }
            } else if self.cancel_cycles() {
                self.save()?;
            } else {
                return Ok(());
            }
        }
    }

    /// Reverts what is left of this step's entry, unless something else has changed it.
    pub fn serve_own(&mut self, executor: &mut Executor) -> Result<()> {
        let own = self.find(&self.owner);
        own.map_or(Ok(()), |index| self.serve(index, executor))
    }

    fn find(&self, owner: &str) -> Option<usize> {
        self.list.entries.iter().position(|it| it.owner == owner)
    }

    fn find_ready(&self, executor: &Executor, failed: &[usize]) -> Option<usize> {
        self.list
            .entries
            .iter()
            .enumerate()
            .position(|(index, it)| {
                it.state != QueueState::Served
                    && !failed.contains(&index)
                    && executor.are_on_top(&it.changes) == Ok(true)
            })
    }

    fn serve(&mut self, index: usize, executor: &mut Executor) -> Result<()> {
        let entry = &mut self.list.entries[index];
        executor.check_all(&entry.changes)?;
        (entry.state, self.list.serving) = (QueueState::Begun, Some(entry.owner.clone()));
        self.save()?;
        let entry = &mut self.list.entries[index];
        let reverted = executor.revert_all(&entry.changes);
        if reverted.is_ok() {
            (entry.state, entry.changes) = (QueueState::Served, Vec::new());
        }
        self.list.serving = None;
        self.save().and(reverted)
    }

    /// Drops the changes to each path that together changed nothing, and says whether any did.
    ///
    /// Suppose that three steps write A, B and A again. The first step's undo may mistake the
    /// second A for its own and revert it. The other two changes then never become the newest, but
    /// nothing of them is left either.
    fn cancel_cycles(&mut self) -> bool {
        let cycles = self.cycles();
        for entry in &mut self.list.entries {
            entry.changes.retain_mut(|change| {
                let Some(nodes) = cycles.get(change.path()) else {
                    return true;
                };
                entry.state = QueueState::Begun;
                // What was moved there must still go back, and the next in the cycle has kept it.
                let Change::Rename { from, moved, .. } = change else {
                    return false;
                };
                let Some(kept) = nodes.get(moved) else {
                    return false;
                };
                *change = Change::Set {
                    path: from.clone(),
                    before: kept.clone(),
                    after: Node::Missing,
                    in_place: false,
                };
                true
            });
            if entry.changes.is_empty() {
                entry.state = QueueState::Served;
            }
        }
        !cycles.is_empty()
    }

    /// The paths at which the waiting changes put each node as often as they replaced it, each
    /// with those nodes by their marks.
    fn cycles(&mut self) -> BTreeMap<Path, BTreeMap<String, Node>> {
        let mut cycles = BTreeMap::<Path, BTreeMap<_, _>>::new();
        let mut balances = BTreeMap::<_, i64>::new();
        for change in self.list.entries.iter_mut().flat_map(|it| &mut it.changes) {
            if let Some(((before, after), (path, old))) = change.marks().zip(change.replaced()) {
                *balances.entry((path, before.clone())).or_default() -= 1;
                *balances.entry((path, after)).or_default() += 1;
                let nodes = cycles.entry(path.clone()).or_default();
                nodes.insert(before, old.clone());
            }
        }
        for ((path, _), balance) in balances {
            if balance != 0 {
                cycles.remove(path);
            }
        }
        cycles
    }

    fn save(&self) -> Result<()> {
        let (draft, bytes) = (self.folder.join("draft"), serde_json::to_vec(&self.list)?);
        let file = draft.open_or_create()?;
        file.write(0, &bytes)?;
        file.truncate(bytes.len() as u64)?;
        file.sync()?;
        draft.rename(&self.folder.join("list"))?;
        self.folder.sync_folder();
        Ok(())
    }
}

fn lock(call: &Call, path: &Path) -> Lock {
    let mut lock = Lock::for_plan(path, call);
    lock.scratch = scratch("lock", call, path);
    lock
}

fn scratch(what: &str, call: &Call, path: &Path) -> Path {
    path.scratch_at_top(&format!("{what} {} {path}", call.run_id))
}
