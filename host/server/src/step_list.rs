//! A run's steps in a table that can be paged. It is worked out from the journal, and a large one is
//! kept for a while, so that the next page needs only the records that are new.

use std::collections::HashMap;
use std::time::{Duration, Instant, SystemTime};

use backstitch_machine::Time;
use backstitch_runtime::EventKind;
use backstitch_runtime::history::{
    self, History, JournalReader, Retention, StepActivity, StepRow, StepTable,
};
use backstitch_store::{RunKey, RunRow};
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;
use tokio::sync::{Mutex, Semaphore};

use crate::Problem;

/// Past this, a step is listed only from when it has an error, and only up to a fifth as many again.
const MAX_ROWS: usize = 500_000;

/// More than a picture has.
const MAX_SHAPES: usize = 10_000;

/// A run with fewer events is quick to read again.
const WORTH_KEEPING: u64 = 2_000;
const KEPT_PER_TENANT: usize = 2;
const KEPT_FOR: Duration = Duration::from_secs(60);

/// One tenant's, least recently used first.
#[derive(Default)]
pub struct StepListCache(Mutex<Vec<CachedList>>);

struct CachedList {
    run: RunKey,
    reader: JournalReader,
    table: StepList,
    used: Instant,
}

pub struct StepList {
    pub steps: StepTable,
    /// How many steps had each event last, by their path without its positions.
    pub shapes: HashMap<String, HashMap<EventKind, u64>>,
    /// The number of the last event.
    pub seq: u64,
}

/// Where a step stands.
#[derive(Clone, Serialize, JsonSchema)]
pub struct Row {
    /// The last thing that happened to it. A step with a body has the undo events of its body as a whole.
    last_event: EventKind,
    /// The number of its last event.
    seq: u64,
    /// How many attempts its `run` has had.
    attempts: u32,
    /// From the start of its first attempt to the end of its last.
    run: Period,
    /// The same for compensating and undoing it.
    rollback: Option<Period>,
    /// The code of its last failure, in any phase.
    error: Option<Box<str>>,
    /// Whether a later attempt has succeeded where that one failed.
    cured: bool,
    /// Whether a person has settled it.
    settled: bool,
    /// For a map.
    progress: Option<Progress>,
}

/// A stretch of time.
#[derive(Clone, Serialize, JsonSchema)]
struct Period {
    #[schemars(with = "String")]
    started: Timestamp,
    /// Null while an attempt is in progress.
    #[schemars(with = "Option<String>")]
    ended: Option<Timestamp>,
}

/// How many elements have finished, and how many there are if that is known.
#[derive(Clone, Serialize, JsonSchema)]
struct Progress {
    done: u64,
    total: Option<u64>,
}

impl StepListCache {
    /// Looks at the run's table, as it is now. Each read of the journal takes a permit from `readers`.
    pub async fn with<T>(
        &self,
        history: History<'_>,
        readers: &Semaphore,
        row: &RunRow,
        look: impl FnOnce(&StepList) -> T,
    ) -> Result<T, Problem> {
        let began = SystemTime::now();
        let mut kept = self.0.lock().await;
        let index = match kept.iter().position(|index| index.run == row.key) {
            Some(position) => kept.remove(position),
            None => CachedList {
                run: row.key,
                reader: history.reader(row, 0).await?,
                table: StepList::new(),
                used: Instant::now(),
            },
        };
        // It stays if the client gives up meanwhile, so that the next request carries on from here.
        let surplus = kept.len().saturating_sub(KEPT_PER_TENANT);
        kept.drain(..surplus);
        let CachedList {
            reader,
            table,
            used,
            ..
        } = kept.push_mut(index);
        let caught_up = async {
            while reader.time() <= began {
                let _permit = readers.acquire().await;
                if !reader
                    .advance(|at, activity| table.add(at, activity))
                    .await?
                {
                    break;
                }
            }
            Ok(())
        };
        let seen = caught_up.await.map(|()| look(table));
        *used = Instant::now();
        if seen.is_err() || table.seq < WORTH_KEEPING {
            kept.pop();
        }
        seen
    }

    pub fn forget_stale(&self) {
        if let Ok(mut kept) = self.0.try_lock() {
            kept.retain(|index| index.used.elapsed() < KEPT_FOR);
        }
    }
}

impl StepList {
    fn new() -> Self {
        Self {
            steps: StepTable::new(Retention::First(MAX_ROWS)),
            shapes: HashMap::new(),
            seq: 0,
        }
    }

    fn add(&mut self, at: (u64, Time), activity: StepActivity<'_>) {
        match activity {
            StepActivity::Event(event) => self.seq = event.seq,
            // A hook logs but is not a step, so it must not get a row.
            StepActivity::Log(..) => return,
            _ => {}
        }
        let shapes = &mut self.shapes;
        self.steps.add(at, activity, |(step, before, now)| {
            let shape = shape_of(step);
            if shapes.len() < MAX_SHAPES || shapes.contains_key(&shape) {
                let counts = shapes.entry(shape).or_default();
                *counts.entry(now).or_default() += 1;
                if let Some(count) = before.and_then(|before| counts.get_mut(&before)) {
                    *count -= 1;
                }
                counts.retain(|_, count| *count > 0);
            }
        });
    }
}

impl From<&StepRow> for Row {
    fn from(row: &StepRow) -> Self {
        let rest = row.rest();
        let progress = rest.and_then(|rest| rest.progress);
        Self {
            last_event: row.last_event,
            seq: row.seq,
            attempts: row.attempts,
            run: row.run.into(),
            rollback: rest.and_then(|rest| rest.rollback).map(Period::from),
            error: row.error().map(|error| error.code.clone()),
            cured: row.error().is_some_and(|error| error.cured),
            settled: rest.is_some_and(|rest| rest.settled),
            progress: progress.map(|(done, total)| Progress { done, total }),
        }
    }
}

impl From<history::Period> for Period {
    fn from(history::Period(started, ended): history::Period) -> Self {
        let timestamp = |time: Time| {
            let time = i64::try_from(time).unwrap_or(i64::MAX);
            Timestamp::from_microsecond(time).unwrap_or(Timestamp::MAX)
        };
        Self {
            started: timestamp(started),
            ended: ended.map(timestamp),
        }
    }
}

/// `ship/label` for `ship[3]/label`: the step as its workflow has it.
pub fn shape_of(path: &str) -> String {
    let names: Vec<_> = path
        .split('/')
        .map(|part| part.split('[').next().unwrap_or(part))
        .collect();
    names.join("/")
}
