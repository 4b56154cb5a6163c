//! Reads a run back from the store: its header, its snapshots and records, and its undo log.

mod activity;
mod cursor;
mod head;
mod step_index;
mod step_table;

use std::sync::Arc;

pub use activity::StepActivity;
use backstitch_core::Name;
use backstitch_core::plan::Plan;
use backstitch_machine::{Effect, Fetch, Machine, Setup, Time, find_spawned};
use backstitch_store::{Append, Claim, Release, RunKey, RunRow, Store};
pub use cursor::{Cursor, StoredRun};
pub use head::Head;
use serde::{Deserialize, Serialize};
pub use step_index::{events_key, logs_key};
pub use step_table::{
    LOGS_KEPT, Period, Retention, RowChange, RowError, RowRest, StepRow, StepTable,
};

use crate::error::DamagedPart;
use crate::grants::why_header_is_unreadable;
use crate::load::Pins;
use crate::store::retry_transient;
use crate::{Error, Grants, Limits, Workflow};

/// What a run starts from, apart from its pin. It is part of the store's format.
#[derive(Clone, Serialize, Deserialize)]
pub struct Header {
    pub setup: Setup,
    /// Which of the pin's files is run. A spawned run shares its parent's pin.
    pub file: Name,
    pub grants: Grants,
    pub limits: Limits,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub traceparent: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tracestate: Option<String>,
    /// On a server, the name that its workflow was deployed under.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deployed_as: Option<Name>,
}

fn damaged(id: &Name, cause: impl Into<String>) -> Error {
    Error::damaged(DamagedPart::Journal(id.clone()), cause)
}

impl Header {
    /// The run's header, and the workflow that it is pinned to.
    pub async fn read(
        store: &dyn Store,
        pins: &Pins,
        row: &RunRow,
    ) -> Result<(Self, Workflow), Error> {
        let Some(text) = store.header(row.key).await? else {
            return Err(match store.run(row.key).await? {
                Some(_) => damaged(&row.id, "its header is missing"),
                None => Error::no_such_run(&row.id),
            });
        };
        let header = backstitch_core::json::from_str(&text)
            .map_err(|_| damaged(&row.id, why_header_is_unreadable(&text)))?;
        Ok((header, pins.workflow(&row.pin).await?))
    }

    pub fn plan<'a>(&self, workflow: &'a Workflow) -> Result<&'a Arc<Plan>, Error> {
        find_spawned(workflow.plan(), &self.file)
            .ok_or_else(|| damaged(&self.setup.id, "its workflow is not in its pin"))
    }

    /// The journal of the stored run `run`.
    pub fn journal(
        &self,
        store: &Arc<dyn Store>,
        run: RunKey,
        workflow: &Workflow,
    ) -> Result<StoredRun, Error> {
        Ok(StoredRun {
            store: store.clone(),
            run,
            plan: self.plan(workflow)?.clone(),
            setup: self.setup.clone(),
        })
    }

    /// The run's state machine, before its first record.
    pub fn machine(&self, workflow: &Workflow) -> Result<Machine, Error> {
        Ok(Machine::new(
            self.plan(workflow)?.clone(),
            self.setup.clone(),
        ))
    }
}

/// Passes the entries of the run's undo log to `visit`, newest first, until it returns false.
pub async fn read_undo_log(
    store: &dyn Store,
    run: RunKey,
    mut visit: impl FnMut(&Effect) -> bool + Send,
) -> Result<(), Error> {
    let mut fetch = Fetch {
        zones: Name::default(),
        positions: 0..i64::MAX as u64,
    };
    loop {
        let (effects, more) = fetch_effects(store, run, &fetch).await?;
        match effects.last() {
            Some(last) if effects.iter().all(&mut visit) && more => {
                fetch.positions.end = last.position
            }
            _ => return Ok(()),
        }
    }
}

/// One page of the undo log, and whether there are more.
pub async fn fetch_effects(
    store: &dyn Store,
    run: RunKey,
    fetch: &Fetch,
) -> Result<(Vec<Effect>, bool), Error> {
    let read = || async {
        match store.effects(run, fetch).await {
            Err(backstitch_store::Error::Damaged(why)) => {
                Ok(Err(Error::damaged(DamagedPart::UndoLog, why)))
            }
            other => other.map(Ok),
        }
    };
    retry_transient(read).await?
}

/// Gives up a claim without writing a record, so that another process can take the run at `due`.
/// A failure is ignored, since the claim also ends with this process or its lease.
pub async fn release_claim(store: &dyn Store, claim: Claim, due: Option<Time>) {
    let append = Append {
        release: Some(Release { due }),
        ..Append::default()
    };
    _ = store.append(claim, &append).await;
}
