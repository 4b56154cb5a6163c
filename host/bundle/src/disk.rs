//! Bundles as files. A signature lies beside its bundle, as minisign would put it.

use std::ffi::OsStr;
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use cap_std::ambient_authority;
use cap_std::fs::{Dir, File};

use crate::{Bundle, Contents, Error, MAX_SIZE, Result};

/// The most bytes in a key or a signature. minisign's comments are at most 8KiB.
pub(crate) const MAX_TEXT: u64 = 16 << 10;

impl Bundle {
    /// Reads a bundle, and the signature in `PATH.minisig` if there is one.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(path.as_ref(), |path| {
            File::open_ambient(path, ambient_authority())
        })
    }

    pub(crate) fn open_with(path: &Path, open: impl Fn(&Path) -> io::Result<File>) -> Result<Self> {
        let bundle = match open(path).and_then(|file| read(file, MAX_SIZE)) {
            Err(error) if error.kind() == ErrorKind::FileTooLarge => Err(Error::too_large()),
            other => Self::from_bytes(other.map_err(|error| cannot("read", path, &error))?),
        };
        let bundle = bundle.map_err(|error| error.at(path.display()))?;
        let path = signature_path(path);
        match open(&path).and_then(read_text) {
            Ok(signature) => Ok(bundle.with_signature(signature)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(bundle),
            Err(error) => Err(cannot("read", &path, &error)),
        }
    }

    /// Writes the bundle, whole or not at all, and its signature. The signature of a different
    /// bundle that this one replaces is removed.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        let name = path.file_name().filter(|_| has_extension(path, "stitch"));
        let name = name
            .ok_or_else(|| Error("a bundle's name ends in `.stitch`".into()).at(path.display()))?;
        let folder = path
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty());
        Dir::open_ambient_dir(folder.unwrap_or(".".as_ref()), ambient_authority())
            .and_then(|folder| self.save_in(&folder, name.as_ref()))
            .map_err(|error| cannot("write", path, &error))
    }

    pub(crate) fn save_in(&self, folder: &Dir, name: &Path) -> io::Result<()> {
        let old = folder
            .open(name)
            .and_then(|file| read(file, self.as_bytes().len() as u64));
        let is_new = !old.is_ok_and(|old| old == self.as_bytes());
        if is_new {
            replace(folder, name, self.as_bytes())?;
        }
        let name = signature_path(name);
        match self.signature() {
            Some(signature) => replace(folder, &name, signature.as_bytes()),
            None if is_new && folder.exists(&name) => folder.remove_file(name),
            None => Ok(()),
        }
    }
}

impl Contents {
    /// Adds each `NAME.wasm` in `folder` as the plugin `NAME`. A link cannot lead out of the folder.
    pub fn add_plugins_in(&mut self, folder: &Path) -> Result<()> {
        let unreadable = |error| cannot("read", folder, &error);
        let dir = Dir::open_ambient_dir(folder, ambient_authority()).map_err(unreadable)?;
        let mut room = MAX_SIZE;
        for entry in dir.entries().map_err(unreadable)? {
            let name = PathBuf::from(entry.map_err(unreadable)?.file_name());
            let stem = name.file_stem().map(OsStr::to_string_lossy);
            let Some(stem) =
                stem.filter(|stem| has_extension(&name, "wasm") && !stem.starts_with('.'))
            else {
                continue;
            };
            let bytes = dir.open(&name).and_then(|file| read(file, room));
            let bytes = bytes.map_err(|error| match error.kind() {
                ErrorKind::FileTooLarge => Error::too_large(),
                _ => cannot("read", &folder.join(&name), &error),
            })?;
            room -= bytes.len() as u64;
            self.plugins.insert(stem.into(), bytes.into());
        }
        Ok(())
    }
}

pub(crate) fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension()
        .is_some_and(|found| found.eq_ignore_ascii_case(extension))
}

fn signature_path(bundle: &Path) -> PathBuf {
    bundle.with_added_extension("minisig")
}

fn read(file: File, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let size = file.metadata()?.len();
    if size <= limit {
        bytes.reserve(size as usize);
        file.take(limit + 1).read_to_end(&mut bytes)?;
    }
    if size.max(bytes.len() as u64) > limit {
        return Err(ErrorKind::FileTooLarge.into());
    }
    Ok(bytes)
}

/// A key or a signature.
pub(crate) fn read_text(file: File) -> io::Result<String> {
    read(file, MAX_TEXT).map(|bytes| String::from_utf8_lossy(&bytes).into())
}

/// Replaces the file atomically.
pub(crate) fn replace(folder: &Dir, name: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = format!(".{:016x}.tmp", fastrand::u64(..));
    folder
        .create(&draft)
        .and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_all()))
        .and_then(|()| folder.rename(&draft, folder, name))
        .inspect_err(|_| _ = folder.remove_file(&draft))
}

pub(crate) fn cannot(verb: &str, path: &Path, error: &io::Error) -> Error {
    Error(format!("cannot {verb} {}: {error}", path.display()))
}
