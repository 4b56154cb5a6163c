//! What has happened to one step, read from just the segments that it was active in.

use std::collections::VecDeque;
use std::ops::Range;

use backstitch_core::Json;
use backstitch_core::plan::{Kind, Step};
use backstitch_machine::find_step;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;

use super::reader::RunUpdate;
use crate::journal::{StepActivity, StoredRun, events_key, logs_key};
use crate::{Error, Event};

const EVENTS_SHOWN: usize = 200;
const LOGS_SHOWN: usize = 1000;

/// What has happened to one step.
#[derive(Default, Serialize, JsonSchema)]
pub struct StepHistory {
    /// Its last 200 events, with the arguments, results and errors of its attempts.
    events: VecDeque<Event>,
    /// Its last 1,000 lines. A call's are there once it has ended.
    logs: VecDeque<RunUpdate>,
    /// For an `interrupt`, the schema that its payload must fit.
    #[schemars(with = "Option<Value>")]
    payload_schema: Option<Json>,
}

/// `None` if the run has not started the step. `open` has the records that are in no stored segment.
pub(super) async fn read(
    journal: &StoredRun,
    open: Range<u64>,
    path: &str,
) -> Result<Option<StepHistory>, Error> {
    let with = |key| journal.store.segments_with(journal.run, key);
    let (with_events, with_logs) = (with(events_key(path)).await?, with(logs_key(path)).await?);
    let mut segments: Vec<_> = with_events.into_iter().map(|it| (it, false)).collect();
    segments.extend(with_logs.into_iter().map(|it| (it, true)));
    segments.sort_by_key(|(records, _)| records.end);

    let mut history = StepHistory::default();
    // Newest first, until there is enough. Segments may overlap, so each ends where the last began.
    let mut read_from = open.start;
    history.prepend(journal, open, path).await?;
    for (records, is_for_logs) in segments.into_iter().rev() {
        let wants_more = match is_for_logs {
            true => history.logs.len() < LOGS_SHOWN,
            false => history.events.len() < EVENTS_SHOWN,
        };
        if wants_more && records.start < read_from {
            let records = records.start..records.end.min(read_from);
            read_from = records.start;
            history.prepend(journal, records, path).await?;
        }
    }

    let is_interrupt = |step: &Step| matches!(step.kind, Kind::Interrupt(_));
    let step = find_step(&journal.plan, path, is_interrupt);
    if let Some(Kind::Interrupt(interrupt)) = step.map(|step| &step.kind) {
        history.payload_schema = interrupt.schema.as_ref().map(|it| it.source().clone());
    }
    Ok(Some(history).filter(|history| !history.events.is_empty()))
}

impl StepHistory {
    /// Puts what happened to the step in these records before what it has.
    async fn prepend(
        &mut self,
        journal: &StoredRun,
        records: Range<u64>,
        path: &str,
    ) -> Result<(), Error> {
        let (mut events, mut logs) = (VecDeque::new(), VecDeque::new());
        let collect = |activity: StepActivity<'_>| match activity {
            StepActivity::Event(event) if &*event.step == path => {
                append(&mut events, [Event(event.clone())], EVENTS_SHOWN);
            }
            StepActivity::Log(step, ..) if &**step == path => {
                append(&mut logs, RunUpdate::of(activity), LOGS_SHOWN);
            }
            _ => {}
        };
        journal.visit(records, collect).await?;
        append(&mut events, self.events.drain(..), EVENTS_SHOWN);
        append(&mut logs, self.logs.drain(..), LOGS_SHOWN);
        (self.events, self.logs) = (events, logs);
        Ok(())
    }
}

/// Keeps the last `most` items.
fn append<T>(items: &mut VecDeque<T>, more: impl IntoIterator<Item = T>, most: usize) {
    items.extend(more);
    items.drain(..items.len().saturating_sub(most));
}
