//! Lets one step at a time work on a path.
//!
//! WASI has no file locks, and a call can be cut off anywhere, so this is built from renames in a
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

use crate::append::Edit;
use crate::digest::Digest;
use crate::fs::{self, Kind, Stat, optional};
use crate::{Path, plan};

/// A holder that shows no progress for this long is taken for dead. An append that was only slow,
/// as in a long sync, finds its entry gone when it comes to commit, and starts over.
const ABANDONED: Duration = Duration::from_secs(15);
const LONGEST_PAUSE: Duration = Duration::from_millis(32);
const LOOK_EVERY: Duration = Duration::from_secs(1);

/// Ends the name of an owner that carries out a plan. If it is cut off, its work is not rolled back
/// as an append's is. It is told what the path held, and so whether its change was made.
const PLANS: &str = "+";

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
            owner: Digest::of(&call.idempotency_key) + PLANS,
            run: call.run_id.clone(),
        }
    }

    /// Waits for the lock, and gives this owner's entry in it. `make_folders` is called if there
    /// is no folder to keep the lock in.
    pub fn acquire(&self, make_folders: &dyn Fn() -> Result<()>) -> Result<Path> {
        let mut pause = LONGEST_PAUSE / 64;
        let mut watch = Watch::new();
        if let Some(held) = self.regain()? {
            self.remove_ticket()?;
            return Ok(held);
        }
        self.make_ticket(make_folders)?;
        loop {
            match self.home().rename(&self.gate()) {
                Ok(()) => return Ok(self.held()),
                Err(error) if matches!(error.code, ErrorCode::NotEmpty | ErrorCode::Exist) => {}
                // Windows renames no folder onto another, even an empty one.
                Err(error) if error.code == ErrorCode::Access => drop(self.gate().remove_folder()?),
                Err(error) => return Err(error.about(&self.file).into()),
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

    /// This owner's entry, if an attempt that was cut off still has the lock.
    pub fn regain(&self) -> Result<Option<Path>> {
        match only_entry(&self.gate())?.filter(|it| self.owns(it)) {
            Some(entry) => self.recover(&entry),
            None => Ok(None),
        }
    }

    /// Shows those who wait that the holder is alive.
    pub fn show_progress(&self) {
        let _ = self.held().set_modified(fs::now());
    }

    /// This owner's ticket, receipt and marks.
    pub fn own_entries(&self) -> Result<Vec<(Path, Kind)>> {
        let mut entries = optional(self.scratch.entries())?.unwrap_or_default();
        entries.retain(|(entry, _)| self.owns(entry));
        Ok(entries)
    }

    /// Removes the scratch folder, unless it is in use.
    pub fn tidy(&self) -> Result<()> {
        if self.gate().remove_folder()? {
            self.scratch.remove_folder()?;
        }
        Ok(())
    }

    fn take_over(&self, entry: &Path) -> Result<Option<Path>> {
        if entry.name().ends_with(PLANS) {
            for mark in plan::take_stock(&self.file, &self.run)? {
                let name = format!("{}={mark}", entry.name());
                self.scratch.join(&name).edit()?;
            }
        }
        self.recover(entry)
    }

    /// Takes the lock's `entry` and rolls its append back. `None` if another was quicker.
    fn recover(&self, entry: &Path) -> Result<Option<Path>> {
        let held = self.held();
        let Some(edit) = edit_of(entry)? else {
            return Ok(optional(entry.rename(&held))?.map(|()| held));
        };
        let armed = self.gate().join(&self.entry_name(&edit));
        if optional(entry.rename(&armed))?.is_none() {
            return Ok(None);
        }
        edit.roll_back(&self.file, &armed)?;
        Ok(optional(armed.rename(&held))?.map(|()| held))
    }

    fn make_ticket(&self, make_folders: &dyn Fn() -> Result<()>) -> Result<()> {
        let make =
            |folder: &Path| optional(folder.make_folder()).map_err(|it| it.about(&self.file));
        // Others remove the folders above whenever they find them empty.
        while make(&self.home())?.is_none() {
            if make(&self.scratch)?.is_none() {
                make_folders()?;
            }
        }
        self.home().join(&self.owner).edit()?;
        Ok(())
    }

    pub fn remove_ticket(&self) -> Result<()> {
        self.home().join(&self.owner).remove()?;
        self.home().remove_folder()?;
        Ok(())
    }

    pub fn entry_name(&self, edit: &Edit) -> String {
        format!("{}~{}", self.owner, edit.encode())
    }

    fn owns(&self, entry: &Path) -> bool {
        entry.name().starts_with(&self.owner)
    }

    fn home(&self) -> Path {
        self.scratch.join(&self.owner)
    }

    /// The folder that holds the holder's entry.
    pub fn gate(&self) -> Path {
        self.scratch.join("lock")
    }

    fn held(&self) -> Path {
        self.gate().join(&self.owner)
    }
}

/// Follows the holder's progress by a waiter's own clock, so that no two clocks are compared.
struct Watch {
    seen: Option<(Path, Option<Stat>, Option<Stat>)>,
    seen_since: Instant,
    looked: Instant,
}

impl Watch {
    fn new() -> Self {
        let now = Instant::now();
        Self {
            seen: None,
            seen_since: now,
            looked: now,
        }
    }

    /// The lock's entry, once neither it nor the file has changed for too long.
    fn abandoned(&mut self, lock: &Lock) -> Result<Option<Path>> {
        if self.looked.elapsed() < LOOK_EVERY {
            return Ok(None);
        }
        self.looked = Instant::now();
        let Some(entry) = only_entry(&lock.gate())? else {
            return Ok(None);
        };
        let seen = Some((entry.clone(), entry.look()?, lock.file.look()?));
        if seen != self.seen {
            (self.seen, self.seen_since) = (seen, self.looked);
        }
        Ok((self.seen_since.elapsed() >= ABANDONED).then_some(entry))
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
