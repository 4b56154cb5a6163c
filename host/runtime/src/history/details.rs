//! What `show` gives: a run with its steps, attempts, timings and logs.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::SystemTime;

use backstitch_core::Json;
use backstitch_core::json::serialize_exact;
use backstitch_machine::{Machine, StepEvent};
use backstitch_store::Seek;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::journal::{Head, LOGS_KEPT, Period, StepActivity, StepRow, StoredRun, events_key};
use crate::view::{Numbers, rfc3339, system_time};
use crate::{Error, EventKind, Failure, Level, Phase, Run, Status};

/// Replaying this many records costs about as much as loading a snapshot.
const RECORDS_PER_SEEK: u64 = 256;

/// A run with its steps: what `backstitch show` prints.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Details {
    /// Where it stands.
    #[serde(flatten)]
    pub run: Run,
    /// When it was started.
    #[serde(with = "rfc3339")]
    #[schemars(with = "String")]
    pub created: SystemTime,
    /// Why it is not moving, if it is neither moving nor finished.
    pub stalled: Option<String>,
    /// Its steps, in the order that they started.
    pub steps: Vec<StepDetails>,
    /// How many entries were left out of `steps`. Those in progress or in trouble are the last to go.
    pub steps_omitted: u64,
    /// The [`seq`](crate::Event::seq) of its last event, or 0.
    #[serde(default)]
    pub seq: u64,
}

/// What has happened to one step.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct StepDetails {
    /// Its path.
    pub step: String,
    /// The last thing that happened to it. A step with a body has the undo events of its body as a whole.
    pub last_event: EventKind,
    /// How many attempts its `run` has had.
    pub attempts: u32,
    /// When it first started.
    #[serde(with = "rfc3339")]
    #[schemars(with = "String")]
    pub started: SystemTime,
    /// Milliseconds from then to the end of its last `run`.
    pub duration_ms: Option<f64>,
    /// The arguments of its `run`.
    #[serde(serialize_with = "serialize_exact")]
    pub args: Value,
    /// Its result.
    #[serde(serialize_with = "serialize_exact")]
    pub result: Value,
    /// Its last failure, in any phase.
    pub error: Option<Failure>,
    /// Whether a later attempt has succeeded where that one failed.
    #[serde(default)]
    pub cured: bool,
    /// Whether a person has settled it.
    #[serde(default)]
    pub settled: bool,
    /// Its last 200 lines.
    pub logs: VecDeque<Log>,
}

/// One line of a step's log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Log {
    /// How much it matters.
    pub level: Level,
    /// What it says.
    pub message: String,
}

/// The table's steps, with their values and logs read from the records that its rows name.
pub(super) async fn read_steps(
    journal: &StoredRun,
    head: &Head,
    numbers: Numbers,
) -> Result<Vec<StepDetails>, Error> {
    let table = head.table();
    let mut steps: Vec<_> = table
        .rows()
        .map(|(path, row)| StepDetails::new(path, row))
        .collect();
    let mut by_path: HashMap<&str, _> = (table.rows().zip(&mut steps))
        .map(|((path, row), step)| (&**path, (row, step)))
        .collect();
    let mut fill = |(record, _), activity: StepActivity<'_>| {
        let path = match activity {
            StepActivity::Event(event) => &event.step,
            StepActivity::Log(step, ..) => step,
            _ => return,
        };
        if let Some((row, step)) = by_path.get_mut(&**path) {
            step.fill(row, record, activity, numbers);
        }
    };

    let wanted: BTreeSet<_> = table.rows().flat_map(|(_, row)| records_of(row)).collect();
    let (mut wanted, mut cursor) = (wanted.into_iter().peekable(), journal.start());
    while let Some(first) = wanted.next() {
        if first - cursor.records > RECORDS_PER_SEEK {
            let later = journal
                .seek(Seek::Record(first - 1), cursor.records)
                .await?;
            cursor = later.unwrap_or(cursor);
        }
        let mut last = first;
        while let Some(next) = wanted.next_if(|next| next - last <= RECORDS_PER_SEEK) {
            last = next;
        }
        while cursor.advance(journal, last, &mut fill).await? {}
    }
    by_path.retain(|_, (row, _)| row.lacks_its_run());
    let lacking = by_path.into_iter().map(|(path, (_, step))| (path, step));
    read_runs(journal, head, lacking.collect(), numbers).await?;
    Ok(steps)
}

