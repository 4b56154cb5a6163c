//! Makes and reverts single changes. Doing either twice is the same as doing it once.

use backstitch_sdk::{Call, Failure, Result};
use serde::{Deserialize, Serialize};

use super::node::{Content, Node, Source, fingerprint};
use super::notes::BackupReader;
use crate::digest::Digest;
use crate::folders::{self, Pruner};
use crate::fs::{Kind, Time};
use crate::stamp::Stamper;
use crate::{Path, changed};

#[derive(Serialize, Deserialize)]
pub enum Change {
    /// A folder that is made only because something goes in it.
    Parent(Path),
    Set {
        path: Path,
        before: Node,
        after: Node,
        in_place: bool,
    },
    /// `moved` is the fingerprint of what moves.
    Rename {
        from: Path,
        to: Path,
        moved: String,
        replaced: Node,
    },
    Touch {
        path: Path,
        before: Time,
        after: Time,
    },
}

impl Change {
    pub fn paths(&self) -> Vec<&Path> {
        match self {
            Self::Parent(path) | Self::Set { path, .. } | Self::Touch { path, .. } => vec![path],
            Self::Rename { from, to, .. } => vec![from, to],
        }
    }

    /// The file that this change does away with, if its bytes are nowhere else.
    pub fn lost(&mut self) -> Option<(&Path, &mut Content)> {
        match self {
            Self::Set {
                path,
                before: Node::File(content),
                ..
            }
            | Self::Rename {
                to: path,
                replaced: Node::File(content),
                ..
            } if matches!(content.source, Source::Nowhere) => Some((path, content)),
            _ => None,
        }
    }
}

pub struct Worker<'a> {
    key: &'a str,
    stamper: Stamper,
    given: &'a [u8],
    backup: BackupReader,
    pruner: Pruner,
}

impl<'a> Worker<'a> {
    pub fn new(call: &'a Call, given: &'a [u8]) -> Self {
        let (backup, pruner) = Default::default();
        Self {
            key: &call.idempotency_key,
            stamper: Stamper::new(call),
            given,
            backup,
            pruner,
        }
    }

    pub fn apply(&mut self, change: &Change) -> Result<()> {
        let meanwhile = |path| changed(path, "while this step was at work");
        match change {
            Change::Parent(path) => Ok(path.make_folder()?),
            Change::Set {
                path,
                before,
                after,
                in_place,
            } => {
                if (*in_place && self.is_torn(path)?) || before.is_at(path)? {
                    self.set(path, after, *in_place)
                } else if after.is_at(path)? {
                    Ok(())
                } else {
                    Err(meanwhile(path))
                }
            }
            Change::Rename {
                from, to, replaced, ..
            } => match from.look()? {
                None if to.look()?.is_some() => Ok(()),
                _ if replaced.is_at(to)? => Ok(from.rename(to)?),
                _ => Err(meanwhile(to)),
            },
            Change::Touch { path, after, .. } => Ok(path.set_modified(*after)?),
        }
    }

    /// Fails unless the change can be reverted without losing what somebody else has done.
    pub fn check(&self, change: &Change) -> Result<()> {
        match change {
            Change::Parent(_) => Ok(()),
            Change::Set {
                path,
                before,
                after,
                in_place,
            } => {
                if before.is_at(path)? {
                    Ok(())
                } else if after.is_at(path)? || (*in_place && self.is_torn(path)?) {
                    restorable(path, before)
                } else {
                    Err(since(path))
                }
            }
            Change::Rename {
                from,
                to,
                moved,
                replaced,
            } => match from.look()? {
                None if fingerprint(to)? == *moved => restorable(to, replaced),
                None => Err(since(to)),
                Some(_) if to.look()?.is_none() || replaced.is_at(to)? => Ok(()),
                Some(_) => Err(changed(from, "it is there again")),
            },
            Change::Touch { path, after, .. } => match path.look()? {
                // A folder's time moves whenever an entry comes or goes, so it says little.
                Some(stat) if stat.kind == Kind::Folder || stat.modified <= *after => Ok(()),
                // Appends that are undone out of order cannot restore the time.
                Some(stat) if self.stamper.read(stat.modified).is_some() => Ok(()),
                _ => Err(since(path)),
            },
        }
    }

