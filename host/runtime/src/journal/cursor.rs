//! Reads a stored run's records, from its beginning or from any of its snapshots.

use std::ops::Range;
use std::sync::Arc;

use backstitch_core::Name;
use backstitch_core::plan::Plan;
use backstitch_machine::{Machine, Output, Record, Rejection, Setup, SnapshotError, Time};
use backstitch_store::{RunKey, Seek, Snapshot, Store};

use super::activity::{self, StepActivity};
use super::damaged;
use crate::Error;

/// A stored run, with all that it takes to make its state machine.
#[derive(Clone)]
pub struct StoredRun {
    pub store: Arc<dyn Store>,
    pub run: RunKey,
    pub plan: Arc<Plan>,
    pub setup: Setup,
}

/// A run's state machine after some of its records.
pub struct Cursor {
    pub machine: Machine,
    /// How many records that is.
    pub records: u64,
}

impl StoredRun {
    fn id(&self) -> &Name {
        &self.setup.id
    }

    /// A cursor before the first record.
    pub fn start(&self) -> Cursor {
        Cursor {
            machine: Machine::new(self.plan.clone(), self.setup.clone()),
            records: 0,
        }
    }

    pub fn restore(&self, snapshot: &str) -> Result<Machine, SnapshotError> {
        Machine::restore(self.plan.clone(), self.setup.clone(), snapshot)
    }

    /// A cursor at the snapshot. `None` if that cannot be used, which costs only time.
    pub fn cursor_at(&self, snapshot: &Snapshot) -> Option<Cursor> {
        let records = snapshot.records;
        match self.restore(&snapshot.text) {
            Ok(machine) => return Some(Cursor { machine, records }),
            Err(SnapshotError::OtherFormat) => {}
            Err(error) => tracing::warn!(run = &**self.id(), "{error}, so the run is replayed"),
        }
        None
    }

    /// A cursor at the latest usable snapshot that `seek` allows, if that is after `after` records.
    pub async fn seek(&self, mut seek: Seek, after: u64) -> Result<Option<Cursor>, Error> {
        while let Some(snapshot) = self.snapshot(seek).await?.filter(|it| it.records > after) {
            if let Some(cursor) = self.cursor_at(&snapshot) {
                return Ok(Some(cursor));
            }
            seek = Seek::Record(snapshot.records - 1);
        }
        Ok(None)
    }

    /// One that the store cannot read counts as missing.
    pub async fn snapshot(&self, seek: Seek) -> Result<Option<Snapshot>, Error> {
        match self.store.snapshot(self.run, seek).await {
            Err(backstitch_store::Error::Damaged(_)) => Ok(None),
            other => Ok(other?),
        }
    }

    /// About a megabyte of the records in `range`, or none at the end.
    pub async fn page(&self, range: Range<u64>) -> Result<Vec<Record>, Error> {
        let records = self.store.records(self.run, range).await;
        records.map_err(|error| match error {
            backstitch_store::Error::Damaged(why) => damaged(self.id(), why),
            other => other.into(),
        })
    }

    /// Passes what happened in these records to `visit`.
    pub async fn visit(
        &self,
        records: Range<u64>,
        mut visit: impl FnMut(StepActivity<'_>),
    ) -> Result<(), Error> {
        if records.is_empty() {
            return Ok(());
        }
        let cursor = self.seek(Seek::Record(records.start), 0).await?;
        let mut cursor = cursor.unwrap_or_else(|| self.start());
        let mut visit_if_in_range = |(record, _), activity: StepActivity<'_>| {
            if record > records.start {
                visit(activity);
            }
        };
        while cursor
            .advance(self, records.end, &mut visit_if_in_range)
            .await?
        {}
        Ok(())
    }

    /// The machine after `records` records, made with no snapshot.
    pub async fn replay(&self, records: u64) -> Result<Machine, Error> {
        let mut cursor = self.start();
        while cursor.records < records {
            let page = self.page(cursor.records..records).await?;
            if page.is_empty() {
                let why = format!("record {} is missing", cursor.records + 1);
                return Err(damaged(self.id(), why));
            }
            for record in page {
                let applied = cursor.machine.apply(record);
                applied.map_err(|why| self.rejected(cursor.records + 1, why))?;
                cursor.records += 1;
            }
        }
        Ok(cursor.machine)
    }

    fn rejected(&self, record: u64, why: Rejection) -> Error {
        let why = format!("record {record} does not follow from those before it: {why}");
        damaged(self.id(), why)
    }
}

impl Cursor {
    /// Applies the next record. `visit` gets its number and time with each thing that happened.
    pub fn apply(
        &mut self,
        record: Record,
        output: &mut Output,
        mut visit: impl FnMut((u64, Time), StepActivity<'_>),
    ) -> Result<(), Rejection> {
        let at = (self.records + 1, record.0);
        activity::apply(&mut self.machine, record, output, |it| visit(at, it))?;
        self.records += 1;
        Ok(())
    }

    /// Like [`apply`](Self::apply), for a record that was read from `journal`.
    pub async fn apply_stored(
        &mut self,
        journal: &StoredRun,
        record: Record,
        visit: impl FnMut((u64, Time), StepActivity<'_>),
    ) -> Result<(), Error> {
        if self.machine.needs_history(&record.1) {
            self.machine = Box::pin(journal.replay(self.records)).await?;
        }
        let applied = self.apply(record, &mut Output::default(), visit);
        applied.map_err(|why| journal.rejected(self.records + 1, why))
    }

    /// Applies a page of records, up to number `end`. Returns whether there were any.
    pub async fn advance(
        &mut self,
        journal: &StoredRun,
        end: u64,
        mut visit: impl FnMut((u64, Time), StepActivity<'_>),
    ) -> Result<bool, Error> {
        if self.records >= end {
            return Ok(false);
        }
        let page = journal.page(self.records..end).await?;
        let has_any = !page.is_empty();
        for record in page {
            self.apply_stored(journal, record, &mut visit).await?;
        }
        Ok(has_any)
    }
}
