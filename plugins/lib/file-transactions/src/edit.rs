//! One change to the end of a file, and how to take it back if it is interrupted.

use backstitch_sdk::host::{self, Level};
use backstitch_sdk::{Failure, Result};

use crate::Path;
use crate::fs::{self, SECOND, Time};

/// A file that was last written this long after an edit began was not written by that edit.
const LONGEST_EDIT: Time = 600 * SECOND;

/// Replaces all of a file from `offset` on. A size of `None` means that there is no file.
#[derive(Clone, Copy)]
pub struct Edit {
    pub offset: u64,
    pub old_size: Option<u64>,
    pub new_size: Option<u64>,
    pub old_time: Time,
    pub new_time: Time,
    /// Whether appended bytes begin a line.
    pub starts_line: bool,
    pub began: Time,
}

/// What goes at an edit's offset.
pub enum Tail {
    Bytes(Vec<u8>),
    /// The old end of the file, less this many bytes at its start.
    Without(u64),
}

impl Edit {
    /// Short, and fit for a file's name.
    pub fn encode(&self) -> String {
        let size = |size: Option<u64>| size.map_or(0, |size| size + 1);
        let (old, new) = (size(self.old_size), size(self.new_size));
        let Self {
            offset,
            old_time,
            new_time,
            began,
            ..
        } = *self;
        let numbers = [
            offset,
            old,
            new,
            old_time,
            new_time,
            self.starts_line.into(),
            began,
        ];
        numbers.map(|number| format!("{number:x}")).join("-")
    }

    pub fn decode(text: &str) -> Result<Self> {
        let numbers = text
            .split('-')
            .map_while(|it| u64::from_str_radix(it, 16).ok());
        match Vec::from_iter(numbers)[..] {
            [offset, old, new, old_time, new_time, starts_line, began] => Ok(Self {
                offset,
                old_size: old.checked_sub(1),
                new_size: new.checked_sub(1),
                old_time,
                new_time,
                starts_line: starts_line == 1,
                began,
            }),
            _ => Err(Failure::new(
                "io",
                format!("{text:?} is not the record of an append"),
            )),
        }
    }

    /// How many old bytes it replaces.
    fn replaced(&self) -> u64 {
        self.old_size.unwrap_or(0).saturating_sub(self.offset)
    }

    /// Copies the bytes that will be replaced into `journal`.
    pub fn prepare(&self, path: &Path, journal: &Path) -> Result<()> {
        if self.replaced() == 0 {
            return Ok(());
        }
        let journal = journal.reopen()?;
        journal.copy(0, &path.open()?, self.offset..self.offset + self.replaced())?;
        // Others' bytes are about to move, and must survive a power cut.
        if self.new_size > Some(self.offset) {
            journal.sync()?;
        }
        Ok(())
    }

    pub fn apply(&self, path: &Path, tail: &Tail, journal: &Path) -> Result<()> {
        let Some(size) = self.new_size else {
            return Ok(path.remove()?);
        };
        let file = path.open_or_create()?;
        match tail {
            Tail::Bytes(bytes) => file.write(self.offset, bytes)?,
            Tail::Without(length) => {
                file.copy(self.offset, &journal.open()?, *length..self.replaced())?;
                file.truncate(size)?;
            }
        }
        file.try_set_modified(self.new_time);
        file.sync()?;
        if self.old_size.is_none() {
            path.parent().iter().for_each(Path::sync_folder);
        }
        Ok(())
    }

    /// Puts the file back as it was before any part of this edit was applied.
    pub fn roll_back(&self, path: &Path, journal: &Path) -> Result<()> {
        if !self.could_have_left(path.try_stat()?) || journal.stat()?.size < self.replaced() {
            let message = format!("{path} has changed since a write to it was cut off");
            host::log(Level::Warn, format!("{message}; check its last lines"));
            return Ok(());
        }
        let Some(size) = self.old_size else {
            return Ok(path.remove()?);
        };
        let file = path.open_or_create()?;
        file.copy(self.offset, &journal.open()?, 0..self.replaced())?;
        file.truncate(size)?;
        file.try_set_modified(self.old_time);
        Ok(file.sync()?)
    }

    /// Whether the file could be as it is through this edit alone.
    fn could_have_left(&self, file: Option<fs::Stat>) -> bool {
        let Some(file) = file else {
            return self.old_size.is_none() || self.new_size.is_none();
        };
        let sizes = [self.old_size, self.new_size].map(|size| size.unwrap_or(0));
        let is_between = (sizes[0].min(sizes[1])..=sizes[0].max(sizes[1])).contains(&file.size);
        // A copy of the folder has new times, but the same size.
        is_between && (file.modified < self.began + LONGEST_EDIT || sizes.contains(&file.size))
    }
}
