//! A run's steps in a table that can be paged. It is worked out from the journal, and a large one is
//! kept for a while, so that the next page needs only the records that are new.

use std::collections::HashMap;
use std::time::{Duration, Instant, SystemTime};

use backstitch_core::Name;
use backstitch_runtime::history::{
    History, JournalItem, JournalReader, Revision, RunUpdate, cures,
};
use backstitch_runtime::{Event, EventKind, Phase};
use backstitch_store::{RunKey, RunRow};
use indexmap::IndexMap;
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
pub struct Indexes(Mutex<Vec<Index>>);

struct Index {
    run: RunKey,
    reader: JournalReader,
    table: Table,
    used: Instant,
}

#[derive(Default)]
pub struct Table {
    /// By path, in the order that they started.
    pub rows: IndexMap<Name, Row>,
    /// How many steps had each event last, by their path without its positions.
    pub shapes: HashMap<String, HashMap<EventKind, u64>>,
    /// The number of the last event.
    pub seq: u64,
    pub is_truncated: bool,
}

/// Where a step stands.
#[derive(Clone, Serialize, JsonSchema)]
pub struct Row {
    /// The last thing that happened to it. A step with a body has the undo events of its body as a whole.
    pub last_event: EventKind,
    /// The number of its last event.
    pub seq: u64,
    /// How many attempts its `run` has had.
    attempts: u32,
    /// From the start of its first attempt to the end of its last.
    run: Period,
    /// The same for compensating and undoing it.
    rollback: Option<Period>,
    /// The code of its last failure, in any phase.
    pub error: Option<Box<str>>,
    /// Whether a later attempt has succeeded where that one failed.
    cured: bool,
    /// Whether a person has settled it.
    settled: bool,
    #[serde(skip)]
    failed_in: Phase,
    /// For a map.
    progress: Option<Box<Progress>>,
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

impl Indexes {
    /// Looks at the run's table, as it is now. Each read of the journal takes a permit from `readers`.
    pub async fn with<T>(
        &self,
        history: History<'_>,
        readers: &Semaphore,
        row: &RunRow,
        look: impl FnOnce(&Table) -> T,
    ) -> Result<T, Problem> {
        let began = SystemTime::now();
        let mut kept = self.0.lock().await;
        let index = match kept.iter().position(|index| index.run == row.key) {
            Some(position) => kept.remove(position),
            None => Index {
                run: row.key,
                reader: history.reader(row).await?,
                table: Table::default(),
                used: Instant::now(),
            },
        };
        // It stays if the client gives up meanwhile, so that the next request carries on from here.
        let surplus = kept.len().saturating_sub(KEPT_PER_TENANT);
        kept.drain(..surplus);
        let Index {
            reader,
            table,
            used,
            ..
        } = kept.push_mut(index);
        let caught_up = async {
            while reader.time() <= began {
                let _permit = readers.acquire().await;
                if !reader.advance(|item| table.add(item)).await? {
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

impl Table {
    fn add(&mut self, item: JournalItem) {
        match item {
            JournalItem::Update(RunUpdate::Step(event)) => self.add_event(&event),
            JournalItem::Update(RunUpdate::Progress { step, done, total }) => {
                if let Some(row) = self.rows.get_mut(&step) {
                    row.progress = Some(Progress { done, total }.into());
                }
            }
            JournalItem::Revision(step, revision) => match (self.rows.get_mut(&step), revision) {
                (Some(row), Revision::SettledByHand) => row.settled = true,
                (Some(row), Revision::Body(kind)) => {
                    let before = std::mem::replace(&mut row.last_event, kind);
                    self.count_shape(&step, Some(before), kind);
                }
                (None, _) => {}
            },
            JournalItem::Update(_) => {}
        }
    }

    fn add_event(&mut self, event: &Event) {
        let (kind, error, time) = (
            event.kind(),
            event.error(),
            Timestamp::try_from(event.time()).unwrap_or_default(),
        );
        let period = Period {
            started: time,
            ended: Some(time),
        };
        let has_room = self.rows.len() < MAX_ROWS + if error.is_some() { MAX_ROWS / 5 } else { 0 };
        self.seq = event.seq();
        let (row, before) = match self.rows.get_mut(event.step()) {
            Some(row) => {
                let before = row.last_event;
                (row, Some(before))
            }
            None if has_room => {
                let row = Row {
                    last_event: kind,
                    seq: 0,
                    attempts: 0,
                    run: period.clone(),
                    rollback: None,
                    error: None,
                    cured: false,
                    settled: false,
                    failed_in: Phase::Run,
                    progress: None,
                };
                (self.rows.entry(event.step().into()).or_insert(row), None)
            }
            None => {
                self.is_truncated = true;
                return;
            }
        };
        (row.last_event, row.seq) = (kind, event.seq());
        match error {
            Some(error) => {
                row.error = Some(format!("{:.100}", error.code).into());
                (row.failed_in, row.cured) = (kind.phase(), false);
            }
            None => row.cured |= row.error.is_some() && cures(kind, row.failed_in),
        }
        if kind == EventKind::RunStart {
            row.attempts = event.attempt();
        }
        let period = if kind.phase() == Phase::Run {
            &mut row.run
        } else {
            row.rollback.get_or_insert(period)
        };
        period.ended = (!kind.is_start()).then_some(time);
        self.count_shape(event.step(), before, kind);
    }

    /// Counts a step whose last event was `before`, and is now `kind`.
    fn count_shape(&mut self, step: &str, before: Option<EventKind>, kind: EventKind) {
        let shape = shape_of(step);
        if self.shapes.len() < MAX_SHAPES || self.shapes.contains_key(&shape) {
            let counts = self.shapes.entry(shape).or_default();
            *counts.entry(kind).or_default() += 1;
            if let Some(count) = before.and_then(|before| counts.get_mut(&before)) {
                *count -= 1;
            }
            counts.retain(|_, count| *count > 0);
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
