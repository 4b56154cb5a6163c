//! Makes each edit of a shared file happen alone, and exactly once.
//!
//! WASI has no file locks, and a call can be cut off anywhere, so this is built from renames in a
//! scratch folder that exists only while some step is at work on the file:
//!
//! | entry | means |
//! | --- | --- |
//! | `OWNER/OWNER` | a ticket: the owner waits. Renaming its folder to `lock` takes the lock |
//! | `lock/OWNER` | the owner has the lock |
//! | `lock/OWNER~EDIT` | the edit may have begun. The entry holds the bytes that it replaces |
//! | `OWNER~EDIT` | a receipt: the edit is done. It goes once the step has a note of it |
//!
//! The rename that makes the receipt both commits the edit and frees the lock. Whoever finds the
//! lock abandoned renames its entry to their own name, which only one can do, and rolls back.

use std::time::{Duration, Instant};

use backstitch_sdk::host::{self, Level};
use backstitch_sdk::{Call, Result};
use wasip2::filesystem::types::ErrorCode;
use wasip2::random::insecure::get_insecure_random_u64;

use super::edit::{Edit, Tail};
use crate::digest::Digest;
use crate::fs::{Kind, Stat, optional};
use crate::{Path, folders};

/// A holder that shows no progress for this long is taken for dead. One that was only slow, as in
/// a long sync, finds its entry gone when it comes to commit, and starts over.
const ABANDONED: Duration = Duration::from_secs(15);
const LONGEST_PAUSE: Duration = Duration::from_millis(32);
const LOOK_EVERY: Duration = Duration::from_secs(1);

pub struct Turn<'a> {
    file: &'a Path,
    /// The key of the note, which also tells a step's append from its undo.
    purpose: &'static str,
    owner: String,
    scratch: Path,
}

impl<'a> Turn<'a> {
    pub fn new(file: &'a Path, call: &Call, purpose: &'static str) -> Self {
        Self {
            file,
            purpose,
            owner: Digest::of(format!("{purpose} {}", call.idempotency_key)),
            // Some file systems ignore case, and one file must have one lock.
            scratch: file.scratch(&file.name().to_lowercase()),
        }
    }

    /// Makes the edit that `decide` asks for, if any, unless an earlier attempt has made one.
    pub fn once(&self, decide: &dyn Fn() -> Result<Option<(Edit, Tail)>>) -> Result<Option<Edit>> {
        if let Some(edit) = self.settle()? {
            return Ok(Some(edit));
        }
        match self.take(decide) {
            Ok(receipt) => self.finish(receipt),
            Err(failure) => {
                // The first failure says more. If this fails too, the next attempt settles up.
                let _ = self.settle();
                Err(failure)
            }
        }
    }

    /// Clears up after an attempt that was cut off, and gives the edit if that was committed.
    pub fn settle(&self) -> Result<Option<Edit>> {
        let noted = host::load(self.purpose);
        let noted = noted
            .map(|note| Edit::decode(str::from_utf8(&note)?))
            .transpose()?;
        let Some(entries) = optional(self.scratch.entries())? else {
            return Ok(noted);
        };
        if let Some(entry) = only_entry(&self.lock())?.filter(|it| self.owns(it)) {
            self.recover(&entry)?.iter().try_for_each(Path::remove)?;
        }
        let mut receipt = None;
        for (entry, kind) in entries.into_iter().filter(|(it, _)| self.owns(it)) {
            match kind {
                Kind::Folder => self.remove_ticket()?,
                _ => receipt = Some(entry),
            }
        }
        Ok(self.finish(receipt)?.or(noted))
    }

