//! What a run has done, worked out from its journal.

mod details;
mod reader;
mod step;

use std::sync::Arc;

use backstitch_core::Json;
use backstitch_core::plan::Plan;
use backstitch_machine::Report;
use backstitch_store::{RunRow, Seek};
pub use details::{Details, Log, StepDetails};
pub use reader::{JournalReader, RunUpdate};
pub use step::StepHistory;

use crate::environment::Environment;
use crate::journal::{Head, Header, StoredRun};
pub use crate::journal::{
    Period, Retention, RowChange, RowError, RowRest, StepActivity, StepRow, StepTable,
};
use crate::view::system_time;
use crate::{Error, Run, Update};

/// A stream that starts after fewer events than this may as well replay them.
const EVENTS_WORTH_SEEKING: u64 = 1000;

/// What a run was started with. Sensitive values are left out.
pub struct RunOrigin {
    /// The run's own plan. For a spawned run, that is a part of its pin.
    pub plan: Arc<Plan>,
    /// With their defaults.
    pub inputs: Json,
    /// What the caller added to the workflow's own context.
    pub context: Json,
}

/// Reads what one tenant's runs have done.
#[derive(Clone, Copy)]
pub struct History<'a> {
    env: &'a Environment,
}

impl<'a> History<'a> {
    pub(crate) fn new(env: &'a Environment) -> Self {
        Self { env }
    }

    async fn journal(&self, row: &RunRow) -> Result<StoredRun, Error> {
        let (header, workflow) = Header::read(&*self.env.store, &self.env.pins, row).await?;
        header.journal(&self.env.store, row.key, &workflow)
    }

    /// Brings `head` to the run's last record. Unless a driver is doing so, this stores the
    /// snapshots that the run lacks, so that no later view replays it.
    async fn catch_up(
        &self,
        head: &mut Head,
        journal: &StoredRun,
        row: &RunRow,
    ) -> Result<(), Error> {
        let is_driven = row.status.is_active() && self.env.store.is_driven(row.key).await?;
        head.catch_up(journal, !is_driven).await
    }

    async fn head(&self, journal: &StoredRun, row: &RunRow) -> Result<Head, Error> {
        let mut head = Head::at_latest_snapshot(journal).await?;
        self.catch_up(&mut head, journal, row).await?;
        Ok(head)
    }

    /// A reader that has not come to the event numbered `seq`, but is as near to it as a snapshot
    /// allows. With 0 it is at the run's beginning.
    pub async fn reader(&self, row: &RunRow, seq: u64) -> Result<JournalReader, Error> {
        let (journal, mut cursor) = (self.journal(row).await?, None);
        if seq > 0 {
            cursor = journal.seek(Seek::Event(seq - 1), 0).await?;
        }
        if cursor.is_none() && seq > EVENTS_WORTH_SEEKING {
            // The events before any damage can still be read, and the reader will report it.
            _ = self.head(&journal, row).await;
            cursor = journal.seek(Seek::Event(seq - 1), 0).await?;
        }
        let cursor = cursor.unwrap_or_else(|| journal.start());
        Ok(JournalReader::new(journal, cursor))
    }

    /// What has happened to the step at `path`, or `None` if the run has not started it.
    pub async fn step(&self, row: &RunRow, path: &str) -> Result<Option<StepHistory>, Error> {
        let journal = self.journal(row).await?;
        let head = self.head(&journal, row).await?;
        step::read(&journal, head.segment_start()..head.records(), path).await
    }

    /// What the run was started with. Whatever its parent run was hiding stays hidden.
    pub async fn origin(&self, row: &RunRow) -> Result<RunOrigin, Error> {
        let (header, workflow) = Header::read(&*self.env.store, &self.env.pins, row).await?;
        let (plan, setup) = (header.plan(&workflow)?, &header.setup);
        let (redactor, restorer) = (setup.inherited_redactor(), setup.tags.restorer());
        let hide = |value| redactor.value(&restorer.value(value));
        let inputs = hide(&setup.inputs);
        let inputs = plan.inputs.iter().filter_map(|(name, input)| {
            Some((&**name, input.without_sensitive(inputs.get(name)?)?))
        });
        Ok(RunOrigin {
            plan: plan.clone(),
            inputs: Json::object(inputs),
            context: hide(&setup.context),
        })
    }

    /// A run with its steps, attempts, timings and logs, and why it is not moving.
    pub async fn show(&self, id: &str) -> Result<Details, Error> {
        let (row, numbers) = (self.env.runs.find(id).await?, self.env.settings.numbers);
        let mut details = Details {
            run: Run::new(numbers, &row.id, &row.workflow, &Report::new(row.status)),
            created: system_time(row.created),
            stalled: None,
            steps: Vec::new(),
            steps_omitted: 0,
            seq: 0,
        };
        let read = self.read_details(&row, &mut details).await;
        // A run that was cancelled because it is damaged has the steps that could be read.
        match self.env.runs.cancelled_as_damaged(&row).await? {
            Some(report) => {
                details.run = Run::new(numbers, &row.id, &row.workflow, &report);
                details.stalled = None;
            }
            None => read?,
        }
        Ok(details)
    }

    /// If the journal is damaged, `details` still gets the steps from before the damage.
    async fn read_details(&self, row: &RunRow, details: &mut Details) -> Result<(), Error> {
        let (journal, numbers) = (self.journal(row).await?, self.env.settings.numbers);
        let mut head = Head::at_latest_snapshot(&journal).await?;
        let caught_up = self.catch_up(&mut head, &journal, row).await;
        details.steps = details::read_steps(&journal, &head, numbers).await?;
        details.steps_omitted = head.table().omitted();
        details.seq = head.machine().last_seq();
        caught_up?;
        details.run = Run::new(numbers, &row.id, &row.workflow, &head.machine().report());
        // A run that the host will wake by itself is as good as driven.
        let is_driven = self.env.ports.residency.wakes_undriven_runs()
            || self.env.store.is_driven(row.key).await?;
        details.stalled = details::why_stalled(&details.run, head.machine(), is_driven);
        Ok(())
    }

    /// Tells `observer` the events, logs and progress of a run so far, from its beginning.
    pub async fn updates(
        &self,
        id: &str,
        mut observer: impl FnMut(Update<'_>) + Send,
    ) -> Result<(), Error> {
        let row = self.env.runs.find(id).await?;
        let mut reader = self.reader(&row, 0).await?;
        let mut visit = |_, activity: StepActivity<'_>| {
            if let Some(update) = RunUpdate::of(activity) {
                observer(update.as_update(&row.id, &row.workflow));
            }
        };
        while reader.advance(&mut visit).await? {}
        Ok(())
    }
}
