//! Makes files and folders that only one user can reach.
//!
//! That user is whoever makes them, except for root. What root makes in another user's folder
//! belongs to that user, so that one command under `sudo` does not lock a service out.

use std::fs::{self, File};
use std::io;
use std::path::Path;

/// Makes a file that must not exist yet.
pub fn create_private_file(path: &Path) -> io::Result<File> {
    #[cfg(unix)]
    if rustix::process::geteuid().is_root() {
        return as_root::create_file(path);
    }
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create_new(true).open(path)
}

/// Makes a folder and those above it, unless they exist.
pub fn create_private_folder(path: &Path) -> io::Result<()> {
    create_folder_for(path, None)
}

/// With a `model`, a folder that root makes belongs to the owner of that file.
pub(crate) fn create_folder_for(path: &Path, model: Option<&Path>) -> io::Result<()> {
    #[cfg(unix)]
    if rustix::process::geteuid().is_root() {
        return as_root::create_folder(&std::path::absolute(path)?, model);
    }
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)
}

/// Works through open folders, so that a user who swaps in a link is given nothing outside their own.
#[cfg(unix)]
mod as_root {
    use std::ffi::OsStr;
    use std::os::unix::fs::{MetadataExt, fchown};

    use rustix::fs::{Mode, OFlags, mkdirat, openat};
    use rustix::io::Errno;

    use super::*;

    pub fn create_file(path: &Path) -> io::Result<File> {
        let path = std::path::absolute(path)?;
        let (folder, name) = open_parent(&path)?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = openat(&folder, name, flags, Mode::RUSR | Mode::WUSR)?.into();
        give(&file, &folder.metadata()?);
        Ok(file)
    }

    pub fn create_folder(path: &Path, model: Option<&Path>) -> io::Result<()> {
        if path.is_dir() {
            return Ok(());
        }
        path.parent()
            .map_or(Ok(()), |parent| create_folder(parent, None))?;
        let (parent, name) = open_parent(path)?;
        match mkdirat(&parent, name, Mode::RWXU) {
            Err(Errno::EXIST) if path.is_dir() => return Ok(()),
            made => made?,
        }
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let folder = openat(&parent, name, flags, Mode::empty())?.into();
        give(
            &folder,
            &model.map_or_else(|| parent.metadata(), fs::metadata)?,
        );
        Ok(())
    }

    fn open_parent(path: &Path) -> io::Result<(File, &OsStr)> {
        let parent = File::open(path.parent().unwrap_or(path))?;
        let name = path.components().next_back().map(|it| it.as_os_str());
        Ok((parent, name.unwrap_or_default()))
    }

    fn give(made: &File, model: &fs::Metadata) {
        // A folder that anybody may write to says nothing of whom a file is for.
        let is_shared = model.is_dir() && model.mode() & 0o002 != 0;
        if model.uid() != 0 && !is_shared {
            // Some containers and network disks forbid it. The file then stays root's, and works for root.
            _ = fchown(made, Some(model.uid()), Some(model.gid()));
        }
    }
}
