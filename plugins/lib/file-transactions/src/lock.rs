//! Lets one step at a time work on a path.
//!
//! WASI has no file locks, and a call can be interrupted anywhere, so this is built from renames in a
//! scratch folder that exists only while some step is at work on the path:
//!
//! | entry | means |
//! | --- | --- |
//! | `OWNER/OWNER` | a ticket: the owner waits. Renaming its folder to `lock` takes the lock |
//! | `lock/OWNER` | the owner has the lock |
//! | `lock/OWNER~EDIT` | an append may have begun. The entry holds the bytes that it replaces |
//! | `OWNER~EDIT` | a receipt: the append is done. It goes once the step has a note of it |
//! | `OWNER=MARK` | the owner's lock was taken over when the path held what has this mark |
//!
//! Whoever finds the lock abandoned renames its entry to their own name, which only one can do.

use std::time::{Duration, Instant};

use backstitch_sdk::host::{self, Level};
use backstitch_sdk::{Call, Result};
use wasip2::filesystem::types::ErrorCode;
use wasip2::random::insecure::get_insecure_random_u64;

use crate::digest::Digest;
use crate::edit::Edit;
use crate::fs::{self, Kind, Stat, optional};
use crate::{Path, in_place, node};

/// A holder that shows no progress for this long is taken for dead. An append that was only slow,
/// as in a long sync, finds its entry gone when it comes to commit, and starts over.
const ABANDONED_AFTER: Duration = Duration::from_secs(15);
const LONGEST_PAUSE: Duration = Duration::from_millis(32);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The suffix of an owner that executes a plan. If it is interrupted, its work is not rolled back
/// as an append's is. Whoever takes over records what the path held, so that the owner can tell
/// whether its change was made.
const PLAN_SUFFIX: &str = "+";

pub struct Lock {
    pub file: Path,
    pub scratch: Path,
    owner: String,
    run: String,
}

impl Lock {
    /// `purpose` tells a step's append from its undo.
    pub fn for_append(file: &Path, call: &Call, purpose: &str) -> Self {
        let owner = Digest::of(format!("{purpose} {}", call.idempotency_key));
        Self {
            owner,
            ..Self::for_plan(file, call)
        }
    }

    pub fn for_plan(file: &Path, call: &Call) -> Self {
        Self {
            file: file.clone(),
            // Some file systems ignore case, and one file must have one lock.
            scratch: file.scratch(&file.name().to_lowercase()),
            owner: Digest::of(&call.idempotency_key) + PLAN_SUFFIX,
            run: call.run_id.clone(),
        }
    }

