//! What earlier releases stored and built still works.

mod actor;
mod cases;
mod finish;
mod ledger;
mod make;
mod saga;
mod site;
mod workflows;

use std::fs;
use std::path::PathBuf;

use crate::support::repository;

/// The folder of each release's fixtures.
fn releases() -> Vec<PathBuf> {
    let entries = fs::read_dir(repository().join("tests/compatibility")).unwrap();
    let releases: Vec<_> = entries
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.is_dir())
        .collect();
    assert!(!releases.is_empty());
    releases
}

/// The folder for this version's fixtures, which is made if need be.
fn this_release() -> PathBuf {
    let folder = repository()
        .join("tests/compatibility")
        .join(env!("CARGO_PKG_VERSION"));
    fs::create_dir_all(&folder).unwrap();
    folder
}

/// Does `work` for all the items at once, so that the calls that sleep do so together.
fn in_parallel<T: Send>(items: impl IntoIterator<Item = T>, work: impl Fn(T) + Sync) {
    std::thread::scope(|scope| {
        for item in items {
            scope.spawn(|| work(item));
        }
    });
}
