//! One write to a run, and the rule for when it applies.

use backstitch_machine::{Change, Record, Refusal, Report, Status, Time};

use crate::{Error, Result, SignalKey};

/// One write to a run.
#[derive(Debug, Default)]
pub struct Append {
    /// How many records the journal has before these. It is ignored if there are no new records.
    pub from: u64,
    /// The new records.
    pub records: Vec<Record>,
    /// The changes to the undo log and to correlation ids that follow from them, in order.
    pub changes: Vec<Change>,
    /// The signals that were accepted or refused.
    pub answers: Vec<(SignalKey, std::result::Result<(), Refusal>)>,
    /// The run's report, if it has changed. One that says the run has finished frees its locks.
    pub report: Option<Report>,
    /// When this was written. With a report, it becomes the run's `updated` time.
    pub time: Time,
    /// Gives up the claim.
    pub release: Option<Release>,
    /// A hint that no other write in this process could share its commit, so it may be made on the
    /// caller's thread.
    pub is_alone: bool,
}

/// How a driver leaves its run.
#[derive(Clone, Copy, Debug)]
pub struct Release {
    /// When the run next needs a driver. `None` if it waits for a request.
    pub due: Option<Time>,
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

    pub(crate) fn outline(&self) -> Outline {
        Outline {
            from: self.from,
            count: self.records.len() as u64,
            status: self.report.as_ref().map(|report| report.status),
        }
    }

    /// Checks that this can be a run's first write, and gives its report.
    pub(crate) fn check_first(&self) -> Result<&Report> {
        self.outline().is_new(0)?;
        self.report
            .as_ref()
            .ok_or_else(|| Error::Damaged("a run's first write must hold its report".into()))
    }
}

/// The parts of an [`Append`] that the rules look at.
#[derive(Clone, Copy)]
pub(crate) struct Outline {
    pub from: u64,
    /// How many records it has.
    pub count: u64,
    /// The status in its report.
    pub status: Option<Status>,
}

impl Outline {
    /// Whether it is still to be applied to a journal of `length` records. False means that an earlier
    /// try committed. A write with no records is always applied, since repeating one changes nothing.
    pub fn is_new(self, length: u64) -> Result<bool> {
        let Self { from, count, .. } = self;
        if count == 0 || length == from {
            Ok(true)
        } else if length.checked_sub(count) == Some(from) {
            Ok(false)
        } else {
            Err(Error::Damaged(format!(
                "the journal has {length} records, but a write follows on from {from}"
            )))
        }
    }

    /// Whether the run gives up the locks that it holds or has borrowed.
    pub fn frees_locks(self) -> bool {
        self.status.is_some_and(Status::is_finished)
    }

    /// The change in the tenant's active runs. `was_active` is false for a new or finished run.
    pub fn added_runs(self, was_active: bool) -> i64 {
        let is_active = self
            .status
            .map_or(was_active, |status| !status.is_finished());
        i64::from(is_active) - i64::from(was_active)
    }
}
