//! Locks what a step will change, and works out how. Only missing folders are made.

use std::time::Duration;

use backstitch_sdk::{Call, Failure, Result};

use super::Staged;
use super::change::Change;
use super::locks::Locks;
use super::notes::{BackupWriter, MAX_BACKUP};
use crate::Path;
use crate::digest::Digest;
use crate::fs::{self, Kind};
use crate::node::{Content, Node, Source, fingerprint};
use crate::stamp::{Origin, Stamper};

/// How long to wait, before moving or removing a tree, for the steps that are working in it.
const QUIET_POLLS: u32 = 40;
const QUIET_POLL: Duration = Duration::from_millis(50);

/// Collects a step's changes. Each path may be changed once.
pub struct Planner<'a> {
    locks: &'a Locks<'a>,
    stamper: Stamper,
    content: &'a [u8],
    changes: Vec<Change>,
    /// Whether to keep the bytes that are replaced or removed. Without them, undo fails.
    pub backup: bool,
    /// Whether `copy`, `rename` and the links may replace a file.
    pub overwrite: bool,
}

impl<'a> Planner<'a> {
    pub(super) fn new(call: &Call, locks: &'a Locks<'a>, content: &'a [u8]) -> Self {
        Self {
            locks,
            stamper: Stamper::for_writes(call),
            content,
            changes: Vec::new(),
            backup: true,
            overwrite: false,
        }
    }

    /// Keeps other steps away from `path`, and says what is there.
    pub fn lock_and_stat(&self, path: &Path) -> Result<Option<Kind>> {
        if !self.locks.take_existing(path)? {
            // Whatever has appeared there since is not locked.
            return Ok(None);
        }
        self.locks.forget_takeovers()?;
        Ok(path.kind()?)
    }

    /// Keeps other steps away from `path`, and makes the folders above it.
    fn lock(&self, path: &Path) -> Result<()> {
        self.locks.take(path)?;
        self.locks.forget_takeovers()
    }

    fn lock_move(&self, from: &Path, to: &Path) -> Result<()> {
        expect_disjoint(from, to)?;
        expect_below_grant(from)?;
        from.stat()?;
        for path in Locks::in_order([from, to]) {
            if path == to {
                self.locks.take(to)?;
            } else {
                self.locks.take_existing(from)?;
            }
        }
        self.locks.forget_takeovers()?;
        wait_for_quiet(from)
    }

    /// Gives the file the step's content. `in_place` keeps its inode, and so is not atomic.
    pub fn write(&mut self, path: &Path, in_place: bool) -> Result<()> {
        self.lock(path)?;
        let exists = path.expect_file("write")?.is_some();
        let after = Node::File(Content {
            size: self.content.len() as u64,
            digest: Some(Digest::of(self.content)),
            modified: Some(self.stamper.stamp(Origin::Filled)),
            source: Source::Given,
        });
        self.overwrite = true;
        self.put(path, after)?;
        if let Some(Change::Set { in_place: it, .. }) = self.changes.last_mut() {
            *it = in_place && exists;
        }
        Ok(())
    }

    /// Puts a staged file where it was meant to go.
    pub fn place(&mut self, staged: &Staged) -> Result<()> {
        self.lock(&staged.destination)?;
        staged
            .file
            .try_set_modified(self.stamper.stamp(Origin::Filled));
        let after = Node::read(&staged.scratch, Source::Staged(staged.scratch.clone()))?;
        self.overwrite = true;
        self.put(&staged.destination, after)
    }

    /// Makes a folder, unless it is there.
    pub fn make_folder(&mut self, path: &Path) -> Result<()> {
        self.lock(path)?;
        self.put(path, Node::Folder)
    }

    /// Sets the time of what is there to now, or else makes a file.
    pub fn touch(&mut self, path: &Path) -> Result<()> {
        self.lock(path)?;
        let Some(stat) = path.try_stat()? else {
            return self.write(path, false);
        };
        let (path, before, after) = (path.clone(), stat.modified, fs::now());
        self.changes.push(Change::Touch {
            path,
            before,
            after,
        });
        Ok(())
    }

    /// Makes a symlink that holds `target`.
    pub fn symlink(&mut self, path: &Path, target: &str) -> Result<()> {
        if target.is_empty() || !Node::can_link_to(target) {
            return Err(Failure::invalid_arguments(format!(
                "{path} cannot point to {target:?}: a symlink's target must be in the link's own \
                 folder or below it; for a file elsewhere, use `hard: true`"
            )));
        }
        self.lock(path)?;
        self.put(path, Node::Link(target.into()))
    }

    /// Gives the file `target` a second name.
    pub fn hard_link(&mut self, path: &Path, target: &Path) -> Result<()> {
        target.open()?;
        self.lock(path)?;
        self.put(path, Node::read(target, Source::HardLink(target.clone()))?)
    }

    /// Copies a file, symlink or tree. A folder that is already there keeps its other entries.
    pub fn copy(&mut self, from: &Path, to: &Path) -> Result<()> {
        expect_disjoint(from, to)?;
        from.stat()?;
        self.lock(to)?;
        for path in tree(from)?.iter().filter(|path| !path.is_scratch()) {
            self.locks.heartbeat();
            let node = Node::read(path, Source::Copy(path.clone()))?;
            self.put(&rebased(path, from, to), node)?;
        }
        Ok(())
    }

    /// Moves within one file system.
    pub fn rename(&mut self, from: &Path, to: &Path) -> Result<()> {
        self.lock_move(from, to)?;
        let is_folder = from.stat()?.kind == Kind::Folder;
        let replaced = self.replaced(to, is_folder)?;
        let (from, to, moved) = (from.clone(), to.clone(), fingerprint(from)?);
        self.changes.push(Change::Rename {
            from,
            to,
            moved,
            replaced,
        });
        Ok(())
    }