    /// Reverts a change that passed [`check`](Self::check).
    pub fn revert(&mut self, change: &Change) -> Result<()> {
        match change {
            Change::Parent(path) => self.pruner.remove_or_leave(path),
            Change::Set {
                path,
                before,
                in_place,
                ..
            } => {
                if (*in_place && self.is_torn(path)?) || !before.is_at(path)? {
                    self.set(path, before, *in_place)?;
                }
                Ok(())
            }
            Change::Rename {
                from, to, replaced, ..
            } => {
                if from.look()?.is_none() {
                    folders::make(from)?;
                    to.rename(from)?;
                }
                if !replaced.is_at(to)? {
                    self.set(to, replaced, false)?;
                }
                Ok(())
            }
            Change::Touch { path, before, .. } => {
                if path.stat()?.modified != *before {
                    path.set_modified(*before)?;
                }
                Ok(())
            }
        }
    }

    /// Removes the scratch file of a change that was cut off.
    pub fn sweep(&self, change: &Change) -> Result<()> {
        let mut paths = change.paths().into_iter();
        Ok(paths.try_for_each(|path| path.scratch(self.key).remove())?)
    }

    /// Exists for as long as `path` is being overwritten in place.
    fn marker(&self, path: &Path) -> Path {
        path.scratch(&format!("torn {}", self.key))
    }

    fn is_torn(&self, path: &Path) -> Result<bool> {
        Ok(self.marker(path).look()?.is_some())
    }

    fn set(&mut self, path: &Path, node: &Node, in_place: bool) -> Result<()> {
        if !matches!(node, Node::Missing) {
            // A parallel step that made the folder may have been undone since.
            folders::make(path)?;
        }
        let scratch = path.scratch(self.key);
        match node {
            Node::Missing if path.kind()? != Some(Kind::Folder) => return Ok(path.remove()?),
            Node::Missing if self.pruner.remove(path)? => return Ok(()),
            Node::Missing => return Err(changed(path, "it holds other files")),
            Node::Folder => return Ok(path.make_folder()?),
            Node::Link(target) => {
                scratch.remove()?;
                scratch.make_symlink(target).map_err(|it| it.about(path))?;
            }
            Node::File(content) => {
                scratch.remove()?;
                let filled = self.fill(&scratch, content, path);
                filled.inspect_err(|_| drop(scratch.remove()))?;
                if in_place {
                    return self.overwrite(path, &scratch, content);
                }
            }
        }
        Ok(scratch.rename(path)?)
    }

    /// Makes `scratch` the file that is to be at `path`.
    fn fill(&mut self, scratch: &Path, content: &Content, path: &Path) -> Result<()> {
        match &content.source {
            Source::HardLink(target) => return Ok(target.hard_link(scratch)?),
            Source::Staged(staged) => {
                staged.edit()?.sync()?;
                return Ok(staged.rename(scratch)?);
            }
            _ => {}
        }
        let file = scratch.edit().map_err(|error| error.about(path))?;
        let (mut size, mut digest) = (0, Digest::default());
        let sink = &mut |bytes: &[u8]| {
            file.write(size, bytes).map_err(|error| error.about(path))?;
            digest.add(bytes);
            size += bytes.len() as u64;
            Ok(())
        };
        let mut origin = path;
        match &content.source {
            Source::Copy(from) => {
                origin = from;
                from.open()?.stream(0..content.size, sink)?;
            }
            Source::Notes(at) => self.backup.stream(*at..at + content.size, sink)?,
            _ => sink(self.given)?,
        }
        if Some(digest.finish()) != content.digest {
            return Err(changed(origin, "while it was being copied"));
        }
        content
            .modified
            .inspect(|time| file.suggest_modified(*time));
        Ok(file.sync()?)
    }

    fn overwrite(&self, path: &Path, scratch: &Path, content: &Content) -> Result<()> {
        let (file, marker) = (path.edit()?, self.marker(path));
        scratch.rename(&marker)?;
        file.copy(0, &marker.open()?, 0..content.size)?;
        file.truncate(content.size)?;
        content
            .modified
            .inspect(|time| file.suggest_modified(*time));
        file.sync()?;
        Ok(marker.remove()?)
    }
}

fn since(path: &Path) -> Failure {
    changed(path, "since this step ran")
}

fn restorable(path: &Path, node: &Node) -> Result<()> {
    match node {
        Node::File(Content {
            source: Source::Nowhere,
            ..
        }) => {
            let message = format!("{path} cannot be put back, since the step had `backup: false`");
            Err(Failure::new("cannot_undo", message))
        }
        _ => Ok(()),
    }
}
