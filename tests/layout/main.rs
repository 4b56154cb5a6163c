//! Checks that the workspace is laid out as CONTRIBUTING.md says.
//!
//! It reads the source and builds none of it, so `cargo xtask test layout` takes seconds.

mod dependencies;
mod hidden;
mod imports;
mod map;

use std::fs;
use std::path::{Path, PathBuf};

fn repository() -> &'static Path {
    let mut folders = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors();
    folders.nth(2).unwrap()
}

/// Reads a file, given its path from the top of the repository.
fn read(path: &Path) -> Option<String> {
    fs::read_to_string(repository().join(path)).ok()
}

/// The entries of a folder, in order, as paths from the top of the repository. Symlinks are left
/// out, since they lead to code that belongs elsewhere, such as the SDKs.
fn entries(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(repository().join(folder))
        .unwrap()
        .map(Result::unwrap)
        .filter(|entry| !entry.file_type().unwrap().is_symlink())
        .map(|entry| folder.join(entry.file_name()))
        .collect();
    paths.sort();
    paths
}

fn is_folder(path: &Path) -> bool {
    repository().join(path).is_dir()
}

/// The folders directly under `host/`.
fn host_crates() -> Vec<PathBuf> {
    let mut folders = entries(Path::new("host"));
    folders.retain(|path| is_folder(path));
    assert!(!folders.is_empty());
    folders
}

/// Fails with `rule` and a list of the violations, if there are any.
#[track_caller]
fn assert_none(rule: &str, violations: &[String]) {
    assert!(
        violations.is_empty(),
        "{rule}\n\n{}\n",
        violations.join("\n")
    );
}
