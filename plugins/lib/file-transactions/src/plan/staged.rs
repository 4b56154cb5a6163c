//! A file that is written bit by bit, and put in place once it is complete.

use backstitch_sdk::{Call, Result};

use super::locks::Locks;
use super::parents;
use crate::fs::File;
use crate::{Path, folders};

/// Bytes on their way to a path. They wait in a scratch file, which goes when this is dropped.
pub struct Staged {
    pub(super) destination: Path,
    pub(super) scratch: Path,
    pub(super) file: File,
    size: u64,
}

impl Staged {
    /// Starts empty. No folder is made yet.
    pub fn new(destination: &Path, call: &Call) -> Result<Self> {
        destination.expect_file("write")?;
        remove_scratch(destination, call)?;
        let missing = folders::missing(destination)?;
        let scratch = scratch(missing.last().unwrap_or(destination), call);
        Ok(Self {
            destination: destination.clone(),
            file: scratch
                .open_or_create()
                .map_err(|error| error.reported_for(destination))?,
            scratch,
            size: 0,
        })
    }

    /// Removes what an attempt that was interrupted may have left, its lock and folders included.
    pub fn clean_up(destination: &Path, call: &Call) -> Result<()> {
        Locks::new(call).release_also([destination.clone()])?;
        remove_scratch(destination, call)?;
        parents::remove()
    }

    /// Adds bytes.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.file.write(self.size, bytes)?;
        self.size += bytes.len() as u64;
        Ok(())
    }

    /// How many bytes were written.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Puts the file in place at once, keeping nothing for an undo.
    pub fn commit(&self) -> Result<()> {
        self.file.sync()?;
        folders::make(&self.destination)?;
        self.scratch.rename(&self.destination)?;
        self.destination.parent().iter().for_each(Path::sync_folder);
        Ok(())
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        let _ = self.scratch.remove();
    }
}

fn remove_scratch(destination: &Path, call: &Call) -> Result<()> {
    let mut places = destination.ancestors().chain([destination.clone()]);
    Ok(places.try_for_each(|path| scratch(&path, call).remove())?)
}

fn scratch(neighbour: &Path, call: &Call) -> Path {
    neighbour.scratch(&format!("staged {}", call.idempotency_key))
}