    /// Moves by copying and then removing. The copies are the backup.
    pub fn transfer(&mut self, from: &Path, to: &Path) -> Result<()> {
        self.lock_move(from, to)?;
        self.copy(from, to)?;
        self.remove_tree(from, &|path| Source::Copy(rebased(path, from, to)))
    }

    /// Removes a file, symlink or tree.
    pub fn remove(&mut self, path: &Path) -> Result<()> {
        expect_below_grant(path)?;
        self.lock_and_stat(path)?;
        wait_for_quiet(path)?;
        self.remove_tree(path, &|_| Source::Nowhere)
    }

    fn remove_tree(&mut self, root: &Path, source: &dyn Fn(&Path) -> Source) -> Result<()> {
        for path in tree(root)?.into_iter().rev() {
            let before = Node::read(&path, source(&path))?;
            self.set(path, before, Node::Missing);
        }
        Ok(())
    }

    fn put(&mut self, path: &Path, after: Node) -> Result<()> {
        let is_folder = matches!(after, Node::Folder);
        let is_link = matches!(&after, Node::File(it) if matches!(it.source, Source::HardLink(_)));
        // Equal bytes do not make a hard link, and a plan could not tell the two apart.
        match after.is_at(path)? {
            true if is_link => return Err(exists(path, "remove it first")),
            true => {}
            false => {
                let before = self.replaced(path, is_folder)?;
                self.set(path.clone(), before, after);
            }
        }
        Ok(())
    }

    fn set(&mut self, path: Path, before: Node, after: Node) {
        self.changes.push(Change::Set {
            path,
            before,
            after,
            in_place: false,
        });
    }

    /// What is at `path`. Fails if it may not be replaced.
    fn replaced(&self, path: &Path, by_folder: bool) -> Result<Node> {
        match path.try_stat()? {
            None => Ok(Node::Missing),
            Some(stat) if stat.kind == Kind::Folder => {
                Err(exists(path, "it is a folder, so name the new path in full"))
            }
            Some(_) if by_folder => Err(exists(path, "a folder cannot take the place of a file")),
            Some(_) if !self.overwrite => Err(exists(path, "replace it with `overwrite: true`")),
            Some(_) => Node::read(path, Source::Nowhere),
        }
    }

    /// Saves the bytes that would otherwise be lost.
    pub(super) fn finish(mut self) -> Result<Vec<Change>> {
        if self.backup {
            back_up(
                self.changes
                    .iter_mut()
                    .filter_map(Change::file_to_back_up)
                    .collect(),
                self.locks,
            )?;
        }
        Ok(self.changes)
    }
}

fn back_up(mut files: Vec<(&Path, &mut Content)>, locks: &Locks) -> Result<()> {
    let largest = files.iter().max_by_key(|(_, content)| content.size);
    let Some(&(largest, _)) = largest else {
        return Ok(());
    };
    if files.iter().map(|(_, content)| content.size).sum::<u64>() > MAX_BACKUP {
        let cause = format!("a step can keep {}MiB in all", MAX_BACKUP >> 20);
        return Err(backup_failure(largest, Failure::new("size_limit", cause)));
    }
    let mut writer = BackupWriter::default();
    for (path, content) in &mut files {
        content.source = Source::Notes(writer.offset());
        let mut digest = Digest::default();
        path.open()?.stream(0..content.size, &mut |block| {
            locks.heartbeat();
            digest.add(block);
            writer
                .write(block)
                .map_err(|failure| backup_failure(path, failure))
        })?;
        content.digest = Some(digest.finish());
    }
    writer
        .flush()
        .map_err(|failure| backup_failure(largest, failure))
}

/// `root` and all below it, each folder before its entries.
fn tree(root: &Path) -> Result<Vec<Path>> {
    let mut paths = vec![root.clone()];
    if root.stat()?.kind == Kind::Folder {
        paths.extend(root.walk(&|_| true)?.into_iter().map(|(path, _)| path));
    }
    Ok(paths)
}

/// A step that is at work in a tree has scratch entries there, which must not go along with it.
/// Those that outlast the wait are left from a crash.
fn wait_for_quiet(root: &Path) -> Result<()> {
    for _ in 0..QUIET_POLLS {
        if !tree(root)?.iter().any(Path::is_scratch) {
            break;
        }
        std::thread::sleep(QUIET_POLL);
    }
    Ok(())
}

fn rebased(path: &Path, from: &Path, to: &Path) -> Path {
    path.below(from)
        .map_or_else(|| to.clone(), |rest| to.join(rest))
}

fn expect_disjoint(from: &Path, to: &Path) -> Result<()> {
    if from == to || to.below(from).is_some() || from.below(to).is_some() {
        let message = format!("{from} and {to} must differ, and neither may be inside the other");
        return Err(Failure::invalid_arguments(message));
    }
    Ok(())
}

fn expect_below_grant(path: &Path) -> Result<()> {
    let message = || format!("{path} is a granted folder; only what is in it can go");
    path.parent()
        .map(drop)
        .ok_or_else(|| Failure::new("denied", message()))
}

fn exists(path: &Path, remedy: &str) -> Failure {
    Failure::new("exists", format!("{path} already exists; {remedy}"))
}

fn backup_failure(path: &Path, mut failure: Failure) -> Failure {
    failure.message = format!(
        "nothing was changed, since {path} cannot be kept for an undo: {}; to do without one, \
         pass `backup: false` and give the step `undo: false`",
        failure.message
    );
    failure
}
