//! Makes and reverts changes. Doing either twice is the same as doing it once.

use std::collections::BTreeSet;

use backstitch_sdk::{Call, Failure, Result};

use super::change::Change;
use super::locks::Locks;
use super::notes::BackupReader;
use super::parents;
use crate::digest::Digest;
use crate::folders::Pruner;
use crate::fs::Kind;
use crate::in_place::{marker, overwrite};
use crate::node::{Content, Node, Source, fingerprint};
use crate::stamp::Stamper;
use crate::{Path, changed};

pub struct Executor<'a> {
    key: &'a str,
    run: &'a str,
    locks: &'a Locks<'a>,
    appends: Stamper,
    writes: Stamper,
    /// Whether a file that this run wrote must also have a change's own time to count as its work.
    pub compares_times: bool,
    given: &'a [u8],
    backup: BackupReader,
    pruner: Pruner,
}

impl<'a> Executor<'a> {
    pub fn new(call: &'a Call, locks: &'a Locks<'a>, given: &'a [u8]) -> Self {
        let (backup, pruner) = Default::default();
        Self {
            key: &call.idempotency_key,
            run: &call.run_id,
            locks,
            appends: Stamper::new(call),
            writes: Stamper::for_writes(call),
            compares_times: true,
            given,
            backup,
            pruner,
        }
    }

