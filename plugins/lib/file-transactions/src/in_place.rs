//! Overwrites a file in place, so that it keeps its inode. The new bytes are kept in a marker file
//! until the write is complete, so an interrupted write can be finished.

use backstitch_sdk::Result;

use crate::Path;

/// Finishes a write in place by a step of this run that was interrupted.
pub fn finish_interrupted(path: &Path, run: &str) -> Result<()> {
    let marker = marker(path, run);
    marker
        .try_stat()?
        .map_or(Ok(()), |_| overwrite(path, &marker))
}

/// Holds the new bytes for as long as `path` is being overwritten in place.
pub fn marker(path: &Path, run: &str) -> Path {
    path.scratch(&format!("torn {run} {}", path.name()))
}

/// Copies the marker over the file, and then removes the marker.
pub fn overwrite(path: &Path, marker: &Path) -> Result<()> {
    let (file, new) = (path.open_or_create()?, marker.stat()?);
    file.copy(0, &marker.open()?, 0..new.size)?;
    file.truncate(new.size)?;
    file.try_set_modified(new.modified);
    file.sync()?;
    Ok(marker.remove()?)
}