    /// Waits for the lock, and gives this owner's entry in it. `make_folders` is called if there
    /// is no folder to keep the lock in.
    pub fn acquire(&self, make_folders: &dyn Fn() -> Result<()>) -> Result<Path> {
        let mut pause = LONGEST_PAUSE / 64;
        let mut watch = HolderWatch::new();
        if let Some(held) = self.reacquire()? {
            self.remove_ticket()?;
            return Ok(held);
        }
        self.make_ticket(make_folders)?;
        loop {
            match self.ticket_folder().rename(&self.lock_folder()) {
                Ok(()) => return Ok(self.held_entry()),
                Err(error) if matches!(error.code, ErrorCode::NotEmpty | ErrorCode::Exist) => {}
                // Windows renames no folder onto another, even an empty one.
                Err(error) if error.code == ErrorCode::Access => {
                    self.lock_folder().remove_folder()?;
                }
                Err(error) => return Err(error.reported_for(&self.file).into()),
            }
            if let Some(entry) = watch.abandoned(self)?
                && let Some(held) = self.take_over(&entry)?
            {
                let message = format!("took over {} from a step that was cut off", self.file);
                host::log(Level::Warn, message);
                self.remove_ticket()?;
                return Ok(held);
            }
            // Jitter keeps the waiters from moving in step.
            std::thread::sleep(pause * (8 + get_insecure_random_u64() % 8) as u32 / 16);
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    /// This owner's entry, if an attempt that was interrupted still has the lock.
    pub fn reacquire(&self) -> Result<Option<Path>> {
        match only_entry(&self.lock_folder())?.filter(|it| self.owns(it)) {
            Some(entry) => self.recover(&entry),
            None => Ok(None),
        }
    }

    /// Shows the waiters that the holder is alive.
    pub fn heartbeat(&self) {
        let _ = self.held_entry().set_modified(fs::now());
    }

    /// This owner's ticket, receipt and marks.
    pub fn own_entries(&self) -> Result<Vec<(Path, Kind)>> {
        let mut entries = optional(self.scratch.entries())?.unwrap_or_default();
        entries.retain(|(entry, _)| self.owns(entry));
        Ok(entries)
    }

    /// Removes the scratch folder, unless it is in use.
    pub fn remove_if_unused(&self) -> Result<()> {
        if self.lock_folder().remove_folder()? {
            self.scratch.remove_folder()?;
        }
        Ok(())
    }

    fn take_over(&self, entry: &Path) -> Result<Option<Path>> {
        if entry.name().ends_with(PLAN_SUFFIX) {
            // Record what the old owner left, so that its next attempt can tell how far it got.
            in_place::finish_interrupted(&self.file, &self.run)?;
            for mark in node::marks(&self.file)? {
                let name = format!("{}={mark}", entry.name());
                self.scratch.join(&name).open_or_create()?;
            }
        }
        self.recover(entry)
    }

    /// Takes the lock's `entry` and rolls its append back. `None` if another was quicker.
    fn recover(&self, entry: &Path) -> Result<Option<Path>> {
        let held = self.held_entry();
        let Some(edit) = edit_of(entry)? else {
            return Ok(optional(entry.rename(&held))?.map(|()| held));
        };
        let in_progress = self.lock_folder().join(&self.entry_name(&edit));
        if optional(entry.rename(&in_progress))?.is_none() {
            return Ok(None);
        }
        edit.roll_back(&self.file, &in_progress)?;
        Ok(optional(in_progress.rename(&held))?.map(|()| held))
    }

    fn make_ticket(&self, make_folders: &dyn Fn() -> Result<()>) -> Result<()> {
        let make = |folder: &Path| {
            optional(folder.make_folder()).map_err(|it| it.reported_for(&self.file))
        };
        // Others remove the folders above whenever they find them empty.
        while make(&self.ticket_folder())?.is_none() {
            if make(&self.scratch)?.is_none() {
                make_folders()?;
            }
        }
        self.ticket_folder().join(&self.owner).open_or_create()?;
        Ok(())
    }

    pub fn remove_ticket(&self) -> Result<()> {
        self.ticket_folder().join(&self.owner).remove()?;
        self.ticket_folder().remove_folder()?;
        Ok(())
    }

    pub fn entry_name(&self, edit: &Edit) -> String {
        format!("{}~{}", self.owner, edit.encode())
    }

    fn owns(&self, entry: &Path) -> bool {
        entry.name().starts_with(&self.owner)
    }

    fn ticket_folder(&self) -> Path {
        self.scratch.join(&self.owner)
    }

    /// The folder that holds the holder's entry.
    pub fn lock_folder(&self) -> Path {
        self.scratch.join("lock")
    }

    fn held_entry(&self) -> Path {
        self.lock_folder().join(&self.owner)
    }
}

/// Follows the holder's progress by a waiter's own clock, so that no two clocks are compared.
struct HolderWatch {
    seen: Option<(Path, Option<Stat>, Option<Stat>)>,
    seen_since: Instant,
    last_check: Instant,
}

impl HolderWatch {
    fn new() -> Self {
        let now = Instant::now();
        Self {
            seen: None,
            seen_since: now,
            last_check: now,
        }
    }

    /// The lock's entry, once neither it nor the file has changed for too long.
    fn abandoned(&mut self, lock: &Lock) -> Result<Option<Path>> {
        if self.last_check.elapsed() < CHECK_INTERVAL {
            return Ok(None);
        }
        self.last_check = Instant::now();
        let Some(entry) = only_entry(&lock.lock_folder())? else {
            return Ok(None);
        };
        let seen = Some((entry.clone(), entry.try_stat()?, lock.file.try_stat()?));
        if seen != self.seen {
            (self.seen, self.seen_since) = (seen, self.last_check);
        }
        Ok((self.seen_since.elapsed() >= ABANDONED_AFTER).then_some(entry))
    }
}

fn only_entry(folder: &Path) -> Result<Option<Path>> {
    let entries = optional(folder.entries())?.unwrap_or_default();
    Ok(entries.into_iter().next().map(|(path, _)| path))
}

pub fn edit_of(entry: &Path) -> Result<Option<Edit>> {
    let parts = entry.name().split_once('~');
    parts.map(|(_, edit)| Edit::decode(edit)).transpose()
}
