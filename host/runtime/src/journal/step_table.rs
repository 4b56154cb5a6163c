//! Folds what happens to a run's steps into a table with a row for each.
//!
//! A row holds no argument, result or log line, only the number of the record that has it. So the
//! table is small enough to store with each snapshot.

use std::collections::{BTreeSet, VecDeque};

use backstitch_core::Name;
use backstitch_machine::{EventKind, Phase, StepEvent, Time};
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::activity::StepActivity;

/// How many of a step's last log lines a row can lead to.
pub const LOGS_KEPT: usize = 200;

/// A [sample](Retention::Sample) has every step up to this many.
const SAMPLE_SIZE: usize = 1000;

/// How many of the first steps, of the first that had an error, and of the latest it then keeps.
const SAMPLE_FIRST: usize = 250;
const SAMPLE_FAILED: usize = 250;
const SAMPLE_LATEST: usize = 50;

/// Which rows a table keeps when a run has many steps.
#[derive(Clone, Copy, Default)]
pub enum Retention {
    /// The first, the latest, those in progress, and the first that had an error.
    #[default]
    Sample,
    /// The first so many. Later steps get a row from when they have an error, up to a fifth as
    /// many again.
    First(usize),
}

/// A run's steps by path, in the order that they started.
#[derive(Default, Serialize, Deserialize)]
pub struct StepTable {
    #[serde(skip)]
    retention: Retention,
    rows: IndexMap<Name, StepRow, RandomState>,
    omitted: u64,
    /// The number of rows at which a sample is thinned again.
    thin_at: Option<usize>,
    /// The steps whose last undo failed, whether or not they have a row.
    failed_undos: BTreeSet<Name>,
}

/// Where a step stands.
#[derive(Clone, Serialize, Deserialize)]
pub struct StepRow {
    /// A step with a body has the undo events of its body as a whole.
    pub last_event: EventKind,
    /// That of its last event. It is 0 for a hook, which only logs.
    pub seq: u64,
    /// How many attempts its `run` has had.
    pub attempts: u32,
    /// From the start of its first attempt to the end of its last.
    pub run: Period,
    /// The records that gave its arguments and its result. Records count from 1, and 0 is none.
    pub(crate) value_records: (u64, u64),
    #[serde(default, skip_serializing_if = "Option::is_none")]
    rest: Option<Box<RowRest>>,
}

/// A start, and an end unless an attempt is in progress.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Period(pub Time, pub Option<Time>);

/// The parts of a row that most steps lack.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct RowRest {
    /// Like [`StepRow::run`], for compensating and undoing it.
    pub rollback: Option<Period>,
    /// Its last failure, in any phase.
    pub error: Option<RowError>,
    /// Whether a person has settled it.
    pub settled: bool,
    /// For a map, how many elements have finished, and how many there are if that is known.
    pub progress: Option<(u64, Option<u64>)>,
    /// The last records that have log lines of it.
    pub(crate) log_records: VecDeque<u64>,
    body: BodyRollback,
}

/// A step's last failure.
#[derive(Clone, Serialize, Deserialize)]
pub struct RowError {
    /// Its first 100 characters.
    pub code: Box<str>,
    /// Whether a later attempt has succeeded where that one failed.
    pub cured: bool,
    phase: Phase,
    pub(crate) record: u64,
}

/// How far the rollback of a step's body has come. Such a step has no undo, and so no undo events,
/// but must not be shown as done once the steps in it have been taken back.
#[derive(Clone, Default, Serialize, Deserialize)]
struct BodyRollback {
    /// How many steps in it, at any depth, are in the undo log.
    to_undo: u64,
    /// How many of those have failed to be undone.
    failed: u64,
    /// A step that failed goes on being shown as failed.
    has_succeeded: bool,
    /// A wrapper has an effect of its own, and its own events report that.
    is_wrapper: bool,
}

/// A row's `last_event` has changed: the step's path, the event before unless the row is new, and
/// the event now.
pub type RowChange<'a> = (&'a str, Option<EventKind>, EventKind);

impl StepRow {
    /// `None` for a step that ran and had nothing else happen to it.
    pub fn rest(&self) -> Option<&RowRest> {
        self.rest.as_deref()
    }

    /// Its last failure.
    pub fn error(&self) -> Option<&RowError> {
        self.rest()?.error.as_ref()
    }

    /// Whether the step ran while it had an earlier row, which a sample has dropped. This one then
    /// tells only of its rollback.
    pub(crate) fn lacks_its_run(&self) -> bool {
        self.attempts == 0 && self.rest().is_some_and(|rest| rest.rollback.is_some())
    }

    fn rest_mut(&mut self) -> &mut RowRest {
        self.rest.get_or_insert_default()
    }

    fn add_event(&mut self, record: u64, event: &StepEvent) {
        let (kind, phase) = (event.event, event.event.phase());
        (self.last_event, self.seq) = (kind, event.seq);
        if let Some(failure) = &event.error {
            self.rest_mut().error = Some(RowError {
                code: format!("{:.100}", failure.code).into(),
                cured: false,
                phase,
                record,
            });
        } else if let Some(error) = self.rest.as_mut().and_then(|rest| rest.error.as_mut()) {
            error.cured |= cures(kind, error.phase);
        }
        if kind == EventKind::RunStart {
            (self.attempts, self.value_records) = (event.attempt, (record, 0));
        } else if event.result.is_some() {
            self.value_records.1 = record;
        }
        let ended = (!kind.is_start()).then_some(event.time);
        if phase != Phase::Run {
            let started = Period(event.time, None);
            self.rest_mut().rollback.get_or_insert(started).1 = ended;
            return;
        }
        self.run.1 = ended;
        if let Some(rest) = &mut self.rest {
            rest.body.has_succeeded = kind == EventKind::RunComplete;
        }
    }
}

