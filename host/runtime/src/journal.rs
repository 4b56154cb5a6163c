//! Reads a run back from the store: its header, its records and its undo log.

use std::sync::Arc;

use backstitch_core::Name;
use backstitch_core::plan::Plan;
use backstitch_machine::{Effect, Fetch, Machine, Record, Rejection, Setup, Time, find_spawned};
use backstitch_store::{Append, Claim, Release, RunKey, RunRow, Store};
use serde::{Deserialize, Serialize};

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

    /// The run's state machine, before its first record.
    pub fn machine(&self, workflow: &Workflow) -> Result<Machine, Error> {
        Ok(Machine::new(
            self.plan(workflow)?.clone(),
            self.setup.clone(),
        ))
    }
}

/// Passes each of the run's records to `apply`, and returns how many there are.
pub async fn replay(
    store: &dyn Store,
    row: &RunRow,
    mut apply: impl FnMut(Record) -> Result<(), Rejection>,
) -> Result<u64, Error> {
    let mut count = 0;
    loop {
        match replay_page(store, row, count, &mut apply).await? {
            0 => return Ok(count),
            read => count += read,
        }
    }
}

/// Like [`replay`], for about a megabyte of the records after the first `from`. Returns 0 at the end.
pub async fn replay_page(
    store: &dyn Store,
    row: &RunRow,
    from: u64,
    mut apply: impl FnMut(Record) -> Result<(), Rejection>,
) -> Result<u64, Error> {
    let records = store.records(row.key, from..u64::MAX).await;
    let records = records.map_err(|error| match error {
        backstitch_store::Error::Damaged(why) => damaged(&row.id, why),
        other => other.into(),
    })?;
    let read = records.len() as u64;
    for (number, record) in (from + 1..).zip(records) {
        apply(record).map_err(|why| {
            let why = format!("record {number} does not follow from those before it: {why}");
            damaged(&row.id, why)
        })?;
    }
    Ok(read)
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
