//! Values pass through unchanged, and secrets never leak.

mod addresses;
mod files;
mod mirror;
mod numbers;
mod secrets;
mod sensitive;

use std::fs;

use crate::support::Project;

/// All that the store holds, as text.
fn stored(project: &Project) -> String {
    match &project.database {
        Some(database) => database.sql("TABLE journal; TABLE effects; TABLE runs"),
        None => ["store.db", "store.db-wal"]
            .map(|name| fs::read(project.path(name)).unwrap_or_default())
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
            .concat(),
    }
}
