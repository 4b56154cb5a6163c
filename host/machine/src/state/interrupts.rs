//! The `interrupt` steps that are waiting, and the payloads meant for them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use backstitch_core::plan::{Kind, Step};
use backstitch_core::{Json, Name};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::closed_interrupts::ClosedInterrupts;
use super::progress::Frame;
use super::tasks::TaskId;
use super::timers::{TimerAction, TimerId};
use super::zones::{Stopped, ZoneId};
use super::{SharedState, State};
use crate::lookup::find_step;
use crate::protocol::{Addressee, Refusal, Waiting};
use crate::redact::Redactor;

#[derive(Default, Serialize, Deserialize)]
pub struct Interrupts {
    /// By path.
    waits: IndexMap<Name, Wait>,
    /// Payloads that have not been taken yet, by path.
    payloads: BTreeMap<Name, Json>,
    pub closed: ClosedInterrupts,
    /// The correlation ids that the run has, or has asked for.
    pub claimed: BTreeSet<Name>,
}

#[derive(Serialize, Deserialize)]
struct Wait {
    task: TaskId,
    /// Not saved: the waiting task sets it again when it is restored.
    #[serde(skip)]
    step: Option<Arc<Step>>,
    /// As text, and as a value that keeps its sensitive parts tagged.
    correlation_id: Option<(Name, Json)>,
}

impl Interrupts {
    pub fn waiting(&self, redactor: &Redactor) -> Vec<Waiting> {
        let shown = |(step, wait): (&Name, &Wait)| Waiting {
            step: step.clone(),
            correlation_id: wait
                .correlation_id
                .as_ref()
                .map(|(_, id)| redactor.name(id)),
        };
        self.waits.iter().map(shown).collect()
    }

    /// Records that the interrupt at `path` takes no payload any more.
    pub fn close(&mut self, path: &Name) {
        self.waits.swap_remove(path);
        self.closed.insert(path);
    }

    fn path_of(&self, addressee: &Addressee) -> Result<Name, String> {
        match addressee {
            Addressee::Step(path) => Ok(path.clone()),
            Addressee::Correlation(id) => {
                let found = self.waits.iter().find(|(_, wait)| {
                    wait.correlation_id
                        .as_ref()
                        .is_some_and(|(own, _)| own == id)
                });
                found
                    .map(|(path, _)| path.clone())
                    .ok_or_else(|| format!("nothing is waiting on the correlation id `{id}`"))
            }
            Addressee::Sole => match self.waits.first() {
                Some((path, _)) if self.waits.len() == 1 => Ok(path.clone()),
                _ => Err(format!(
                    "{}; name the step that the payload is for",
                    self.describe()
                )),
            },
        }
    }

    fn describe(&self) -> String {
        const PATHS_SHOWN: usize = 10;
        let paths: Vec<_> = self
            .waits
            .keys()
            .take(PATHS_SHOWN)
            .map(|path| format!("`{path}`"))
            .collect();
        if paths.is_empty() {
            "no step is waiting".into()
        } else {
            format!("the run is waiting at {}", paths.join(", "))
        }
    }
}

impl State {
    /// The path that the payload would go to.
    pub(super) fn check_payload(
        &self,
        addressee: &Addressee,
        payload: &Json,
    ) -> Result<Name, Refusal> {
        let interrupts = &self.interrupts;
        let path = interrupts.path_of(addressee).map_err(Refusal)?;
        let is_interrupt = |step: &Step| matches!(step.kind, Kind::Interrupt(_));
        let waiting = interrupts.waits.get(&path).and_then(|it| it.step.as_ref());
        let step = waiting.or_else(|| find_step(&self.plan, &path, is_interrupt));
        let is_closed = interrupts.closed.contains(&path)
            || (step.is_some()
                && self.rules.closes_finished_turns()
                && interrupts.closed.is_in_finished_turn(&path));
        if interrupts.payloads.contains_key(&path) || (waiting.is_none() && is_closed) {
            return Err(Refusal(format!(
                "`{path}` is no longer waiting: it has had its payload, timed out or been skipped"
            )));
        }
        let Some(Kind::Interrupt(interrupt)) = step.map(|step| &step.kind) else {
            return Err(Refusal(format!(
                "there is no interrupt at `{path}`; {}",
                interrupts.describe()
            )));
        };
        match interrupt.schema.as_ref().map(|it| it.check(payload)) {
            Some(Err(faults)) => Err(Refusal(format!(
                "the payload does not fit the schema of `{path}`, which keeps waiting: {faults}"
            ))),
            _ => Ok(path),
        }
    }

    /// Records that the `map` or `recurse` at `step` has finished a turn.
    pub fn finish_turn(&mut self, step: &Name, turn: u64) {
        self.interrupts.closed.finish_turn(step, turn, self.rules);
    }

    pub(super) fn deliver_payload(
        &mut self,
        addressee: &Addressee,
        payload: Json,
    ) -> Result<(), Refusal> {
        let path = self.check_payload(addressee, &payload)?;
        self.tasks
            .wake_all(self.interrupts.waits.get(&path).map(|wait| wait.task));
        self.interrupts.payloads.insert(path, payload);
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
struct AwaitingPayload {
    timeout: Option<TimerId>,
}

impl Frame for AwaitingPayload {
    const KIND: &'static str = "payload";
}

impl SharedState {
    /// Waits for the payload of the interrupt at `path`. Gives `None` when the time is up.
    pub async fn wait_for_payload(
        &self,
        zone: ZoneId,
        path: &Name,
        step: Arc<Step>,
        correlation_id: Option<(Name, Json)>,
        timeout: Option<Duration>,
    ) -> Result<Option<Json>, Stopped> {
        let start = |state: &mut State| {
            let task = state.tasks.current;
            let wait = Wait {
                task,
                step: None,
                correlation_id,
            };
            state.interrupts.waits.insert(path.clone(), wait);
            let timeout = timeout.map(|after| state.set_timer(after, TimerAction::Timeout(task)));
            AwaitingPayload { timeout }
        };
        let progress = self.progress(|| self.with(start));
        let timer = progress.timeout;
        self.with(|state| {
            if let Some(wait) = state.interrupts.waits.get_mut(path) {
                wait.step = Some(step);
            }
        });
        let outcome = self
            .until_stopped(zone, |state| {
                let payload = state.interrupts.payloads.remove(path);
                (payload.is_some() || timer.is_some_and(|timer| !state.timers.is_set(timer)))
                    .then_some(payload)
            })
            .await;
        self.with(|state| {
            if let Some(timer) = timer {
                state.timers.clear(timer);
            }
            state.interrupts.close(path);
        });
        outcome
    }
}
