//! The names of workflow files, which are the same on every system.

use crate::Name;

/// The name of the file that `path` means when it is written in the file `from`.
pub(super) fn resolve(from: &str, path: &str) -> Name {
    let absolute =
        path.starts_with(['/', '\\']) || path.get(1..3).is_some_and(|s| s == ":/" || s == ":\\");
    match from.rsplit_once('/') {
        Some((folder, _)) if !absolute => normalise(&format!("{folder}/{path}")),
        _ => normalise(path),
    }
}

/// Gives a file one name however it was reached. A backslash separates too, so that a workflow means
/// the same on every system.
pub(super) fn normalise(path: &str) -> Name {
    let root = if path.starts_with(['/', '\\']) {
        "/"
    } else {
        ""
    };
    let mut parts = Vec::new();
    for part in path.split(['/', '\\']) {
        match part {
            "" | "." => {}
            ".." if parts.last().is_some_and(|last| *last != "..") => drop(parts.pop()),
            _ => parts.push(part),
        }
    }
    format!("{root}{}", parts.join("/")).into()
}
