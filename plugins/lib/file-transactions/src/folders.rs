//! The folders that a step makes on the way to its file.

use std::time::Duration;

use backstitch_sdk::host::{self, Level};
use backstitch_sdk::{Failure, Result};

use crate::Path;
use crate::fs::Kind;

/// How long a folder gets to become empty. Steps that overlapped are undone together, so the
/// one that made a folder may reach it just before another takes its own file out.
const EMPTY_TIMEOUT: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(20);

/// The folders above `path` that do not exist, nearest first.
pub fn missing(path: &Path) -> Result<Vec<Path>> {
    let mut missing = Vec::new();
    for folder in path.ancestors() {
        match folder.kind()? {
            None => missing.push(folder),
            Some(Kind::Folder) => break,
            Some(_) => {
                let message = format!("cannot write {path}: {folder} is not a folder");
                return Err(Failure::new("wrong_kind", message));
            }
        }
    }
    Ok(missing)
}

/// Makes the folders above `path`.
pub fn make(path: &Path) -> Result<()> {
    Ok(missing(path)?
        .iter()
        .rev()
        .try_for_each(Path::make_folder)?)
}

/// Takes away the folders that one step made, as they become empty.
#[derive(Default)]
pub struct Pruner {
    waited: Duration,
}

impl Pruner {
    /// Says whether the folder is gone.
    pub fn remove(&mut self, folder: &Path) -> Result<bool> {
        while folder.kind()? == Some(Kind::Folder) && !folder.remove_folder()? {
            if self.waited >= EMPTY_TIMEOUT {
                return Ok(false);
            }
            std::thread::sleep(POLL);
            self.waited += POLL;
        }
        Ok(true)
    }

    /// Leaves a folder that others have come to use.
    pub fn remove_or_leave(&mut self, folder: &Path) -> Result<()> {
        if !self.remove(folder)? {
            host::log(
                Level::Warn,
                format!("{folder} stays, since it holds other files"),
            );
        }
        Ok(())
    }
}