    /// Gives the receipt, if there was an edit to make.
    fn take(&self, decide: &dyn Fn() -> Result<Option<(Edit, Tail)>>) -> Result<Option<Path>> {
        loop {
            let held = self.acquire()?;
            let Some((edit, tail)) = decide()? else {
                held.remove()?;
                return Ok(None);
            };
            let name = self.entry_name(&edit);
            let (armed, receipt) = (self.lock().join(&name), self.scratch.join(&name));
            edit.prepare(self.file, &held)?;
            if optional(held.rename(&armed))?.is_none() {
                continue;
            }
            edit.apply(self.file, &tail, &armed)?;
            if optional(armed.rename(&receipt))?.is_some() {
                return Ok(Some(receipt));
            }
        }
    }

    /// Turns a receipt into a note, and leaves nothing behind.
    fn finish(&self, receipt: Option<Path>) -> Result<Option<Edit>> {
        let edit = receipt.as_ref().map(edit_of).transpose()?.flatten();
        if let Some((edit, receipt)) = edit.zip(receipt) {
            host::save(self.purpose, edit.encode().as_bytes())?;
            receipt.remove()?;
        }
        if self.lock().remove_folder()? {
            self.scratch.remove_folder()?;
        }
        Ok(edit)
    }

    /// Waits for the lock, and gives this owner's entry in it.
    fn acquire(&self) -> Result<Path> {
        let mut pause = LONGEST_PAUSE / 64;
        let mut watch = Watch::new();
        self.make_ticket()?;
        loop {
            match self.home().rename(&self.lock()) {
                Ok(()) => return Ok(self.lock().join(&self.owner)),
                Err(error) if matches!(error.code, ErrorCode::NotEmpty | ErrorCode::Exist) => {}
                // Windows renames no folder onto another, even an empty one.
                Err(error) if error.code == ErrorCode::Access => drop(self.lock().remove_folder()?),
                Err(error) => return Err(error.about(self.file).into()),
            }
            if let Some(entry) = watch.abandoned(self)?
                && let Some(held) = self.recover(&entry)?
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

    /// Takes over the lock's `entry` and rolls its edit back. `None` if another was quicker.
    fn recover(&self, entry: &Path) -> Result<Option<Path>> {
        let held = self.lock().join(&self.owner);
        let Some(edit) = edit_of(entry)? else {
            return Ok(optional(entry.rename(&held))?.map(|()| held));
        };
        let armed = self.lock().join(&self.entry_name(&edit));
        if optional(entry.rename(&armed))?.is_none() {
            return Ok(None);
        }
        edit.roll_back(self.file, &armed)?;
        Ok(optional(armed.rename(&held))?.map(|()| held))
    }

    fn make_ticket(&self) -> Result<()> {
        let make = |folder: &Path| optional(folder.make_folder()).map_err(|it| it.about(self.file));
        // Others remove the folders above whenever they find them empty.
        while make(&self.home())?.is_none() {
            if make(&self.scratch)?.is_none() {
                folders::make(self.file)?;
            }
        }
        self.home().join(&self.owner).edit()?;
        Ok(())
    }

    fn remove_ticket(&self) -> Result<()> {
        self.home().join(&self.owner).remove()?;
        self.home().remove_folder()?;
        Ok(())
    }

    fn entry_name(&self, edit: &Edit) -> String {
        format!("{}~{}", self.owner, edit.encode())
    }

    fn owns(&self, entry: &Path) -> bool {
        entry.name().starts_with(&self.owner)
    }

    fn home(&self) -> Path {
        self.scratch.join(&self.owner)
    }

    fn lock(&self) -> Path {
        self.scratch.join("lock")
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
    fn abandoned(&mut self, turn: &Turn) -> Result<Option<Path>> {
        if self.looked.elapsed() < LOOK_EVERY {
            return Ok(None);
        }
        self.looked = Instant::now();
        let Some(entry) = only_entry(&turn.lock())? else {
            return Ok(None);
        };
        let seen = Some((entry.clone(), entry.look()?, turn.file.look()?));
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

fn edit_of(entry: &Path) -> Result<Option<Edit>> {
    let parts = entry.name().split_once('~');
    parts.map(|(_, edit)| Edit::decode(edit)).transpose()
}
