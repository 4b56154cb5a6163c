//! Appends that any number of steps make to one file at once: each lands whole and once, costs
//! the same however long the file is, and can be taken out again in any order.

mod transaction;

use backstitch_sdk::{Call, Result, host};
use serde_json::Value;

use self::transaction::Transaction;
use crate::edit::{Edit, Tail};
use crate::folders::{self, Pruner};
use crate::fs::{self, BLOCK, File, Stat};
use crate::stamp::{Origin, Stamper};
use crate::undo_retry::UndoRetry;
use crate::{Path, UTF8_BOM, changed};

/// What a step adds to a file.
#[derive(Default)]
pub struct Batch {
    /// What must come first, since the file does not have it yet.
    pub header: Vec<u8>,
    /// Where the header that the file already has ends.
    pub header_end: u64,
    /// What the step adds, and its undo takes out.
    pub bytes: Vec<u8>,
    /// Set if the file is made of rows. A last line without an end is then given this one, and
    /// rows that others have added since do not stand in the way of an undo.
    pub line_end: Option<&'static str>,
}

/// A step that appends.
pub trait Appender {
    /// The file, as the workflow wrote it.
    fn path(&self) -> &str;

    /// Checks the arguments and gives the step's result.
    fn result(&self) -> Result<Value>;

    /// What to add to a file that starts with `head`. This is asked again for an undo, since a
    /// note could not hold bytes that came from a secret.
    fn render(&self, path: &Path, head: &[u8]) -> Result<Batch>;
}

/// Appends, unless an earlier attempt did.
pub fn run(step: &dyn Appender, call: &Call) -> Result<Value> {
    let result = step.result()?;
    Append::new(step, call)?.run()?;
    Ok(result)
}

/// Takes out what was appended.
pub fn undo(step: &dyn Appender, call: &Call) -> Result<()> {
    let mut append = Append::new(step, call)?;
    let retries = UndoRetry::new(call);
    append.waits_for_writes = !retries.is_last_attempt();
    retries.attempt(&append.path, &|| append.undo())
}

/// Takes out whatever an unfinished attempt appended.
pub fn compensate(step: &dyn Appender, call: &Call) -> Result<()> {
    // A path that cannot be used has stopped `run` before it began.
    Append::new(step, call).map_or(Ok(()), |append| append.undo())
}

struct Append<'a> {
    step: &'a dyn Appender,
    call: &'a Call,
    path: Path,
    stamper: Stamper,
    /// Whether to leave the file alone while it holds what a later write of this run put there.
    waits_for_writes: bool,
}

impl<'a> Append<'a> {
    fn new(step: &'a dyn Appender, call: &'a Call) -> Result<Self> {
        let (path, stamper) = (Path::follow(step.path())?, Stamper::new(call));
        path.expect_file("write")?;
        Ok(Self {
            step,
            call,
            path,
            stamper,
            waits_for_writes: false,
        })
    }

    fn run(&self) -> Result<()> {
        let missing = folders::missing(&self.path)?.len() as u64;
        let mut made = made_folders()?;
        if missing > made {
            host::save_json("folders", &missing)?;
            made = missing;
        }
        self.transaction("appended")
            .commit_once(&|| self.add(made))
            .map(drop)
    }

    fn undo(&self) -> Result<()> {
        let made = made_folders()?;
        let mut origin = None;
        if let Some(added) = self.transaction("appended").recover()? {
            let removed = if folders::missing(&self.path)?.is_empty() {
                self.transaction("removed")
                    .commit_once(&|| self.remove(&added))?
            } else {
                // Taking the lock would make the folders again.
                self.remove(&added).map(|_| None)?
            };
            let last = removed.and_then(|edit| self.stamper.read(edit.old_time));
            origin = self.stamper.read(added.new_time).max(last);
        }
        if self.path.try_stat()?.is_some() {
            return Ok(());
        }
        let inherited = match origin {
            Some(Origin::Missing(folders)) => folders,
            _ => 0,
        };
        let mut pruner = Pruner::default();
        let mut folders = self.path.ancestors().take(made.max(inherited) as usize);
        folders.try_for_each(|folder| match folder.parent() {
            Some(_) => pruner.remove_or_leave(&folder),
            None => Ok(()),
        })
    }

