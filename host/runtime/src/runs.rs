//! Finds, lists and prunes a tenant's stored runs. Nothing here reads a journal.

use std::sync::Arc;
use std::time::Duration;

use backstitch_core::Name;
use backstitch_machine::{Report, StepError, Time};
use backstitch_store::{Filter, RunKey, RunRow, Store};
use serde::Serialize;

use crate::ports::{Clock, SystemClock};
use crate::{Error, Run, RunSummary, Settings, Status};

/// A shorter part of an id matches no run.
const MIN_ID_PART: usize = 6;
const DEFAULT_LIMIT: usize = 100;

/// The code of the last error of a run that was cancelled because it is damaged.
pub const DAMAGED_CODE: &str = "damaged";

/// Which runs to list.
#[derive(Clone, Debug, Default)]
pub struct RunFilter {
    /// Only those with this status.
    pub status: Option<Status>,
    /// Only those of the workflow with this name.
    pub workflow: Option<Name>,
    /// Only those after the run with this [`cursor`](RunSummary::cursor).
    pub after: Option<String>,
    /// At most this many. The default is 100.
    pub limit: Option<usize>,
}

/// What `Engine::prune` removed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Pruned {
    /// Runs.
    pub runs: u64,
    /// Plugins that only they held.
    pub plugins: u64,
}

/// The stored runs of one tenant.
pub struct Runs {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) tenant: Name,
    pub(crate) settings: Arc<Settings>,
}

impl Runs {
    /// Where a run stands.
    pub async fn get(&self, id: &str) -> Result<Run, Error> {
        self.report(&self.find(id).await?).await
    }

    /// Where the run in this row stands.
    pub async fn report(&self, row: &RunRow) -> Result<Run, Error> {
        let report = self.store.report(row.key).await?;
        let report = report.ok_or_else(|| Error::no_such_run(&row.id))?;
        let numbers = self.settings.numbers;
        Ok(Run::new(numbers, &row.id, &row.workflow, &report))
    }

    /// The run with this id, or with this part of an id if the settings accept one.
    pub async fn find(&self, id: &str) -> Result<RunRow, Error> {
        if let Some(row) = self.by_id(id).await? {
            return Ok(row);
        }
        if !self.settings.accepts_partial_ids {
            return Err(Error::no_such_run(id));
        }
        match &self.rows_by_id_part(id, 2).await?[..] {
            [] => Err(Error::no_such_run(id)),
            [row] => Ok(row.clone()),
            [a, b, ..] => Err(Error::Invalid(format!(
                "`{id}` fits more than one run, such as {} and {}; write more of the id",
                a.id, b.id
            ))),
        }
    }

    /// The run with exactly this id.
    pub async fn by_id(&self, id: &str) -> Result<Option<RunRow>, Error> {
        Ok(self.store.find(&self.tenant, id).await?)
    }

    /// The run with this key.
    pub async fn by_key(&self, key: RunKey) -> Result<Option<RunRow>, Error> {
        let row = self.store.run(key).await?;
        Ok(row.filter(|row| row.tenant == self.tenant))
    }

    /// The run that has an `interrupt` waiting on this correlation id.
    pub(crate) async fn by_correlation_id(&self, id: &str) -> Result<RunRow, Error> {
        let row = match self.store.listener(&self.tenant, id).await? {
            Some(key) => self.by_key(key).await?,
            None => None,
        };
        row.ok_or_else(|| {
            Error::NotFound(format!("nothing is waiting on the correlation id `{id}`"))
        })
    }

    /// Up to `limit` runs whose generated id starts or ends with `part`.
    pub async fn search(&self, part: &str, limit: usize) -> Result<Vec<RunSummary>, Error> {
        let rows = self.rows_by_id_part(part, limit).await?;
        Ok(rows.iter().map(RunSummary::new).collect())
    }

    async fn rows_by_id_part(&self, part: &str, limit: usize) -> Result<Vec<RunRow>, Error> {
        if part.len() < MIN_ID_PART {
            return Ok(Vec::new());
        }
        Ok(self.store.find_by_part(&self.tenant, part, limit).await?)
    }

    /// The run in this row, as lists show it.
    pub fn summary(row: &RunRow) -> RunSummary {
        RunSummary::new(row)
    }

    /// The runs that match, newest first.
    pub async fn list(&self, filter: RunFilter) -> Result<Vec<RunSummary>, Error> {
        let before = filter.after.map(|cursor| cursor.parse()).transpose();
        let filter = Filter {
            tenant: self.tenant.clone(),
            status: filter.status,
            workflow: filter.workflow,
            parent: None,
            before: before.map_err(|_| {
                Error::invalid("that is not a cursor; pass the one that came with a run")
            })?,
            limit: filter.limit.unwrap_or(DEFAULT_LIMIT),
        };
        let rows = self.store.list(&filter).await?;
        Ok(rows.iter().map(RunSummary::new).collect())
    }

    /// The runs that `parent` spawned.
    pub(crate) async fn children(&self, parent: RunKey) -> Result<Vec<RunRow>, Error> {
        let filter = Filter {
            tenant: self.tenant.clone(),
            parent: Some(parent),
            limit: usize::MAX,
            ..Filter::default()
        };
        Ok(self.store.list(&filter).await?)
    }

    /// Removes the runs that finished longer ago than this, and the plugins that only they held.
    /// A stuck run stays, and so does the child of a run that stays.
    pub async fn prune(&self, older_than: Duration) -> Result<Pruned, Error> {
        let age = older_than.as_micros().try_into().unwrap_or(Time::MAX);
        let cutoff = SystemClock.now().saturating_sub(age);
        let pruned = self.store.prune(&self.tenant, cutoff).await?;
        Ok(Pruned {
            runs: pruned.runs,
            plugins: pruned.plugins,
        })
    }

    /// The run's report, if it was cancelled while damaged. Its journal has no record of that cancel.
    pub(crate) async fn cancelled_as_damaged(&self, row: &RunRow) -> Result<Option<Report>, Error> {
        if row.status != Status::Cancelled {
            return Ok(None);
        }
        let is_marker = |it: &StepError| it.step.is_empty() && &*it.failure.code == DAMAGED_CODE;
        let report = self.store.report(row.key).await?;
        Ok(report.filter(|report| report.errors.last().is_some_and(is_marker)))
    }
}