/// Fills in how these steps ran, from the segments that they were active in.
async fn read_runs(
    journal: &StoredRun,
    head: &Head,
    mut steps: HashMap<&str, &mut StepDetails>,
    numbers: Numbers,
) -> Result<(), Error> {
    if steps.is_empty() {
        return Ok(());
    }
    let mut segments = BTreeSet::from([(head.segment_start(), head.records())]);
    for key in BTreeSet::from_iter(steps.keys().map(|path| events_key(path))) {
        let found = journal.store.segments_with(journal.run, key).await?;
        segments.extend(
            found
                .into_iter()
                .map(|it| (it.start, it.end.min(head.records()))),
        );
    }
    let mut add = |activity: StepActivity<'_>| {
        if let StepActivity::Event(event) = activity
            && event.event.phase() == Phase::Run
            && let Some(step) = steps.get_mut(&*event.step)
        {
            step.add_run_event(event, numbers);
        }
    };
    // Segments may overlap, so each starts where the last ended.
    let mut read_to = 0;
    for (start, end) in segments {
        journal.visit(start.max(read_to)..end, &mut add).await?;
        read_to = read_to.max(end);
    }
    Ok(())
}

/// The numbers of the records that hold what a row leaves out.
fn records_of(row: &StepRow) -> impl Iterator<Item = u64> {
    let (args, result) = row.value_records;
    let logs = row.rest().into_iter().flat_map(|rest| &rest.log_records);
    let records = [args, result]
        .into_iter()
        .chain(row.error().map(|error| error.record));
    records.chain(logs.copied()).filter(|record| *record > 0)
}

impl StepDetails {
    fn new(path: &str, row: &StepRow) -> Self {
        let Period(started, ended) = row.run;
        let duration = ended.and_then(|ended| ended.checked_sub(started));
        Self {
            step: path.into(),
            last_event: row.last_event,
            attempts: row.attempts,
            started: system_time(started),
            duration_ms: duration.map(|microseconds| microseconds as f64 / 1000.0),
            args: Value::Null,
            result: Value::Null,
            error: None,
            cured: row.error().is_some_and(|error| error.cured),
            settled: row.rest().is_some_and(|rest| rest.settled),
            logs: VecDeque::new(),
        }
    }

    fn add_run_event(&mut self, event: &StepEvent, numbers: Numbers) {
        let value = |value: &Option<Json>| value.as_ref().map(|it| numbers.value(it));
        let time = system_time(event.time);
        if event.event == EventKind::RunStart {
            if self.attempts == 0 {
                self.started = time;
            }
            (self.attempts, self.args) = (event.attempt, value(&event.args).unwrap_or_default());
        } else {
            self.result = value(&event.result).unwrap_or_default();
            let duration = time.duration_since(self.started).ok();
            self.duration_ms = duration.map(|it| it.as_micros() as f64 / 1000.0);
        }
    }

    /// Takes from `activity` whatever `row` says is in this record.
    fn fill(&mut self, row: &StepRow, record: u64, activity: StepActivity<'_>, numbers: Numbers) {
        let value = |value: &Json| numbers.value(value);
        match activity {
            StepActivity::Event(event) => {
                let (args_record, result_record) = row.value_records;
                if record == args_record && event.event == EventKind::RunStart {
                    self.args = event.args.as_ref().map(value).unwrap_or_default();
                }
                if let Some(result) = event.result.as_ref().filter(|_| record == result_record) {
                    self.result = value(result);
                }
                if let Some(failure) = &event.error
                    && row.error().is_some_and(|error| error.record == record)
                {
                    self.error = Some(numbers.failure(failure));
                }
            }
            StepActivity::Log(_, level, message)
                if row
                    .rest()
                    .is_some_and(|rest| rest.log_records.contains(&record)) =>
            {
                let message = message.into();
                self.logs.push_back(Log { level, message });
                self.logs.drain(..self.logs.len().saturating_sub(LOGS_KEPT));
            }
            _ => {}
        }
    }
}

pub(super) fn why_stalled(run: &Run, machine: &Machine, is_driven: bool) -> Option<String> {
    let timer = machine.wake_at().map(|time| {
        format!(
            "its next timer is due at {}",
            rfc3339::text(system_time(time))
        )
    });
    let why = match run.status {
        Status::Stuck => "an effect may be left behind: undo the run again, or settle the step by hand and skip it".into(),
        Status::Halted if !run.waiting.is_empty() && !machine.is_halting() => "it waits for a payload".into(),
        Status::Halted => "it was halted, and waits to be resumed".into(),
        status if status.is_finished() => return None,
        _ if !is_driven => "no process is driving it, so it waits to be resumed".into(),
        _ if let Some(key) = machine.shown_lock() => format!("another run holds the lock `{key}`"),
        _ if machine.has_requests() => return None,
        _ => return timer,
    };
    Some(
        [why]
            .into_iter()
            .chain(timer)
            .collect::<Vec<String>>()
            .join("; "),
    )
}
