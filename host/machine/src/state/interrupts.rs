//! The `interrupt` steps that are waiting, and the payloads meant for them.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;

use super::tasks::TaskId;
use super::{Alarm, State, Stopped, World, ZoneId};
use crate::{Addressee, Redactor, Refusal, Waiting, find_step};
use backstitch_core::plan::{Kind, Plan, Step};
use backstitch_core::{Json, Name};

#[derive(Default)]
pub struct Interrupts {
    /// By path.
    waits: IndexMap<Name, Wait>,
    /// Payloads that have not been taken yet, by path.
    payloads: HashMap<Name, Json>,
    /// The paths whose wait is over, so that a late payload is not taken for an early one.
    over: HashSet<Name>,
    /// The correlation ids that the run has, or has asked for.
    pub claimed: HashSet<Name>,
}

struct Wait {
    task: TaskId,
    step: Arc<Step>,
    /// With what gave it, which has its tags.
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
        self.over.insert(path.clone());
    }

    /// The path that the payload would go to.
    pub(super) fn check(
        &self,
        plan: &Plan,
        addressee: &Addressee,
        payload: &Json,
    ) -> Result<Name, Refusal> {
        let path = self.path_of(addressee).map_err(Refusal)?;
        let is_interrupt = |step: &Step| matches!(step.kind, Kind::Interrupt(_));
        let waiting = self.waits.get(&path).map(|wait| &wait.step);
        if self.payloads.contains_key(&path) || (waiting.is_none() && self.over.contains(&path)) {
            return Err(Refusal(format!(
                "`{path}` is no longer waiting: it has had its payload, timed out or been skipped"
            )));
        }
        let Some(Kind::Interrupt(interrupt)) = waiting
            .or_else(|| find_step(plan, &path, is_interrupt))
            .map(|step| &step.kind)
        else {
            return Err(Refusal(format!(
                "there is no interrupt at `{path}`; {}",
                self.describe()
            )));
        };
        match interrupt
            .schema
            .as_ref()
            .map(|schema| schema.check(payload))
        {
            Some(Err(faults)) => Err(Refusal(format!(
                "the payload does not fit the schema of `{path}`, which keeps waiting: {faults}"
            ))),
            _ => Ok(path),
        }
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
    pub(super) fn deliver_payload(
        &mut self,
        addressee: &Addressee,
        payload: Json,
    ) -> Result<(), Refusal> {
        let path = self.interrupts.check(&self.plan, addressee, &payload)?;
        self.tasks
            .wake_all(self.interrupts.waits.get(&path).map(|wait| wait.task));
        self.interrupts.payloads.insert(path, payload);
        Ok(())
    }
}

impl World {
    /// Waits for the payload of the interrupt at `path`. Gives `None` when the time is up.
    pub async fn wait_for_payload(
        &self,
        zone: ZoneId,
        path: &Name,
        step: Arc<Step>,
        correlation_id: Option<(Name, Json)>,
        timeout: Option<Duration>,
    ) -> Result<Option<Json>, Stopped> {
        let timer = self.with(|state| {
            let task = state.tasks.current;
            state.interrupts.waits.insert(
                path.clone(),
                Wait {
                    task,
                    step,
                    correlation_id,
                },
            );
            timeout.map(|timeout| state.set_timer(timeout, Alarm::Timeout(task)))
        });
        let outcome = self
            .until_stopped(zone, |state| {
                let payload = state.interrupts.payloads.remove(path);
                (payload.is_some() || timer.is_some_and(|timer| !state.timers.is_set(timer)))
                    .then_some(payload)
            })
            .await;
        self.with(|state| {
            timer.and_then(|timer| state.timers.clear(timer));
            state.interrupts.close(path);
        });
        outcome
    }
}
