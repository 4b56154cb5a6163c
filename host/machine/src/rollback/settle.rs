//! Settles one row of the undo log, and records whatever is left of its step.

use backstitch_core::{Failure, Json};
use serde::{Deserialize, Serialize};

use super::handler::HandlerOutcome;
use crate::hooks::call_error_hooks;
use crate::protocol::{
    CallSite, Change, Effect, Left, NextAction, Phase, RollbackAction, SPAWNER, UndoEntry,
    UndoHandler, Why,
};
use crate::state::{EventDetail, Frame, SharedState, State, ZoneId};

/// Why an entry stays in the undo log.
pub enum Unsettled {
    Failed(Failure),
    /// Its compensation asked for the step to be run again, which a rollback never does.
    Unfinished,
}

#[derive(Serialize, Deserialize)]
struct Settling {
    entry: UndoEntry,
    /// Whether an earlier rollback failed to settle it.
    was_tried: bool,
}

impl Frame for Settling {
    const KIND: &'static str = "settle";
}

pub(super) async fn settle(shared: SharedState, zone: ZoneId, mut effect: Effect) {
    effect.restore_tags();
    let (shared, site, position) = (&shared, &effect.site, effect.position);
    match effect.action {
        RollbackAction::ErrorHooks(targets) => {
            call_error_hooks(shared, zone, site, &targets).await;
            shared.with(|state| state.output.changes.push(Change::RemoveEffect(position)));
        }
        RollbackAction::Step(entry) => {
            let mut settling = shared.progress(|| {
                shared.with(|state| state.leftovers.reach_entry(position, entry.is_in_doubt()));
                let was_tried = entry.attempts > 0;
                Settling { entry, was_tried }
            });
            match settling.take_back(shared, zone, site, position).await {
                Ok(()) => shared.with(|state| state.remove_entry(position, &site.path)),
                Err(why) => {
                    let (entry, span) = (settling.entry.clone(), (effect.started, position));
                    entry.leave_unsettled(shared, zone, site, span, why);
                }
            }
        }
    }
}

impl Settling {
    /// Does the entry's next action, and any that follows from it, until nothing is left of the step.
    async fn take_back(
        &mut self,
        shared: &SharedState,
        zone: ZoneId,
        site: &CallSite,
        position: u64,
    ) -> Result<(), Unsettled> {
        use HandlerOutcome::*;
        let entry = &mut self.entry;
        if entry.finish_wrapper(shared, site, position).await.is_err() {
            return Ok(());
        }
        loop {
            if entry.handler().is_none() {
                shared.with(|state| entry.leave_without_handler(state, zone, site, position));
                return Ok(());
            }
            let (phase, outcome) = (
                entry.phase(),
                entry.call_handler(shared, site, position).await,
            );
            if self.was_tried && matches!(outcome, Done(_) | Recovered(_)) {
                shared.with(|state| state.leftovers.cured.insert((site.path.clone(), phase)));
            }
            match outcome {
                Recovered(result) => (entry.next, entry.attempts) = (NextAction::Undo(result), 0),
                Done(answer) => {
                    shared.emit(
                        site,
                        phase.complete(),
                        entry.attempt(),
                        EventDetail::Nothing,
                    );
                    shared.with(|state| entry.add_what_child_left(state, zone, site, &answer));
                    return Ok(());
                }
                RunAgain(_) if entry.undo.is_none() => {
                    shared.with(|state| entry.flags.keep_in_doubt(state, zone, &site.path));
                    return Ok(());
                }
                RunAgain(_) if shared.rules().keeps_every_doubt() => {
                    shared.with(|state| entry.report_failure(state, zone, site));
                    return Err(Unsettled::Unfinished);
                }
                RunAgain(_) | NotCalled => return Ok(()),
                Failed(failure) => return Err(Unsettled::Failed(failure)),
            }
        }
    }
}

impl UndoEntry {
    /// Reports a failure that `recover` had hidden, since it is now why the run is stuck.
    fn report_failure(&self, state: &mut State, zone: ZoneId, site: &CallSite) {
        if let NextAction::Compensate(failure, _) = &self.next
            && state.zones.first_failure(zone, &site.path).is_none()
        {
            state.fail(zone, site.error(Phase::Run, failure.clone()));
        }
    }

    fn leave_without_handler(
        &self,
        state: &mut State,
        zone: ZoneId,
        site: &CallSite,
        position: u64,
    ) {
        match &self.next {
            _ if state.is_skipped(&site.path) => {}
            NextAction::Undo(_) => self.flags.keep_done(state, zone, &site.path),
            NextAction::Compensate(failure, _) if self.flags.in_doubt && self.undo.is_some() => {
                state.fail(zone, site.error(Phase::Run, failure.clone()));
                state.leave_in_doubt(position, &site.path);
            }
            _ if self.flags.in_doubt => self.flags.keep_in_doubt(state, zone, &site.path),
            _ => {}
        }
    }

    /// The undo of a `spawn` answers with what the child's rollback has left.
    fn add_what_child_left(&self, state: &mut State, zone: ZoneId, site: &CallSite, answer: &Json) {
        if let Some(UndoHandler::Plugin(target, _)) = self.handler()
            && &*target.plugin == SPAWNER
            && let Ok(mut left) = serde_json::from_value::<Left>(answer.into())
        {
            for item in &mut left.steps {
                item.step = site.path_to(&item.step);
            }
            state.leftovers.left.merge(&left);
            state.add_hazard(zone, left.hazard);
        }
    }

    /// Keeps the entry for a later `undo`, which leaves the run stuck.
    pub fn leave_unsettled(
        self,
        shared: &SharedState,
        zone: ZoneId,
        site: &CallSite,
        span: (u64, u64),
        unsettled: Unsettled,
    ) {
        let phase = self.phase();
        shared.with(|state| {
            state.log_effect(zone, Effect::new(site, span, RollbackAction::Step(self)));
            let why = match unsettled {
                Unsettled::Unfinished => Why::InDoubt,
                Unsettled::Failed(failure) => {
                    state.fail(zone, site.error(phase, failure));
                    match phase {
                        Phase::Undo => Why::UndoFailed,
                        _ => Why::CompensateFailed,
                    }
                }
            };
            state.leave_outstanding(span.1, &site.path, why);
        });
    }
}
