//! Makes each edit of a shared file happen alone, and exactly once.
//!
//! The rename that makes an edit's receipt both commits the edit and frees the [`Lock`].

use backstitch_sdk::{Call, Result, host};

use crate::edit::{Edit, Tail};
use crate::fs::{Kind, optional};
use crate::lock::{Lock, edit_of};
use crate::{Path, folders};

pub struct Transaction<'a> {
    file: &'a Path,
    /// The key of the note, which also tells a step's append from its undo.
    purpose: &'static str,
    lock: Lock,
}

impl<'a> Transaction<'a> {
    pub fn new(file: &'a Path, call: &Call, purpose: &'static str) -> Self {
        Self {
            file,
            purpose,
            lock: Lock::for_append(file, call, purpose),
        }
    }

    /// Makes the edit that `decide` asks for, if any, unless an earlier attempt has made one.
    pub fn commit_once(
        &self,
        decide: &dyn Fn() -> Result<Option<(Edit, Tail)>>,
    ) -> Result<Option<Edit>> {
        if let Some(edit) = self.recover()? {
            return Ok(Some(edit));
        }
        match self.lock_and_apply(decide) {
            Ok(receipt) => self.finish(receipt),
            Err(failure) => {
                // Report the first failure. If recovery fails too, the next attempt repeats it.
                let _ = self.recover();
                Err(failure)
            }
        }
    }

    /// Clears up after an attempt that was interrupted, and gives the edit if that was committed.
    pub fn recover(&self) -> Result<Option<Edit>> {
        let noted = host::load(self.purpose);
        let noted = noted
            .map(|note| Edit::decode(str::from_utf8(&note)?))
            .transpose()?;
        if self.lock.scratch.try_stat()?.is_none() {
            return Ok(noted);
        }
        self.lock.reacquire()?.iter().try_for_each(Path::remove)?;
        let mut receipt = None;
        for (entry, kind) in self.lock.own_entries()? {
            match kind {
                Kind::Folder => self.lock.remove_ticket()?,
                _ => receipt = Some(entry),
            }
        }
        Ok(self.finish(receipt)?.or(noted))
    }

    /// Gives the receipt, if there was an edit to make.
    fn lock_and_apply(
        &self,
        decide: &dyn Fn() -> Result<Option<(Edit, Tail)>>,
    ) -> Result<Option<Path>> {
        loop {
            let held = self.lock.acquire(&|| folders::make(self.file))?;
            let Some((edit, tail)) = decide()? else {
                held.remove()?;
                return Ok(None);
            };
            let name = self.lock.entry_name(&edit);
            let (in_progress, receipt) = (
                self.lock.lock_folder().join(&name),
                self.lock.scratch.join(&name),
            );
            edit.prepare(self.file, &held)?;
            if optional(held.rename(&in_progress))?.is_none() {
                continue;
            }
            edit.apply(self.file, &tail, &in_progress)?;
            if optional(in_progress.rename(&receipt))?.is_some() {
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
        self.lock.remove_if_unused()?;
        Ok(edit)
    }
}