/// Whether an event of this kind makes good a step's earlier failure in the phase `failed_in`.
fn cures(kind: EventKind, failed_in: Phase) -> bool {
    use EventKind::*;
    match kind {
        RunComplete | RunHalt => true,
        CompensateComplete | CompensateContinue | UndoComplete => kind.phase() == failed_in,
        _ => false,
    }
}

/// The steps around one: `ship` and `ship[3]/box` for `ship[3]/box/label`.
fn enclosing_steps(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(slash, _)| {
        let name = path[..slash].rfind('/').map_or(0, |before| before + 1);
        &path[..path[name..slash].find('[').map_or(slash, |at| name + at)]
    })
}

impl StepTable {
    /// An empty table.
    pub fn new(retention: Retention) -> Self {
        Self {
            retention,
            ..Self::default()
        }
    }

    /// The rows with their paths, in the order that their steps started.
    pub fn rows(&self) -> impl Iterator<Item = (&Name, &StepRow)> {
        self.rows.iter()
    }

    /// How many rows were dropped, or how many events were given none.
    pub fn omitted(&self) -> u64 {
        self.omitted
    }

    /// Takes in what happened in record number `record`, at `time`.
    pub fn add(
        &mut self,
        (record, time): (u64, Time),
        activity: StepActivity<'_>,
        mut changed: impl FnMut(RowChange<'_>),
    ) {
        match activity {
            StepActivity::Event(event) => {
                let (step, kind) = (&event.step, event.event);
                if kind.phase() == Phase::Undo {
                    self.update_bodies(step, kind == EventKind::UndoError, 0, &mut changed);
                }
                if let Some(row) = self.row(step, time, event.error.is_some()) {
                    let before = (row.seq > 0).then_some(row.last_event);
                    row.add_event(record, event);
                    changed((step, before, kind));
                }
            }
            StepActivity::Log(step, ..) => {
                if let Some(row) = self.row(step, time, false) {
                    let records = &mut row.rest_mut().log_records;
                    if records.back() != Some(&record) {
                        records.push_back(record);
                        records.drain(..records.len().saturating_sub(LOGS_KEPT));
                    }
                }
            }
            StepActivity::Progress(step, done, total) => {
                self.change(step, |rest| rest.progress = Some((done, total)));
            }
            StepActivity::SettledByHand(step) => self.change(step, |rest| rest.settled = true),
            StepActivity::Wraps(step) => self.change(step, |rest| rest.body.is_wrapper = true),
            StepActivity::UndoAdded(step) => {
                for body in enclosing_steps(step) {
                    self.change(body, |rest| rest.body.to_undo += 1);
                }
            }
            StepActivity::UndoRemoved(step) => self.update_bodies(step, false, 1, &mut changed),
        }
    }

    fn change(&mut self, step: &str, change: impl FnOnce(&mut RowRest)) {
        if let Some(row) = self.rows.get_mut(step) {
            change(row.rest_mut());
        }
    }

    /// The step's row, which is added if there is room.
    fn row(&mut self, step: &Name, time: Time, has_error: bool) -> Option<&mut StepRow> {
        let is_full = match self.retention {
            Retention::Sample => self.rows.len() >= self.thin_at.unwrap_or(SAMPLE_SIZE),
            Retention::First(most) => {
                self.rows.len() >= most + if has_error { most / 5 } else { 0 }
            }
        };
        if is_full && !self.rows.contains_key(step) {
            if let Retention::First(_) = self.retention {
                self.omitted += 1;
                return None;
            }
            self.thin();
        }
        Some(self.rows.entry(step.clone()).or_insert(StepRow {
            last_event: EventKind::RunComplete,
            seq: 0,
            attempts: 0,
            run: Period(time, None),
            value_records: (0, 0),
            rest: None,
        }))
    }

    fn thin(&mut self) {
        let (before, mut seen, mut failed) = (self.rows.len(), 0, 0);
        self.rows.retain(|_, row| {
            seen += 1;
            failed += usize::from(row.error().is_some());
            seen <= SAMPLE_FIRST
                || seen + SAMPLE_LATEST > before
                || row.last_event.is_start()
                || (row.error().is_some() && failed <= SAMPLE_FAILED)
        });
        self.omitted += (before - self.rows.len()) as u64;
        // In proportion, so that thinning costs each step a constant time.
        self.thin_at = Some(self.rows.len() + self.rows.len() / 2);
    }

    /// Passes an undo event of `step`, or its leaving the undo log, on to the steps around it.
    fn update_bodies(
        &mut self,
        step: &Name,
        has_failed: bool,
        removed: u64,
        changed: &mut impl FnMut(RowChange<'_>),
    ) {
        let had_failed = self.failed_undos.remove(step);
        if has_failed {
            self.failed_undos.insert(step.clone());
        }
        for path in enclosing_steps(step) {
            let Some(row) = self.rows.get_mut(path) else {
                continue;
            };
            let Some(RowRest { body, .. }) = row.rest.as_deref_mut() else {
                continue;
            };
            body.to_undo = body.to_undo.saturating_sub(removed);
            body.failed = (body.failed + u64::from(has_failed)).saturating_sub(had_failed.into());
            let kind = match (body.to_undo, body.failed) {
                (0, _) => EventKind::UndoComplete,
                (_, 0) => EventKind::UndoStart,
                _ => EventKind::UndoError,
            };
            if body.has_succeeded && !body.is_wrapper {
                let before = std::mem::replace(&mut row.last_event, kind);
                changed((path, Some(before), kind));
            }
        }
    }
}
