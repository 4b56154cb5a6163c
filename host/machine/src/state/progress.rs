//! Makes the position of each `async fn` data, so that a run can be saved and restored.
//!
//! A function that waits keeps what it needs afterwards in one value, its **frame**, which it gets
//! from [`SharedState::progress`]. To save a run, each task is dropped, and each frame writes itself
//! out as it goes. To restore one, each task is started again and polled once: its functions take
//! their frames back, outermost first, and follow them to where they were waiting.
//!
//! So there are two rules for a function that waits:
//!
//! - What it reads after a wait is in its frame, or follows from its arguments.
//! - What it does before a wait is done as the frame is made, or as its stage changes. Anything else
//!   would be done again by a restore.
//!
//! The simulator checks both, by restoring after every record.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Write;
use std::ops::{Deref, DerefMut, Range};
use std::sync::atomic::Ordering;

use backstitch_core::json::ValueTable;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::hook_queue::OwnContext;
use super::tasks::TaskId;
use super::{SharedState, locked};
use crate::snapshot::{Parts, SnapshotError};

/// The frame of one function.
pub trait Frame: Serialize {
    /// Names it in a snapshot. One word.
    const KIND: &'static str;
}

/// A frame that writes itself to the snapshot if it is dropped while the run is being saved.
pub struct Tracked<'a, T: Frame> {
    shared: &'a SharedState,
    frame: T,
}

/// The frames on their way into or out of a snapshot.
#[derive(Default)]
pub struct Transfer {
    values: ValueTable,
    /// One line for each frame. A task's frames are together, innermost first.
    lines: String,
    /// The task that is being saved or restored.
    task: TaskId,
    /// Where each task's frames are in `lines`, past the task's number. The last is taken first.
    unread: BTreeMap<TaskId, Vec<Range<usize>>>,
    contexts: HashMap<u64, OwnContext>,
    error: Option<SnapshotError>,
}

impl SharedState {
    /// Whether the current task is on its way back to where it was waiting.
    pub fn is_restoring(&self) -> bool {
        self.0.is_restoring.load(Ordering::Relaxed)
    }

    /// The function's frame: the saved one in a restore, and otherwise what `start` makes.
    pub fn progress<T>(&self, start: impl FnOnce() -> T) -> Tracked<'_, T>
    where
        T: Frame + DeserializeOwned,
    {
        let frame = self.saved().unwrap_or_else(|| {
            if self.is_restoring() {
                self.fail_restore(format!("a frame of the kind `{}` is missing", T::KIND));
            }
            start()
        });
        self.track(frame)
    }

    /// The function's saved frame. It has none if it was saved before it had made one.
    pub fn saved<T: Frame + DeserializeOwned>(&self) -> Option<T> {
        if !self.is_restoring() {
            return None;
        }
        let transfer = &mut *locked(&self.0.transfer);
        let unread = transfer.unread.get_mut(&transfer.task)?;
        let line = &transfer.lines[unread.last()?.clone()];
        let json = line.strip_prefix(T::KIND)?.strip_prefix(' ')?;
        unread.pop();
        let frame = transfer.values.read(json);
        frame
            .map_err(|error| transfer.error.get_or_insert(error.into()))
            .ok()
    }

    /// Has `frame` saved with the run, for as long as the result lives.
    pub fn track<T: Frame>(&self, frame: T) -> Tracked<'_, T> {
        Tracked {
            shared: self,
            frame,
        }
    }

    /// Makes the restore in progress give an error.
    pub fn fail_restore(&self, why: String) {
        (locked(&self.0.transfer).error).get_or_insert(SnapshotError::Mismatch(why));
    }

    /// Makes a restored context the same cell as the copies that queued hooks have.
    pub fn share_context(&self, context: &mut OwnContext) {
        if self.is_restoring() {
            context.share(&mut locked(&self.0.transfer).contexts);
        }
    }

    /// Ends every task, and gives all that the run needs to go on.
    pub fn save(&self) -> Parts<String> {
        self.0.is_saving.store(true, Ordering::Relaxed);
        for (id, task) in self.with(|state| state.tasks.take_all()) {
            locked(&self.0.transfer).task = id;
            drop(task);
        }
        let Transfer {
            mut values, lines, ..
        } = std::mem::take(&mut *locked(&self.0.transfer));
        let mut state = String::new();
        values.write(&mut state, &self.with(|state| state.take_saved()));
        Parts {
            values,
            state,
            frames: lines,
        }
    }

    /// Brings a run that has had no record to the saved state.
    pub fn restore(&self, mut parts: Parts<&str>) -> Result<(), SnapshotError> {
        let saved = parts.values.read(parts.state)?;
        let mut transfer = Transfer::reading(parts)?;
        let before = self.with(|state| {
            state.put_saved(saved);
            state.hooks.share_contexts(&mut transfer.contexts);
            state.counters()
        });
        // A task is spawned before its children, so this order reaches every parent first.
        let tasks: Vec<_> = transfer.unread.keys().copied().collect();
        *locked(&self.0.transfer) = transfer;
        self.0.is_restoring.store(true, Ordering::Relaxed);
        for task in tasks {
            locked(&self.0.transfer).task = task;
            if !self.poll_to_wait(task) || !locked(&self.0.transfer).unread[&task].is_empty() {
                self.fail_restore(format!("task {task} does not reach its wait"));
            }
            if let Some(error) = locked(&self.0.transfer).error.take() {
                return Err(error);
            }
        }
        self.0.is_restoring.store(false, Ordering::Relaxed);
        *locked(&self.0.transfer) = Transfer::default();
        match self.with(|state| state.counters() == before && state.output.is_empty()) {
            true => Ok(()),
            false => Err(SnapshotError::Mismatch("restoring it moved the run".into())),
        }
    }
}

impl Transfer {
    fn reading(parts: Parts<&str>) -> Result<Self, SnapshotError> {
        let (mut unread, mut start) = (BTreeMap::<_, Vec<_>>::new(), 0);
        for line in parts.frames.split_inclusive('\n') {
            let (number, _) = line.split_once(' ').ok_or(SnapshotError::Damaged)?;
            let task = number.parse().map_err(|_| SnapshotError::Damaged)?;
            let frame = start + number.len() + 1..start + line.len();
            start = frame.end;
            unread.entry(task).or_default().push(frame);
        }
        Ok(Self {
            values: parts.values,
            lines: parts.frames.into(),
            unread,
            ..Self::default()
        })
    }
}

impl<T: Frame> Tracked<'_, T> {
    #[cold]
    fn save(&self) {
        let transfer = &mut *locked(&self.shared.0.transfer);
        _ = write!(transfer.lines, "{} {} ", transfer.task, T::KIND);
        transfer.values.write(&mut transfer.lines, &self.frame);
    }
}

impl<T: Frame> Drop for Tracked<'_, T> {
    fn drop(&mut self) {
        if self.shared.0.is_saving.load(Ordering::Relaxed) {
            self.save();
        }
    }
}

impl<T: Frame> Deref for Tracked<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.frame
    }
}

impl<T: Frame> DerefMut for Tracked<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.frame
    }
}
