//! A run as of its last record, and the snapshots that make it quick to load.
//!
//! Each snapshot ends a *segment* of the journal. It is stored with the run's table of steps, and
//! with the keys of the steps that were active in the segment, so that views can skip to it too.

use std::time::Instant;

use backstitch_machine::{Machine, Output, Record, Rejection, Time};
use backstitch_store::{NewSegment, Seek};

use super::activity::StepActivity;
use super::cursor::{Cursor, StoredRun};
use super::step_index::{events_key, logs_key};
use super::step_table::StepTable;
use crate::Error;

/// A segment has at least this many bytes of records, so a short run never pays for a snapshot.
const MIN_SEGMENT: u64 = 64 << 10;

/// Once a run is long, it is saved as it comes to rest unless loading it costs less than this.
const MIN_SAVING_AT_REST: u64 = 8 << 10;

/// After a snapshot, a busy run goes on for this many times as long as that took before it takes
/// another. That caps their share of its time.
const PAUSE_FACTOR: u32 = 40;

/// No pause lets a segment grow past this many times its usual size.
const MAX_OVERRUN: u64 = 16;

pub struct Head {
    cursor: Cursor,
    segment: OpenSegment,
    /// The size of the last snapshot, or 0.
    snapshot_bytes: u64,
    paused_until: Option<Instant>,
    /// Cleared if a snapshot fails to restore, since each later one would cost a whole replay.
    takes_snapshots: bool,
}

/// What is gathered for the next snapshot.
#[derive(Default)]
struct OpenSegment {
    /// How many records come before it.
    start: u64,
    table: StepTable,
    /// The keys of the steps that were active in it, with some repeats.
    steps: Vec<i64>,
}

impl OpenSegment {
    fn add(&mut self, at: (u64, Time), activity: StepActivity<'_>) {
        let key = match activity {
            StepActivity::Event(event) => Some(events_key(&event.step)),
            StepActivity::Log(step, ..) => Some(logs_key(step)),
            _ => None,
        };
        self.steps
            .extend(key.filter(|key| self.steps.last() != Some(key)));
        self.table.add(at, activity, |_| ());
    }
}

impl Head {
    /// For a run that has had no record.
    pub fn new(machine: Machine) -> Self {
        Self {
            cursor: Cursor {
                machine,
                records: 0,
            },
            segment: OpenSegment::default(),
            snapshot_bytes: 0,
            paused_until: None,
            takes_snapshots: true,
        }
    }

    /// The run at its latest snapshot, or at its beginning if it has none that can be used.
    pub async fn at_latest_snapshot(journal: &StoredRun) -> Result<Self, Error> {
        let restored = journal.snapshot(Seek::Latest).await?.and_then(|snapshot| {
            let segment = OpenSegment {
                start: snapshot.records,
                table: serde_json::from_str(snapshot.summary.as_ref()?).ok()?,
                steps: Vec::new(),
            };
            let cursor = journal.cursor_at(&snapshot)?;
            Some((cursor, segment, snapshot.text.len() as u64))
        });
        let Some((cursor, segment, snapshot_bytes)) = restored else {
            return Ok(Self::new(journal.start().machine));
        };
        Ok(Self {
            cursor,
            segment,
            snapshot_bytes,
            paused_until: None,
            takes_snapshots: true,
        })
    }

    /// Applies the stored records that it has not had. With `saves`, it stores the snapshots that
    /// they lack, so a run that an older release wrote is replayed only once.
    pub async fn catch_up(&mut self, journal: &StoredRun, saves: bool) -> Result<(), Error> {
        let start = self.segment.start;
        loop {
            let page = journal.page(self.cursor.records..u64::MAX).await?;
            if page.is_empty() {
                break;
            }
            for record in page {
                let add = |at, activity: StepActivity<'_>| self.segment.add(at, activity);
                self.cursor.apply_stored(journal, record, add).await?;
                if saves && self.is_segment_full(1) {
                    Box::pin(self.take_snapshot(journal)).await?;
                }
            }
        }
        // This also replaces a snapshot at the end that could not be used.
        if self.segment.start > start && self.segment.start < self.cursor.records {
            Box::pin(self.take_snapshot(journal)).await?;
        }
        Ok(())
    }

    pub fn machine(&self) -> &Machine {
        &self.cursor.machine
    }

    pub fn table(&self) -> &StepTable {
        &self.segment.table
    }

    /// How many records it has had.
    pub fn records(&self) -> u64 {
        self.cursor.records
    }

    /// How many of those come before the segment that is still open.
    pub fn segment_start(&self) -> u64 {
        self.segment.start
    }

