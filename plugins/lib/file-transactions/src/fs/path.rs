//! Resolves paths within the granted folders.

use std::fmt;
use std::sync::OnceLock;

use backstitch_sdk::{Failure, Result};
use serde::{Deserialize, Serialize};
use wasip2::filesystem::preopens::get_directories;
use wasip2::filesystem::types::Descriptor;

use super::Kind;
use crate::digest::Digest;

/// Starts the name of everything that a step keeps beside a file while it works.
const SCRATCH: &str = ".backstitch-";

/// As on Linux.
const MAX_LINKS: usize = 40;

/// A place in a granted folder, such as `/data/a.txt`, with no `.`, `..` or symlink on the way.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Path(String);

impl Path {
    /// Where `text` leads. If it names a symlink, that is followed.
    pub fn follow(text: &str) -> Result<Self> {
        Self::resolve(text, true)
    }

    /// Where `text` leads. If it names a symlink, that is the link itself.
    pub fn exact(text: &str) -> Result<Self> {
        Self::resolve(text, false)
    }

    fn resolve(text: &str, follow_last: bool) -> Result<Self> {
        let mut rest = reversed_names(text);
        let is_valid = text.starts_with('/') && !text.contains('\0');
        let Some(folder) = rest.pop().filter(|_| is_valid) else {
            let example = granted().first().map_or("/data", |(_, name)| name);
            return Err(Failure::invalid_arguments(format!(
                "{text:?} is not a path in a granted folder; write it as in {example}/file.txt, \
                 where {example} is the folder from --allow-dir {}=PATH",
                &example[1..]
            )));
        };
        let mut path = Self(format!("/{folder}"));
        if path.locate().is_none() {
            let message = format!(
                "{text}: the folder {path} is not granted; allow it with --allow-dir {folder}=PATH"
            );
            return Err(Failure::new("denied", message));
        }
        let leaves = || {
            let message = format!(
                "{text}: `..` and symlinks cannot leave /{folder}; grant the other folder under a \
                 name of its own with --allow-dir NAME=PATH"
            );
            Failure::new("denied", message)
        };
        let mut links = 0;
        while let Some(name) = rest.pop() {
            if name == ".." {
                path = path.parent().ok_or_else(leaves)?;
                continue;
            }
            let next = path.join(&name);
            if (follow_last || !rest.is_empty()) && next.kind()? == Some(Kind::Link) {
                links += 1;
                if links > MAX_LINKS {
                    let message = format!("{text}: its symlinks lead in a circle");
                    return Err(Failure::new("io", message));
                }
                rest.extend(reversed_names(&next.target()?.ok_or_else(leaves)?));
            } else {
                path = next;
            }
        }
        Ok(path)
    }

    /// The granted folder, and the path from there.
    pub(crate) fn locate(&self) -> Option<(&'static Descriptor, &str)> {
        granted()
            .iter()
            .find_map(|(folder, name)| match self.0.strip_prefix(name.as_str())? {
                "" => Some((folder, ".")),
                rest => Some((folder, rest.strip_prefix('/')?)),
            })
    }

    /// The entry `name` of this folder.
    pub fn join(&self, name: &str) -> Self {
        Self(format!("{self}/{name}"))
    }

    /// `None` for a granted folder itself.
    pub fn parent(&self) -> Option<Self> {
        let (parent, _) = self.0.rsplit_once('/')?;
        (!parent.is_empty()).then(|| Self(parent.into()))
    }

    /// The folders above, nearest first.
    pub(crate) fn ancestors(&self) -> impl Iterator<Item = Self> + use<> {
        std::iter::successors(self.parent(), Self::parent)
    }

    /// The last part.
    pub fn name(&self) -> &str {
        self.0.rsplit('/').next().unwrap_or_default()
    }

    /// The path from `folder`, if this is inside it.
    pub fn below(&self, folder: &Self) -> Option<&str> {
        self.0.strip_prefix(&folder.0)?.strip_prefix('/')
    }

    /// A hidden neighbour whose name follows from `purpose`.
    pub(crate) fn scratch(&self, purpose: &str) -> Self {
        let folder = self.parent().unwrap_or_else(|| self.clone());
        folder.join(&format!("{SCRATCH}{}", Digest::of(purpose)))
    }

    /// Like [`scratch`](Self::scratch), but at the top of the granted folder, which no step can
    /// move or remove.
    pub(crate) fn scratch_at_top(&self, purpose: &str) -> Self {
        let top = self.ancestors().last().unwrap_or_else(|| self.clone());
        top.scratch(purpose)
    }

    /// Whether this belongs to a step that is still at work.
    pub fn is_scratch(&self) -> bool {
        self.0.split('/').any(|name| name.starts_with(SCRATCH))
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

fn granted() -> &'static [(Descriptor, String)] {
    static FOLDERS: OnceLock<Vec<(Descriptor, String)>> = OnceLock::new();
    FOLDERS.get_or_init(get_directories)
}

fn reversed_names(text: &str) -> Vec<String> {
    let names = text.rsplit('/').filter(|name| !matches!(*name, "" | "."));
    names.map(String::from).collect()
}
