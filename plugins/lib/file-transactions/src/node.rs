//! What is at a path, described so that it can be compared and restored.

use backstitch_sdk::{Failure, Result};
use serde::{Deserialize, Serialize};

use crate::Path;
use crate::digest::Digest;
use crate::fs::{Kind, Time};

/// A file past this size is known by its size and time when it is only moved, not by its bytes.
const MAX_MOVED_DIGEST: u64 = 64 << 20;

/// What is at a path.
#[derive(Clone, Serialize, Deserialize)]
pub enum Node {
    Missing,
    Folder,
    Link(String),
    File(Content),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Content {
    pub size: u64,
    /// `None` for bytes that nobody will need again. They are known by their size and time.
    pub digest: Option<String>,
    /// `None` for the time of writing.
    pub modified: Option<Time>,
    pub source: Source,
}

/// Where to get a file's bytes from.
#[derive(Clone, Serialize, Deserialize)]
pub enum Source {
    /// In the step's arguments.
    Given,
    Copy(Path),
    HardLink(Path),
    /// In a scratch file, which only needs renaming.
    Staged(Path),
    /// In the step's notes, at this offset.
    Notes(u64),
    Nowhere,
}

impl Node {
    /// What is at `path` now, if a step could put it back.
    pub fn read(path: &Path, source: Source) -> Result<Self> {
        let refuse = |what| {
            let message =
                format!("{path} is {what}, which a step cannot make; nothing was changed");
            Failure::new("wrong_kind", message)
        };
        let Some(stat) = path.try_stat()? else {
            return Ok(Self::Missing);
        };
        match stat.kind {
            Kind::Folder => Ok(Self::Folder),
            Kind::Link => match path.target()?.filter(|it| Self::can_link_to(it)) {
                Some(target) => Ok(Self::Link(target)),
                None => Err(refuse("a symlink to an absolute path or through `..`")),
            },
            Kind::File => Ok(Self::File(Content {
                size: stat.size,
                digest: match source {
                    Source::Nowhere => None,
                    _ => Some(digest(path, stat.size)?),
                },
                modified: Some(stat.modified),
                source,
            })),
            Kind::Other => Err(refuse("a socket, pipe or device")),
        }
    }

    /// The sandbox makes no symlink that could lead out of its folder.
    pub fn can_link_to(target: &str) -> bool {
        !target.starts_with('/') && target.split('/').all(|name| name != "..")
    }

    /// A hash that is equal for nodes with the same content. Except for a large file, it is also
    /// the node's [`fingerprint`].
    pub fn mark(&self) -> String {
        let (kind, detail) = match self {
            Self::Missing => return Digest::of(""),
            Self::Folder => (Kind::Folder, String::new()),
            Self::Link(target) => (Kind::Link, target.clone()),
            Self::File(file) => {
                let size_and_time = || size_and_time(file.size, file.modified.unwrap_or(0));
                (
                    Kind::File,
                    file.digest.clone().unwrap_or_else(size_and_time),
                )
            }
        };
        Digest::of(line("", kind, &detail))
    }

    /// Whether this is what `path` holds.
    pub fn is_at(&self, path: &Path) -> Result<bool> {
        let Some(stat) = path.try_stat()? else {
            return Ok(matches!(self, Self::Missing));
        };
        Ok(match (self, stat.kind) {
            (Self::Folder, Kind::Folder) => true,
            (Self::Link(target), Kind::Link) => path.target()?.as_ref() == Some(target),
            (Self::File(content), Kind::File) if content.size == stat.size => match &content.digest
            {
                Some(expected) => *expected == digest(path, stat.size)?,
                None => content.modified == Some(stat.modified),
            },
            _ => false,
        })
    }
}

fn digest(path: &Path, size: u64) -> Result<String> {
    let mut digest = Digest::default();
    path.open()?.stream(0..size, &mut |block| {
        digest.add(block);
        Ok(())
    })?;
    Ok(digest.finish())
}

/// A hash of everything at and below `root`, which does not change when `root` is moved.
pub fn fingerprint(root: &Path) -> Result<String> {
    let mut entries = Vec::from_iter(root.kind()?.map(|kind| (root.clone(), kind)));
    if let [(_, Kind::Folder)] = entries[..] {
        entries.extend(root.walk(&|_| true)?);
    }
    let mut all = Digest::default();
    for (path, kind) in entries {
        let stat = path.stat()?;
        let mark = match kind {
            Kind::File if stat.size <= MAX_MOVED_DIGEST => digest(&path, stat.size)?,
            Kind::File => size_and_time(stat.size, stat.modified),
            Kind::Link => path.target()?.unwrap_or_default(),
            Kind::Folder | Kind::Other => String::new(),
        };
        let name = path.below(root).unwrap_or_default();
        all.add(line(name, kind, &mark).as_bytes());
    }
    Ok(all.finish())
}

/// Every [mark](Node::mark) by which a plan may know what is at `path`.
pub fn marks(path: &Path) -> Result<Vec<String>> {
    Ok(match path.try_stat()? {
        Some(stat) if stat.kind == Kind::File => {
            let details = [
                digest(path, stat.size)?,
                size_and_time(stat.size, stat.modified),
            ];
            Vec::from(details.map(|it| Digest::of(line("", Kind::File, &it))))
        }
        // A tree that cannot be walked is in no plan.
        _ => Vec::from_iter(fingerprint(path)),
    })
}

fn size_and_time(size: u64, modified: Time) -> String {
    format!("{size} {modified}")
}

fn line(name: &str, kind: Kind, detail: &str) -> String {
    format!("{name}\0{kind:?}\0{detail}\0")
}