    /// Applies a new record, and adds what follows to `output`.
    pub fn apply(&mut self, record: Record, output: &mut Output) -> Result<(), Rejection> {
        let add = |at, activity: StepActivity<'_>| self.segment.add(at, activity);
        self.cursor.apply(record, output, add)
    }

    /// Gives the machine back the results that its snapshot left out. `unstored` are its last
    /// records, which are not in the journal yet.
    pub async fn load_history(
        &mut self,
        journal: &StoredRun,
        unstored: &[Record],
    ) -> Result<(), Error> {
        let mut machine = journal
            .replay(self.cursor.records - unstored.len() as u64)
            .await?;
        for record in unstored {
            machine.apply(record.clone())?;
        }
        self.cursor.machine = machine;
        Ok(())
    }

    /// A segment must outgrow the last snapshot and the likely next one, so that snapshots cost no
    /// more to write than records do.
    fn is_segment_full(&self, times: u64) -> bool {
        let size = self.machine().replay_cost() / times;
        self.takes_snapshots
            && size > MIN_SEGMENT.max(self.snapshot_bytes)
            && size > self.machine().frames_size()
    }

    /// When a run that is being driven should take its next snapshot, if one is due.
    pub fn snapshot_due_at(&self) -> Option<Instant> {
        let paused_until = || {
            self.paused_until
                .filter(|_| !self.is_segment_full(MAX_OVERRUN))
        };
        self.is_segment_full(1)
            .then(|| paused_until().unwrap_or_else(Instant::now))
    }

    /// Stores a snapshot, and goes on from it as a recovery would. Every record must be durable.
    pub async fn take_snapshot(&mut self, journal: &StoredRun) -> Result<(), Error> {
        let began = Instant::now();
        let segment = self.end_segment(journal);
        match journal.restore(&segment.snapshot) {
            Ok(machine) => {
                self.cursor.machine = machine;
                self.save(journal, segment).await;
            }
            Err(error) => {
                tracing::error!(
                    run = &*journal.setup.id,
                    "{error}, so the run takes no more"
                );
                self.takes_snapshots = false;
                self.cursor.machine = journal.replay(self.cursor.records).await?;
            }
        }
        self.paused_until = Instant::now().checked_add(began.elapsed() * PAUSE_FACTOR);
        Ok(())
    }

    /// Whether [`save_at_rest`](Self::save_at_rest) has anything to do.
    pub fn may_save_at_rest(&self) -> bool {
        // A finished run is seldom loaded again, so a short tail is not worth a write.
        let is_long = self.is_segment_full(1)
            || (self.snapshot_bytes > 0 && !self.machine().status().is_finished());
        let has_news = self.segment.start < self.cursor.records;
        self.takes_snapshots && is_long && has_news && self.load_cost() > MIN_SAVING_AT_REST
    }

    /// For a run that is being released. Its state is often far smaller than when it was busy, so
    /// this stores a snapshot if that at least halves what the next load reads. It ends the machine.
    pub async fn save_at_rest(&mut self, journal: &StoredRun) {
        let (load_cost, is_full) = (self.load_cost(), self.is_segment_full(1));
        let segment = self.end_segment(journal);
        if is_full || 2 * segment.snapshot.len() as u64 <= load_cost {
            self.save(journal, segment).await;
        }
    }

    /// Roughly how many bytes a recovery would read.
    fn load_cost(&self) -> u64 {
        (self.snapshot_bytes).saturating_add(self.machine().replay_cost())
    }

    /// Leaves a machine that has had no record in place of the one that it saves.
    fn end_segment(&mut self, journal: &StoredRun) -> NewSegment {
        let OpenSegment {
            start,
            table,
            steps,
        } = &mut self.segment;
        steps.sort_unstable();
        steps.dedup();
        let machine = std::mem::replace(&mut self.cursor.machine, journal.start().machine);
        NewSegment {
            records: *start..self.cursor.records,
            events: machine.last_seq(),
            snapshot: machine.snapshot(),
            summary: serde_json::to_string(table).expect("its keys are strings"),
            steps: steps.clone(),
        }
    }

    /// A snapshot is only a cache, so a failure to store it just leaves the segment open.
    async fn save(&mut self, journal: &StoredRun, segment: NewSegment) {
        self.snapshot_bytes = segment.snapshot.len() as u64;
        match journal.store.save_segment(journal.run, &segment).await {
            Ok(()) => {
                self.segment.start = segment.records.end;
                self.segment.steps.clear();
            }
            Err(error) => {
                tracing::warn!(run = &*journal.setup.id, "cannot store a snapshot: {error}")
            }
        }
    }
}
