//! Recognises a failure that was caused by a folder that is not granted.
//!
//! A guest's standard library compares a path with its list of folders, and fails without calling
//! the host if none matches. The failure's message is therefore the only evidence. It is used only
//! to add a hint, and never changes the failure's code.

use std::sync::atomic::Ordering::Relaxed;

use super::grant::DirGrant;
use super::{Capability, DeniedUse, FileCapability, StoreData};

/// How the guests' standard libraries report a path that is under no granted folder.
const NOT_FOUND: [&str; 7] = [
    "no such file",
    "os error 44",
    "enoent",
    "capabilities insufficient",
    "notcapable",
    "pre-opened",
    "bad file number",
];

pub(super) fn infer_denial(data: &StoreData, message: &str) -> Option<String> {
    let usage = &data.session.shared.capabilities.dirs;
    if !data.capabilities.dirs.has_listed_folders
        || usage.saw_missing_entry.load(Relaxed)
        || message.contains(FileCapability::FLAG)
    {
        return None;
    }
    let lower = message.to_ascii_lowercase();
    if !NOT_FOUND.iter().any(|sign| lower.contains(sign)) {
        return None;
    }
    let grants = data.session.access.grants();
    // The paths in a panic's location or a Python traceback are those of source files.
    let lines = message
        .lines()
        .filter(|line| !line.contains("panicked at") && !line.contains("File \""));
    let ungranted = lines
        .flat_map(|line| line.split(|c: char| c.is_whitespace() || "\"'`():,".contains(c)))
        .filter_map(|word| word.strip_prefix('/')?.split('/').next())
        .find(|name| DirGrant::is_name(name) && grants.dir(name).is_none());
    let folders: Vec<_> = grants
        .effective_dirs()
        .map(|dir| format!("/{}", dir.name))
        .collect();
    let seen = if folders.is_empty() {
        "no folders".to_owned()
    } else {
        format!("only {}", folders.join(", "))
    };
    Some(match ungranted {
        Some(name) => {
            let denial = FileCapability::denial(grants, DeniedUse::Read(name));
            format!("the plugin sees {seen}: {denial}")
        }
        None => {
            format!("the plugin sees {seen}; show it a folder as /NAME with --allow-dir NAME=PATH")
        }
    })
}
