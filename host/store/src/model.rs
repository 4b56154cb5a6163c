//! What goes into a store and comes out of it.

use std::sync::Arc;

use backstitch_core::Name;
use backstitch_machine::{Change, Event, Record, Refusal, Report, Status, Time};

/// How many notes one step may keep.
pub const MAX_NOTES: u64 = 10_000;

/// How many bytes they may come to.
pub const MAX_NOTE_BYTES: u64 = 1 << 30;

/// How many entries of an undo log are read at a time.
pub(crate) const EFFECTS_PER_READ: usize = 256;

/// Names a run within its store. Keys grow, and are never used again.
pub type RunKey = i64;

/// Names a signal within its store.
pub type SignalKey = i64;

/// The right to write a run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Claim {
    /// The run.
    pub run: RunKey,
    /// How many times it has been claimed.
    pub epoch: i64,
}

/// Bytes that are known by their digest.
#[derive(Clone, Debug)]
pub struct Blob {
    /// `sha256:` and 64 hexadecimal digits.
    pub digest: Name,
    /// The content.
    pub bytes: Arc<[u8]>,
}

/// What a run is pinned to.
#[derive(Debug)]
pub struct Pin {
    /// Its workflow files and the digests of its plugins.
    pub document: Blob,
    /// Those plugins.
    pub plugins: Vec<Blob>,
}

/// A run that is about to be stored.
#[derive(Clone, Debug)]
pub struct NewRun {
    /// Whose it is.
    pub tenant: Name,
    /// Unique within the tenant.
    pub id: Name,
    /// Whether the engine chose the id.
    pub is_generated: bool,
    /// The workflow's name.
    pub workflow: Name,
    /// The run that spawned it.
    pub parent: Option<RunKey>,
    /// Stored once, however many runs share it.
    pub pin: Arc<Pin>,
    /// All else that the run starts from. It holds a random value, so no two runs have the same.
    pub header: String,
}

/// The outcome of [`Store::create`](crate::Store::create).
#[derive(Debug, PartialEq)]
pub enum Created {
    /// The run is new.
    New(Claim),
    /// This run has the id, and nothing was written.
    Taken(RunKey),
}

/// One write to a run.
#[derive(Debug, Default)]
pub struct Append {
    /// How many records the journal has before these. It does not matter when there are none.
    pub from: u64,
    /// The new records.
    pub records: Vec<Record>,
    /// What follows from them, in order.
    pub changes: Vec<Change>,
    /// The signals that were taken in or refused.
    pub answers: Vec<(SignalKey, Result<(), Refusal>)>,
    /// The run's report, if it has changed. One that says the run has finished frees its locks.
    pub report: Option<Report>,
    /// When this was written.
    pub time: Time,
    /// Gives the run up.
    pub release: Option<Release>,
    /// A hint that nothing else in this process could share its sync, or go on while it is made.
    pub is_alone: bool,
}

/// How a run is left by its driver.
#[derive(Clone, Copy, Debug)]
pub struct Release {
    /// When it next needs one, if it will without being asked.
    pub due: Option<Time>,
}

/// A run, as lists show it.
#[derive(Clone, Debug, PartialEq)]
pub struct RunRow {
    /// Its key.
    pub key: RunKey,
    /// Whose it is.
    pub tenant: Name,
    /// Its id.
    pub id: Name,
    /// Its workflow's name.
    pub workflow: Name,
    /// Where it stands.
    pub status: Status,
    /// The digest of its pin's document.
    pub pin: Name,
    /// The run that spawned it, which may have been pruned.
    pub parent: Option<RunKey>,
    /// When it was created.
    pub created: Time,
    /// When its report last changed.
    pub updated: Time,
}

/// Which of a tenant's runs to list.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    /// Whose.
    pub tenant: Name,
    /// Only those with this status.
    pub status: Option<Status>,
    /// Only those of this workflow.
    pub workflow: Option<Name>,
    /// Only those that this run spawned.
    pub parent: Option<RunKey>,
    /// Only those older than this one.
    pub before: Option<RunKey>,
    /// At most this many.
    pub limit: usize,
}

/// Names a note within its run.
#[derive(Clone, Copy, Debug)]
pub struct NoteKey<'a> {
    /// The step's idempotency key.
    pub step: &'a str,
    /// The name that the plugin chose.
    pub name: &'a str,
}

/// A request from a process that does not drive the run.
#[derive(Clone, Debug)]
pub struct Signal {
    /// What its answer is filed under.
    pub key: SignalKey,
    /// The run.
    pub run: RunKey,
    /// What is asked.
    pub event: Event,
}

/// What another process may have left for this one.
#[derive(Clone, Copy, Debug)]
pub enum News {
    /// See [`Store::signals`](crate::Store::signals).
    Signals,
    /// Runs that were handed over. See [`Store::due`](crate::Store::due).
    Work,
}

/// What a prune removed.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Pruned {
    /// Runs.
    pub runs: u64,
    /// Plugins that only they held.
    pub plugins: u64,
}

impl Append {
    /// Makes this the empty write that follows it, and gives its report.
    pub fn move_on(&mut self) -> Option<Report> {
        self.from += self.records.len() as u64;
        self.records.clear();
        self.changes.clear();
        self.answers.clear();
        self.release = None;
        self.report.take()
    }

    /// Whether this is still to be applied to a journal of `length` records.
    pub(crate) fn is_new(&self, length: u64) -> crate::Result<bool> {
        is_new(self.from, self.records.len() as u64, length)
    }

    pub(crate) fn first_report(&self) -> crate::Result<&Report> {
        self.report
            .as_ref()
            .ok_or_else(|| crate::Error::Damaged("a run's first write must hold its report".into()))
    }
}

pub(crate) fn is_new(from: u64, count: u64, length: u64) -> crate::Result<bool> {
    if count == 0 || length == from || length == from + count {
        return Ok(count == 0 || length == from);
    }
    Err(crate::Error::Damaged(format!(
        "the journal has {length} records, but a write follows on from {from}"
    )))
}