    pub fn apply(&mut self, change: &Change) -> Result<()> {
        self.locks.heartbeat();
        let meanwhile = |path| changed(path, "while this step was at work");
        match change {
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
            } => match from.try_stat()? {
                None if to.try_stat()?.is_some() => Ok(()),
                _ if replaced.is_at(to)? => Ok(from.rename(to)?),
                _ => Err(meanwhile(to)),
            },
            Change::Touch { path, after, .. } => Ok(path.set_modified(*after)?),
        }
    }

    /// Fails unless the change can be reverted without losing what somebody else has done.
    pub fn check(&self, change: &Change) -> Result<()> {
        match change {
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
                    Err(changed_since(path))
                }
            }
            Change::Rename {
                from,
                to,
                moved,
                replaced,
            } => match from.try_stat()? {
                None if fingerprint(to)? == *moved => restorable(to, replaced),
                None => Err(changed_since(to)),
                Some(_) if to.try_stat()?.is_none() || replaced.is_at(to)? => Ok(()),
                Some(_) => Err(changed(from, "it is there again")),
            },
            Change::Touch { path, after, .. } => match path.try_stat()? {
                // A folder's time moves whenever an entry comes or goes, so it says little.
                Some(stat) if stat.kind == Kind::Folder || stat.modified <= *after => Ok(()),
                // Appends that are undone out of order cannot restore the time.
                Some(stat) if self.appends.read(stat.modified).is_some() => Ok(()),
                Some(_) => Err(changed_since(path)),
                // The undo of a parallel step that made the file has come first.
                None => Ok(()),
            },
        }
    }

    /// Whether all these changes are there, with no other step's on top of them.
    pub fn are_on_top(&self, changes: &[Change]) -> Result<bool> {
        let own = BTreeSet::from_iter(changes.iter().map(Change::path));
        for change in changes {
            self.locks.heartbeat();
            let is_on_top = match change {
                Change::Set { path, after, .. } => match after {
                    _ if !after.is_at(path)? => false,
                    Node::Folder => path.entries()?.iter().all(|(it, _)| own.contains(it)),
                    // Another write of this run may have had the same bytes.
                    Node::File(content) if self.compares_times => {
                        let time = path.stat()?.modified;
                        content.modified == Some(time) || self.writes.read(time).is_none()
                    }
                    _ => true,
                },
                Change::Rename {
                    from, to, moved, ..
                } => from.try_stat()?.is_none() && fingerprint(to)? == *moved,
                Change::Touch { .. } => self.check(change).is_ok(),
            };
            if !is_on_top {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn check_all(&self, changes: &[Change]) -> Result<()> {
        changes.iter().try_for_each(|it| self.check(it))
    }

    pub fn revert_all(&mut self, changes: &[Change]) -> Result<()> {
        changes.iter().rev().try_for_each(|it| self.revert(it))?;
        sync(changes);
        Ok(())
    }

    /// Reverts a change that passed [`check`](Self::check).
    pub fn revert(&mut self, change: &Change) -> Result<()> {
        self.locks.heartbeat();
        match change {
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
                if from.try_stat()?.is_none() {
                    parents::make(from)?;
                    to.rename(from)?;
                }
                if !replaced.is_at(to)? {
                    self.set(to, replaced, false)?;
                }
                Ok(())
            }
            Change::Touch {
                path,
                before,
                after,
            } => {
                // A time from before both is that of an older file, which an undo has put back.
                let is_touched = |time| time != *before && time >= *before.min(after);
                if path
                    .try_stat()?
                    .is_some_and(|stat| is_touched(stat.modified))
                {
                    path.set_modified(*before)?;
                }
                Ok(())
            }
        }
    }

    /// Removes the scratch file of a change that was interrupted.
    pub fn clean_up(&self, change: &Change) -> Result<()> {
        let mut paths = change.paths().into_iter();
        Ok(paths.try_for_each(|path| path.scratch(self.key).remove())?)
    }

    fn is_torn(&self, path: &Path) -> Result<bool> {
        Ok(marker(path, self.run).try_stat()?.is_some())
    }

    fn set(&mut self, path: &Path, node: &Node, in_place: bool) -> Result<()> {
        if !matches!(node, Node::Missing) {
            // A parallel step that made the folder may have been undone since.
            parents::make(path)?;
        }
        let scratch = path.scratch(self.key);
        match node {
            Node::Missing if path.kind()? != Some(Kind::Folder) => return Ok(path.remove()?),
            Node::Missing if self.pruner.remove(path)? => return Ok(()),
            Node::Missing => return Err(changed(path, "it holds other files")),
            Node::Folder => return Ok(path.make_folder()?),
            Node::Link(target) => {
                scratch.remove()?;
                scratch
                    .make_symlink(target)
                    .map_err(|it| it.reported_for(path))?;
            }
            Node::File(content) => {
                scratch.remove()?;
                let filled = self.fill(&scratch, content, path);
                filled.inspect_err(|_| drop(scratch.remove()))?;
                if in_place {
                    let marker = marker(path, self.run);
                    // A file that cannot be written must fail before it counts as torn.
                    path.open_or_create()?;
                    scratch.rename(&marker)?;
                    return overwrite(path, &marker);
                }
            }
        }
        Ok(scratch.rename(path)?)
    }

    /// Makes `scratch` the file that is to be at `path`.
    pub fn fill(&mut self, scratch: &Path, content: &Content, path: &Path) -> Result<()> {
        match &content.source {
            Source::HardLink(target) => return Ok(target.hard_link(scratch)?),
            Source::Staged(staged) => {
                staged.open_or_create()?.sync()?;
                return Ok(staged.rename(scratch)?);
            }
            _ => {}
        }
        let file = scratch
            .open_or_create()
            .map_err(|error| error.reported_for(path))?;
        let (mut size, mut digest) = (0, Digest::default());
        let sink = &mut |bytes: &[u8]| {
            self.locks.heartbeat();
            file.write(size, bytes)
                .map_err(|error| error.reported_for(path))?;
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
        if let Some(time) = content.modified {
            file.try_set_modified(time);
        }
        Ok(file.sync()?)
    }
}

/// Makes the changes durable.
pub fn sync(changes: &[Change]) {
    let paths = changes.iter().flat_map(Change::paths);
    let folders = BTreeSet::from_iter(paths.filter_map(Path::parent));
    folders.iter().for_each(Path::sync_folder);
}

pub fn changed_since(path: &Path) -> Failure {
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
