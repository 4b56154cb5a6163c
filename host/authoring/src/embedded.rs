//! The templates, SDKs and WIT that are compiled in.

use std::fs;
use std::path::Path;

use crate::error::cannot;
use crate::{Error, Language};

/// The folder in a project for the files that Backstitch can regenerate.
pub(crate) const WORK: &str = ".backstitch";

const FILES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/embedded.rs"));

/// The files under `folder`: their paths within it, and their text.
pub(crate) fn files(folder: &str) -> Vec<(&'static str, &'static str)> {
    let within = |(path, text): &(&'static str, &'static str)| {
        Some((path.strip_prefix(folder)?.strip_prefix('/')?, *text))
    };
    FILES.iter().filter_map(within).collect()
}

/// Brings the project's copies of the SDK and the WIT up to date.
pub(crate) fn unpack(project: &Path, language: Language) -> Result<(), Error> {
    let work = project.join(WORK);
    // A link could come with a cloned project, and lead what follows to replace another folder.
    if work.is_symlink() {
        return Err(Error::WouldOverwrite(work));
    }
    replace(&work.join("sdk"), &files(&format!("sdk/{language}")))?;
    replace(&work.join("wit"), &wit(language))?;
    write(&work.join(".gitignore"), "*\n")
}

/// Our WIT is a part of WASI, and a tool can only merge that into a version that is no older.
/// But below 0.2.10 jco falls back to an old runtime, so it gets just that version.
fn wit(language: Language) -> Vec<(&'static str, String)> {
    let version = if language == Language::Js {
        "@0.2.10"
    } else {
        "@0.2.6"
    };
    let pin = |(path, text): (_, &str)| (path, text.replace("@0.2.6", version));
    files("wit").into_iter().map(pin).collect()
}

/// Leaves a current copy alone, so that the language's tool need not rebuild it.
fn replace(folder: &Path, files: &[(&str, impl AsRef<[u8]>)]) -> Result<(), Error> {
    let is_current = |(path, text): &(&str, _)| {
        fs::read(folder.join(path)).is_ok_and(|old| old == AsRef::<[u8]>::as_ref(text))
    };
    if files.iter().all(is_current) {
        return Ok(());
    }
    if folder.exists() {
        fs::remove_dir_all(folder).map_err(cannot("replace", folder))?;
    }
    files
        .iter()
        .try_for_each(|(path, text)| write(&folder.join(path), text))
}

/// Writes a new file in place of any that is there, so never through a link.
pub(crate) fn write(path: &Path, contents: impl AsRef<[u8]>) -> Result<(), Error> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder).map_err(cannot("create", folder))?;
    }
    remove(path)?;
    fs::write(path, contents).map_err(cannot("write", path))
}

pub(crate) fn remove(path: &Path) -> Result<(), Error> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
        other => other.map_err(cannot("replace", path)),
    }
}
