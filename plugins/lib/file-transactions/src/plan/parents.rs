//! The folders that a step made only because its path is in them.

use backstitch_sdk::{Result, host};

use crate::Path;
use crate::folders::{self, Pruner};
use crate::fs::Kind;

const NOTE: &str = "parents";

/// Makes the folders above `path`, once the step has a note of them.
pub fn make(path: &Path) -> Result<()> {
    let missing = folders::missing(path)?;
    if missing.is_empty() {
        return Ok(());
    }
    let mut all = [made()?, missing].concat();
    all.sort_unstable_by(|a, b| b.cmp(a));
    all.dedup();
    host::save_json(NOTE, &all)?;
    folders::make(path)
}

/// Removes those that are empty, and gives the first that is not.
pub fn remove_empty() -> Result<Option<Path>> {
    for folder in made()? {
        if folder.kind()? != Some(Kind::Folder) {
            continue;
        }
        if !folder.remove_folder()? {
            return Ok(Some(folder));
        }
        folder.parent().iter().for_each(Path::sync_folder);
    }
    Ok(None)
}

/// Removes them, but leaves those that others have come to use.
pub fn remove() -> Result<()> {
    if remove_empty()?.is_none() {
        return Ok(());
    }
    let mut pruner = Pruner::default();
    made()?.iter().try_for_each(|it| pruner.remove_or_leave(it))
}

/// Each folder comes before those above it.
fn made() -> Result<Vec<Path>> {
    Ok(host::load_json(NOTE)?.unwrap_or_default())
}
