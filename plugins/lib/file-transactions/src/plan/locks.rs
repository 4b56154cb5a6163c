//! The locks that one call holds.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use backstitch_sdk::{Call, Failure, Result};

use super::parents;
use crate::Path;
use crate::fs::Kind;
use crate::lock::Lock;

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);

pub struct Locks<'a> {
    call: &'a Call,
    held: RefCell<Vec<Lock>>,
    last_heartbeat: Cell<Instant>,
}

impl<'a> Locks<'a> {
    pub fn new(call: &'a Call) -> Self {
        Self {
            call,
            held: RefCell::default(),
            last_heartbeat: Instant::now().into(),
        }
    }

    /// The order in which every step takes its locks, so that no two wait for each other.
    pub fn in_order<'p>(paths: impl IntoIterator<Item = &'p Path>) -> Vec<&'p Path> {
        let mut paths = Vec::from_iter(paths);
        paths.sort_unstable_by_key(|path| path.to_string().to_lowercase());
        paths
    }

    /// Waits for the lock on `path`, and makes the folders above it.
    pub fn take(&self, path: &Path) -> Result<()> {
        self.acquire(Lock::for_plan(path, self.call), &|| parents::make(path))
    }

    /// Waits for the lock on `path`. Gives `false`, and holds nothing, if its folder is missing.
    pub fn take_existing(&self, path: &Path) -> Result<bool> {
        self.hold(Lock::for_plan(path, self.call))
    }

    /// Like [`take_existing`](Self::take_existing), for any lock.
    pub fn hold(&self, lock: Lock) -> Result<bool> {
        let no_folder = || Err(Failure::new("not_found", "there is no folder for the lock"));
        match self.acquire(lock, &no_folder) {
            Err(failure) if failure.code == "not_found" => Ok(false),
            taken => taken.map(|()| true),
        }
    }

    fn acquire(&self, lock: Lock, make_folders: &dyn Fn() -> Result<()>) -> Result<()> {
        let mut held = self.held.borrow_mut();
        if held.iter().any(|it| it.scratch == lock.scratch) {
            return Ok(());
        }
        let taken = match lock.acquire(make_folders) {
            Err(failure) if failure.code == "not_found" => return Err(failure),
            // A step may need no new entry in the folder, as when it frees a full disk.
            Err(failure) if has_no_room(&failure) => Ok(()),
            taken => taken.map(drop),
        };
        // Even a failure may have left a ticket to clear away.
        held.push(lock);
        taken
    }

    /// The paths that are locked.
    pub fn paths(&self) -> Vec<Path> {
        self.held
            .borrow()
            .iter()
            .map(|it| it.file.clone())
            .collect()
    }

    /// Refreshes the locks, so that long work is not mistaken for an abandoned lock.
    pub fn heartbeat(&self) {
        if self.last_heartbeat.get().elapsed() >= HEARTBEAT_INTERVAL {
            self.last_heartbeat.set(Instant::now());
            self.held.borrow().iter().for_each(Lock::heartbeat);
        }
    }

    /// The marks of what `path` held when another step took its lock from an earlier attempt.
    pub fn takeover_marks(&self, path: &Path) -> Result<Vec<String>> {
        let mut marks = Vec::new();
        for lock in self.held.borrow().iter().filter(|it| it.file == *path) {
            for (entry, _) in lock.own_entries()? {
                marks.extend(entry.name().split_once('=').map(|(_, it)| it.to_owned()));
            }
        }
        Ok(marks)
    }

    /// Removes the takeover marks. Call it before new work, or the marks would seem to describe
    /// that work.
    pub fn forget_takeovers(&self) -> Result<()> {
        self.held.borrow().iter().try_for_each(clear)
    }

    /// Gives the locks up, the last one first.
    pub fn release(&self) -> Result<()> {
        for lock in self.held.take().iter().rev() {
            if lock.scratch.kind()? == Some(Kind::Folder) {
                lock.reacquire()?.iter().try_for_each(Path::remove)?;
                clear(lock)?;
                lock.remove_if_unused()?;
            }
        }
        Ok(())
    }

    /// Also gives up what an attempt that was interrupted may hold on these paths.
    pub fn release_also(&self, paths: impl IntoIterator<Item = Path>) -> Result<()> {
        let locks = paths.into_iter().map(|it| Lock::for_plan(&it, self.call));
        self.held.borrow_mut().extend(locks);
        self.release()
    }
}

/// Whether the folder cannot take a new entry, since it is read-only or the disk is full.
pub fn has_no_room(failure: &Failure) -> bool {
    matches!(failure.code.as_str(), "denied" | "disk_full")
}

fn clear(lock: &Lock) -> Result<()> {
    for (entry, kind) in lock.own_entries()? {
        match kind {
            Kind::Folder => lock.remove_ticket()?,
            _ => entry.remove()?,
        }
    }
    Ok(())
}
