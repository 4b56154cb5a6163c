//! Reading a run back from the store, and writing to one that may falter.

use std::sync::Arc;
use std::time::Duration;

use backstitch_core::Name;
use backstitch_core::plan::Plan;
use backstitch_machine::{Effect, Fetch, Machine, Record, Rejection, Setup, find_spawned};
use backstitch_store::{RunKey, RunRow};
use serde::{Deserialize, Serialize};

use super::damage::{damaged, damaged_undo_log};
use crate::queries::no_such_run;
use crate::{Engine, Error, Grants, Limits, Workflow};

/// The waits before each repeat of a request that the store could not serve.
const PATIENCE_MS: [u64; 4] = [10, 50, 250, 1000];

/// What a run starts from, beside its pin. It is part of the store's format.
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

impl Header {
    pub async fn read(engine: &Engine, row: &RunRow) -> Result<(Self, Workflow), Error> {
        let Some(text) = engine.store().header(row.key).await? else {
            return Err(match engine.store().run(row.key).await? {
                Some(_) => damaged(&row.id, "its header is missing"),
                None => no_such_run(&row.id),
            });
        };
        let header = backstitch_core::json::from_str(&text)
            .map_err(|_| damaged(&row.id, &crate::grants::why_header_is_unreadable(&text)))?;
        Ok((header, engine.pinned(&row.pin).await?))
    }

    pub fn plan<'a>(&self, workflow: &'a Workflow) -> Result<&'a Arc<Plan>, Error> {
        find_spawned(&workflow.0.plan, &self.file)
            .ok_or_else(|| damaged(&self.setup.id, "its workflow is not in its pin"))
    }

    /// The run before its first record.
    pub fn machine(&self, workflow: &Workflow) -> Result<Machine, Error> {
        Ok(Machine::new(
            self.plan(workflow)?.clone(),
            self.setup.clone(),
        ))
    }
}

/// Gives `apply` each record of the run in turn, and says how many there are.
pub async fn replay(
    engine: &Engine,
    row: &RunRow,
    mut apply: impl FnMut(Record) -> Result<(), Rejection>,
) -> Result<u64, Error> {
    let mut count = 0;
    loop {
        match replay_some(engine, row, count, &mut apply).await? {
            0 => return Ok(count),
            read => count += read,
        }
    }
}

/// The same for about a megabyte of the records after the first `from`. There are none at the end.
pub async fn replay_some(
    engine: &Engine,
    row: &RunRow,
    from: u64,
    mut apply: impl FnMut(Record) -> Result<(), Rejection>,
) -> Result<u64, Error> {
    let records = engine.store().records(row.key, from..u64::MAX).await;
    let records = records.map_err(|error| match error {
        backstitch_store::Error::Damaged(why) => damaged(&row.id, &why),
        other => other.into(),
    })?;
    let read = records.len() as u64;
    for (number, record) in (from + 1..).zip(records) {
        apply(record).map_err(|why| {
            let why = format!("record {number} does not follow from those before it: {why}");
            damaged(&row.id, &why)
        })?;
    }
    Ok(read)
}

impl Engine {
    /// Gives `visit` the entries of the run's undo log, newest first, for as long as it asks for more.
    pub(crate) async fn read_undo_log(
        &self,
        run: RunKey,
        mut visit: impl FnMut(&Effect) -> bool + Send,
    ) -> Result<(), Error> {
        let mut fetch = Fetch {
            zones: Name::default(),
            positions: 0..i64::MAX as u64,
        };
        loop {
            let (effects, more) = self.fetch_effects(run, &fetch).await?;
            match effects.last() {
                Some(last) if effects.iter().all(&mut visit) && more => {
                    fetch.positions.end = last.position
                }
                _ => return Ok(()),
            }
        }
    }

    pub(crate) async fn fetch_effects(
        &self,
        run: RunKey,
        fetch: &Fetch,
    ) -> Result<(Vec<Effect>, bool), Error> {
        let read = || async {
            match self.store().effects(run, fetch).await {
                Err(backstitch_store::Error::Damaged(why)) => Ok(Err(damaged_undo_log(&why))),
                other => other.map(Ok),
            }
        };
        patiently(read).await?
    }
}

/// Makes a request that is safe to repeat, and rides out a blip.
pub async fn patiently<T, F>(request: impl Fn() -> F) -> Result<T, Error>
where
    F: Future<Output = backstitch_store::Result<T>>,
{
    for wait in PATIENCE_MS {
        match request().await {
            Err(backstitch_store::Error::Unavailable(why)) => tracing::warn!("{why}"),
            outcome => return Ok(outcome?),
        }
        tokio::time::sleep(Duration::from_millis(wait)).await;
    }
    Ok(request().await?)
}
