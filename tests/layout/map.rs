//! The map in CONTRIBUTING.md matches the tree.
//!
//! The map is the table rows whose first cell names a path.

use std::path::Path;

use crate::{assert_none, host_crates, read, repository};

/// A word that starts with one of these is a path in the repository.
const TOP_FOLDERS: [&str; 8] = [
    "docs/",
    "examples/",
    "host/",
    "plugins/",
    "sdk/",
    "tests/",
    "wit/",
    "xtask/",
];

/// The paths that `text` names, without a trailing slash. A path ends before a placeholder, such as
/// `NAME` or `*`.
fn paths_in(text: &str) -> Vec<String> {
    let is_placeholder = |part: &str| {
        let stem = part.split('.').next().unwrap_or_default();
        part.contains(['*', '{', '<']) || ["NAME", "KIND", "VERSION"].contains(&stem)
    };
    text.split(|c: char| c.is_whitespace() || "`|,;:#()[]".contains(c))
        .filter(|word| TOP_FOLDERS.iter().any(|top| word.starts_with(top)))
        .map(|word| {
            let parts = word.trim_end_matches(['.', '/']).split('/');
            Vec::from_iter(parts.take_while(|part| !is_placeholder(part))).join("/")
        })
        .collect()
}

/// The paths that `page` names anywhere, and that do not exist.
fn missing_paths(page: &str, exists: impl Fn(&str) -> bool) -> Vec<String> {
    let mut paths = paths_in(page);
    paths.retain(|path| !exists(path));
    paths
}

/// Those of `folders` that have no row in the map.
fn unmapped(page: &str, folders: &[&str]) -> Vec<String> {
    let first_cells = page
        .lines()
        .filter_map(|line| line.strip_prefix('|')?.split('|').next());
    let mapped: Vec<_> = first_cells.flat_map(paths_in).collect();
    let folders = folders.iter().map(|folder| folder.to_string());
    folders.filter(|folder| !mapped.contains(folder)).collect()
}

fn contributing() -> String {
    read(Path::new("CONTRIBUTING.md")).unwrap()
}

#[test]
fn every_path_in_contributing_exists() {
    let missing = missing_paths(&contributing(), |path| repository().join(path).exists());
    assert_none("CONTRIBUTING.md names paths that do not exist.", &missing);
}

#[test]
fn every_host_crate_is_in_the_map() {
    let folders = host_crates();
    let folders: Vec<_> = folders.iter().map(|it| it.to_str().unwrap()).collect();
    assert_none(
        "These folders need a row in the map in CONTRIBUTING.md.",
        &unmapped(&contributing(), &folders),
    );
}

const EXAMPLE: &str = "\
| `host/a`, `host/b/` | Uses `host/c`. |
| [host/gone](host/gone) | |

Add `host/a/NAME.rs`, as in host/a/old.rs. A step's path is like `ship/label`.";

#[test]
fn a_path_that_does_not_exist_is_reported() {
    let exists = |path: &str| ["host/a", "host/b", "host/c"].contains(&path);
    assert_eq!(
        missing_paths(EXAMPLE, exists),
        ["host/gone", "host/gone", "host/a/old.rs"]
    );
}

#[test]
fn a_folder_without_a_row_of_its_own_is_reported() {
    assert_eq!(
        unmapped(EXAMPLE, &["host/a", "host/b", "host/c"]),
        ["host/c"]
    );
}