    fn transaction(&self, purpose: &'static str) -> Transaction<'_> {
        Transaction::new(&self.path, self.call, purpose)
    }

    fn open(&self) -> Result<Option<(File, Stat, Vec<u8>)>> {
        let Some(stat) = self.path.try_stat()? else {
            return Ok(None);
        };
        let file = self.path.open()?;
        let head = file.read(0, stat.size.min(BLOCK as u64) as usize)?;
        Ok(Some((file, stat, head)))
    }

    fn add(&self, made: u64) -> Result<Option<(Edit, Tail)>> {
        let (mut old, mut is_mid_line) = (None, false);
        let batch = match self.open()? {
            Some((file, stat, head)) => {
                old = Some(stat);
                if stat.size > 0 && head != UTF8_BOM {
                    is_mid_line = !matches!(file.read(stat.size - 1, 1)?[..], [b'\n' | b'\r']);
                }
                self.step.render(&self.path, &head)?
            }
            None => self.step.render(&self.path, &[])?,
        };
        if old.is_some() && batch.header.is_empty() && batch.bytes.is_empty() {
            return Ok(None);
        }
        let origin = match old {
            None => Origin::Missing(made),
            Some(stat) if stat.size == 0 => Origin::Empty,
            Some(stat) => match self.stamper.read(stat.modified) {
                Some(Origin::Missing(folders)) => Origin::Missing(folders.max(made)),
                origin => origin.unwrap_or(Origin::Filled),
            },
        };
        let line_end = batch.line_end.filter(|_| is_mid_line).unwrap_or("");
        let bytes = [line_end.as_bytes(), &batch.header, &batch.bytes].concat();
        let offset = old.map_or(0, |stat| stat.size);
        let edit = Edit {
            offset,
            old_size: old.map(|stat| stat.size),
            new_size: Some(offset + bytes.len() as u64),
            old_time: old.map_or(0, |stat| stat.modified),
            new_time: self.stamper.stamp(origin),
            starts_line: !is_mid_line || batch.line_end.is_some(),
            began: fs::now(),
        };
        Ok(Some((edit, Tail::Bytes(bytes))))
    }

    fn remove(&self, added: &Edit) -> Result<Option<(Edit, Tail)>> {
        let own_origin = self.stamper.read(added.new_time);
        let Some((file, stat, head)) = self.open()? else {
            return match own_origin {
                Some(Origin::Missing(_)) => Ok(None),
                _ => Err(changed(&self.path, "it is gone")),
            };
        };
        let gone = || changed(&self.path, "what this step added is no longer there");
        // The write may hold the same bytes by chance.
        if self.waits_for_writes && Stamper::for_writes(self.call).read(stat.modified).is_some() {
            return Err(gone());
        }
        let batch = self.step.render(&self.path, &head).map_err(|_| gone())?;
        let length = batch.bytes.len() as u64;
        let written_at = added.new_size.and_then(|end| end.checked_sub(length));
        let written_at = written_at.ok_or_else(gone)?;
        let whole_lines = added.starts_line && batch.bytes.ends_with(b"\n");
        let at = find(&file, &batch, written_at, stat.size, whole_lines)?.ok_or_else(gone)?;

        let is_last = at + length == stat.size;
        let is_untouched = is_last && at == written_at;
        let stamped = self.stamper.read(stat.modified);
        if !is_untouched && batch.line_end.is_none() && stamped.is_none() {
            return Err(changed(&self.path, "since this step ran"));
        }
        let origin = own_origin.max(stamped).unwrap_or(Origin::Filled);
        let (offset, new_size) = if is_untouched {
            (added.offset, added.old_size)
        } else if is_last && at == batch.header_end && origin != Origin::Filled {
            (0, (origin == Origin::Empty).then_some(0))
        } else {
            (at, Some(stat.size - length))
        };
        let new_time = match stamped {
            None => fs::now(),
            Some(_) if is_untouched && self.stamper.read(added.old_time).is_none() => {
                added.old_time
            }
            Some(_) => stat.modified,
        };
        let (old_size, old_time, began) = (Some(stat.size), stat.modified, fs::now());
        let edit = Edit {
            offset,
            old_size,
            new_size,
            old_time,
            new_time,
            starts_line: false,
            began,
        };
        Ok(Some((edit, Tail::Without(at + length - offset))))
    }
}

/// How many folders above the file this step found missing.
fn made_folders() -> Result<u64> {
    Ok(host::load_json("folders")?.unwrap_or(0))
}

/// Where the batch is now: where it was written, or nearer the start if rows before it have been
/// taken out. Equal rows are as good as each other, so the nearest match will do.
fn find(
    file: &File,
    batch: &Batch,
    written_at: u64,
    size: u64,
    whole_lines: bool,
) -> Result<Option<u64>> {
    let length = batch.bytes.len();
    let Some(last) = size.checked_sub(length as u64) else {
        return Ok(None);
    };
    let first = batch.header_end;
    // Candidates below `end` are left. The first window is the likeliest place alone.
    let (mut end, mut window) = (written_at.min(last) + 1, 1);
    while end > first {
        let start = end.saturating_sub(window).max(first);
        let from = start.saturating_sub(1);
        let bytes = file.read(from, (end - from) as usize - 1 + length)?;
        let is_at = |at: &u64| {
            let index = (at - from) as usize;
            let starts_line = *at == first || matches!(bytes.get(index - 1), Some(b'\n' | b'\r'));
            (starts_line || !whole_lines) && bytes.get(index..index + length) == Some(&batch.bytes)
        };
        if let Some(at) = (start..end).rev().find(is_at) {
            return Ok(Some(at));
        }
        (end, window) = (start, BLOCK.max(length) as u64);
    }
    Ok(None)
}
