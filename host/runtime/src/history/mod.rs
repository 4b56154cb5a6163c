//! What a run has done, worked out from its journal.

mod bodies;
mod reader;
mod replayer;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::SystemTime;

use backstitch_core::Json;
use backstitch_core::json::serialize_exact;
use backstitch_core::plan::Plan;
use backstitch_machine::Machine;
use backstitch_store::RunRow;
use indexmap::IndexMap;
pub use reader::{JournalItem, JournalReader, RunUpdate};
pub use replayer::Revision;
use replayer::{EventReplayer, Replayed};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::environment::Environment;
use crate::journal::{Header, replay};
use crate::view::{Numbers, rfc3339, system_time};
use crate::{Error, Event, EventKind, Failure, Level, Phase, Run, Status, Update};

/// Past this many steps, those that are long finished and had no trouble are only counted.
const STEPS_SHOWN: usize = 1000;
const LOGS_SHOWN: usize = 200;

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
    #[serde(skip)]
    failed_in: Phase,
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

#[derive(Default)]
struct Steps {
    numbers: Numbers,
    shown: IndexMap<String, StepDetails>,
    omitted: u64,
    /// The number of steps at which to thin them out again.
    limit: usize,
}

impl Steps {
    fn entry(&mut self, step: &str, time: SystemTime) -> &mut StepDetails {
        if self.shown.len() >= self.limit.max(STEPS_SHOWN) && !self.shown.contains_key(step) {
            self.drop_finished();
        }
        self.shown
            .entry(step.into())
            .or_insert_with(|| StepDetails {
                step: step.into(),
                last_event: EventKind::RunComplete,
                attempts: 0,
                started: time,
                duration_ms: None,
                args: Value::Null,
                result: Value::Null,
                error: None,
                cured: false,
                settled: false,
                failed_in: Phase::Run,
                logs: VecDeque::new(),
            })
    }

    /// Keeps the first steps, those in progress, and the first that had trouble.
    fn drop_finished(&mut self) {
        let (before, mut seen, mut troubled) = (self.shown.len(), 0, 0);
        self.shown.retain(|_, step| {
            seen += 1;
            troubled += usize::from(step.error.is_some());
            seen <= STEPS_SHOWN / 4
                || step.last_event.is_start()
                || (step.error.is_some() && troubled <= STEPS_SHOWN / 4)
        });
        self.omitted += (before - self.shown.len()) as u64;
        self.limit = 2 * self.shown.len();
    }

    fn add_event(&mut self, event: &Event) {
        let numbers = self.numbers;
        let value = |value: &Option<Json>| value.as_ref().map(|it| numbers.value(it));
        let step = self.entry(event.step(), event.time());
        step.last_event = event.kind();
        match event.0.error.as_ref().map(|it| numbers.failure(it)) {
            Some(error) => {
                (step.error, step.failed_in, step.cured) =
                    (Some(error), event.kind().phase(), false)
            }
            None => step.cured |= step.error.is_some() && cures(event.kind(), step.failed_in),
        }
        step.result = value(&event.0.result).unwrap_or_else(|| step.result.take());
        match event.kind() {
            EventKind::RunStart => {
                (step.attempts, step.args, step.duration_ms) = (
                    event.attempt(),
                    value(&event.0.args).unwrap_or_default(),
                    None,
                );
                step.result = Value::Null;
            }
            kind if kind.phase() == Phase::Run => {
                step.duration_ms = event
                    .time()
                    .duration_since(step.started)
                    .ok()
                    .map(|duration| duration.as_micros() as f64 / 1000.0);
            }
            _ => {}
        }
    }

    fn add_log(&mut self, step: &str, time: SystemTime, log: Log) {
        let logs = &mut self.entry(step, time).logs;
        logs.push_back(log);
        logs.drain(..logs.len().saturating_sub(LOGS_SHOWN));
    }

    fn revise(&mut self, step: &str, revision: Revision) {
        match (self.shown.get_mut(step), revision) {
            (Some(step), Revision::Body(kind)) => step.last_event = kind,
            (Some(step), Revision::SettledByHand) => step.settled = true,
            (None, _) => {}
        }
    }
}

/// Whether an event of this kind cures a step's earlier failure in the phase `failed_in`.
pub fn cures(kind: EventKind, failed_in: Phase) -> bool {
    use EventKind::*;
    match kind {
        RunComplete | RunHalt => true,
        CompensateComplete | CompensateContinue | UndoComplete => kind.phase() == failed_in,
        _ => false,
    }
}

