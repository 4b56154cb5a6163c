//! Finding, listing and pruning runs.

use std::time::Duration;

use backstitch_store::{Filter, RunRow};
use serde::Serialize;

use crate::{Engine, Error, Run, RunFilter, RunSummary};

const SHORTEST_PART: usize = 6;
const DEFAULT_LIMIT: usize = 100;

/// What [`Engine::prune`] removed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Pruned {
    /// Runs.
    pub runs: u64,
    /// Plugins that only they held.
    pub plugins: u64,
}

impl Engine {
    /// Where a run stands.
    pub async fn run(&self, id: &str) -> Result<Run, Error> {
        self.stored_run(&self.find(id).await?).await
    }

    /// The runs that match, newest first.
    pub async fn runs(&self, filter: RunFilter) -> Result<Vec<RunSummary>, Error> {
        let before = filter.after.map(|cursor| cursor.parse()).transpose();
        let filter = Filter {
            tenant: self.tenant.name.clone(),
            status: filter.status,
            workflow: filter.workflow,
            parent: None,
            before: before.map_err(|_| {
                Error::invalid("that is not a cursor; pass the one that came with a run")
            })?,
            limit: filter.limit.unwrap_or(DEFAULT_LIMIT),
        };
        Ok(self
            .store()
            .list(&filter)
            .await?
            .iter()
            .map(RunSummary::new)
            .collect())
    }

    /// Removes the runs that finished longer ago than this, and the plugins that only they held.
    /// A stuck run stays, and so does the child of a run that stays.
    pub async fn prune(&self, older_than: Duration) -> Result<Pruned, Error> {
        let cutoff = self
            .now()
            .saturating_sub(older_than.as_micros().try_into().unwrap_or(u64::MAX));
        let pruned = self.store().prune(&self.tenant.name, cutoff).await?;
        Ok(Pruned {
            runs: pruned.runs,
            plugins: pruned.plugins,
        })
    }

    pub(crate) async fn stored_run(&self, row: &RunRow) -> Result<Run, Error> {
        let report = self
            .store()
            .report(row.key)
            .await?
            .ok_or_else(|| no_such_run(&row.id))?;
        Ok(Run::new(self, &row.id, &row.workflow, &report))
    }

    pub(crate) async fn find(&self, id: &str) -> Result<RunRow, Error> {
        if let Some(row) = self.store().find(&self.tenant.name, id).await? {
            return Ok(row);
        }
        if id.len() < SHORTEST_PART || self.account().is_some() {
            return Err(no_such_run(id));
        }
        match &self.store().find_by_part(&self.tenant.name, id, 2).await?[..] {
            [] => Err(no_such_run(id)),
            [row] => Ok(row.clone()),
            [a, b, ..] => Err(Error::Invalid(format!(
                "`{id}` fits more than one run, such as {} and {}; write more of the id",
                a.id, b.id
            ))),
        }
    }
}

pub(crate) fn no_such_run(id: &str) -> Error {
    Error::NotFound(format!("there is no run `{id}`"))
}