/// What a run was started with. Sensitive values are left out.
pub struct RunOrigin {
    /// The run's own plan. For a spawned run, that is a part of its pin.
    pub plan: Arc<Plan>,
    /// With their defaults.
    pub inputs: Json,
    /// What the caller added to the workflow's own context.
    pub context: Json,
}

/// Reads what one tenant's runs have done.
#[derive(Clone, Copy)]
pub struct History<'a> {
    env: &'a Environment,
}

impl<'a> History<'a> {
    pub(crate) fn new(env: &'a Environment) -> Self {
        Self { env }
    }

    /// A reader at the run's beginning.
    pub async fn reader(&self, row: &RunRow) -> Result<JournalReader, Error> {
        JournalReader::new(self.env, row).await
    }

    /// What the run was started with. Whatever its parent run was hiding stays hidden.
    pub async fn origin(&self, row: &RunRow) -> Result<RunOrigin, Error> {
        let (header, workflow) = Header::read(&*self.env.store, &self.env.pins, row).await?;
        let (plan, setup) = (header.plan(&workflow)?, &header.setup);
        let (redactor, restorer) = (setup.inherited_redactor(), setup.tags.restorer());
        let hide = |value| redactor.value(&restorer.value(value));
        let inputs = hide(&setup.inputs);
        let inputs = plan.inputs.iter().filter_map(|(name, input)| {
            Some((&**name, input.without_sensitive(inputs.get(name)?)?))
        });
        Ok(RunOrigin {
            plan: plan.clone(),
            inputs: Json::object(inputs),
            context: hide(&setup.context),
        })
    }

    /// A run with its steps, attempts, timings and logs, and why it is not moving.
    pub async fn show(&self, id: &str) -> Result<Details, Error> {
        let (row, numbers) = (self.env.runs.find(id).await?, self.env.settings.numbers);
        let (mut steps, mut time) = (
            Steps {
                numbers,
                ..Steps::default()
            },
            system_time(row.created),
        );
        let machine = self.replay_all(&row, |replayed| match replayed {
            Replayed::Update(Update::Event { event, .. }) => {
                time = event.time();
                steps.add_event(event);
            }
            Replayed::Update(Update::Log {
                step,
                level,
                message,
                ..
            }) => {
                let message = message.into();
                steps.add_log(step, time, Log { level, message });
            }
            Replayed::Revision(step, revision) => steps.revise(step, revision),
            Replayed::Update(_) => {}
        });
        let (run, stalled) = match (
            machine.await,
            self.env.runs.cancelled_as_damaged(&row).await?,
        ) {
            // The journal is damaged. `steps` has those that could be read.
            (_, Some(report)) => (Run::new(numbers, &row.id, &row.workflow, &report), None),
            (machine, None) => {
                let machine = machine?;
                let run = Run::new(numbers, &row.id, &row.workflow, &machine.report());
                // A run that the host will wake by itself is as good as driven.
                let is_driven = self.env.ports.residency.wakes_undriven_runs()
                    || self.env.store.is_driven(row.key).await?;
                let stalled = why_stalled(&run, &machine, is_driven);
                (run, stalled)
            }
        };
        Ok(Details {
            run,
            created: system_time(row.created),
            stalled,
            steps: steps.shown.into_values().collect(),
            steps_omitted: steps.omitted,
        })
    }

    /// Tells `observer` the events, logs and progress of a run so far, from its beginning.
    pub async fn updates(
        &self,
        id: &str,
        mut observer: impl FnMut(Update<'_>) + Send,
    ) -> Result<(), Error> {
        let visit = |replayed: Replayed<'_>| {
            if let Replayed::Update(update) = replayed {
                observer(update);
            }
        };
        self.replay_all(&self.env.runs.find(id).await?, visit)
            .await
            .map(drop)
    }

    async fn replay_all(
        &self,
        row: &RunRow,
        mut observer: impl FnMut(Replayed<'_>) + Send,
    ) -> Result<Machine, Error> {
        let mut replayer = EventReplayer::new(self.env, row).await?;
        replay(&*self.env.store, row, |record| {
            replayer.apply(record, &mut observer)
        })
        .await?;
        Ok(replayer.machine)
    }
}

fn why_stalled(run: &Run, machine: &Machine, is_driven: bool) -> Option<String> {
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
