//! Settles one entry of the undo log, and records whatever is left of its step.

use super::{Debt, Due, Effect, Owed, Verdict, Way};
use crate::state::{Detail, Site, State, World, ZoneId};
use crate::{Left, Phase, SPAWNER, Why};
use backstitch_core::{Failure, Json};

/// Why an entry stays in the undo log.
pub enum Unpaid {
    Failed(Failure),
    /// Its compensation asked for the step to be run again, which is not to be.
    Unfinished,
}

impl Debt {
    /// Does what is due, and whatever that makes due, until nothing is left of the step.
    pub(super) async fn pay_off(
        &mut self,
        world: &World,
        zone: ZoneId,
        site: &Site,
        position: u64,
    ) -> Result<(), Unpaid> {
        let was_tried = self.attempts > 0;
        if self.phase() == Phase::Run && self.answer_wrapper(world, site, position).await.is_err() {
            return Ok(());
        }
        loop {
            if self.way().is_none() {
                world.with(|state| self.leave_untouched(state, zone, site, position));
                return Ok(());
            }
            let (phase, verdict) = (self.phase(), self.pay(world, site, position).await);
            if was_tried && matches!(verdict, Verdict::Done(_) | Verdict::Recovered(..)) {
                world.with(|state| state.leftovers.cured.insert((site.path.clone(), phase)));
            }
            match verdict {
                Verdict::Recovered(result) => (self.due, self.attempts) = (Due::Undo(result), 0),
                Verdict::Done(answer) => {
                    world.emit(site, phase.complete(), self.attempt(), Detail::Nothing);
                    world.with(|state| self.keep_child_s_left(state, zone, site, &answer));
                    return Ok(());
                }
                Verdict::RunAgain(_) if self.undo.is_none() => {
                    world.with(|state| self.stakes.keep_in_doubt(state, zone, &site.path));
                    return Ok(());
                }
                Verdict::RunAgain(_) if world.rules().keeps_every_doubt() => {
                    world.with(|state| self.report_failure(state, zone, site));
                    return Err(Unpaid::Unfinished);
                }
                Verdict::RunAgain(_) | Verdict::Waived => return Ok(()),
                Verdict::Failed(failure) => return Err(Unpaid::Failed(failure)),
            }
        }
    }

    /// A failure that the run had gone on from is now why it is stuck.
    fn report_failure(&self, state: &mut State, zone: ZoneId, site: &Site) {
        if let Due::Compensation(failure, _) = &self.due
            && state.zones.first_failure(zone, &site.path).is_none()
        {
            state.fail(zone, site.error(Phase::Run, failure.clone()));
        }
    }

    /// Records a step for which there is nobody to call.
    fn leave_untouched(&self, state: &mut State, zone: ZoneId, site: &Site, position: u64) {
        match &self.due {
            _ if state.is_skipped(&site.path) => {}
            Due::Undo(_) => self.stakes.keep_done(state, zone, &site.path),
            Due::Compensation(failure, _) if self.stakes.in_doubt && self.undo.is_some() => {
                state.fail(zone, site.error(Phase::Run, failure.clone()));
                state.leave_in_doubt(position, &site.path);
            }
            _ if self.stakes.in_doubt => self.stakes.keep_in_doubt(state, zone, &site.path),
            _ => {}
        }
    }

    /// The undo of a `spawn` answers with what the child's rollback has left.
    fn keep_child_s_left(&self, state: &mut State, zone: ZoneId, site: &Site, answer: &Json) {
        if matches!(self.way(), Some(Way::Plugin(target, _)) if &*target.plugin == SPAWNER)
            && let Ok(mut left) = serde_json::from_value::<Left>(answer.into())
        {
            for item in &mut left.steps {
                item.step = site.path_to(&item.step);
            }
            state.leftovers.left.merge(&left);
            state.add_hazard(zone, left.hazard);
        }
    }

    /// Keeps the debt for a later `undo`, which leaves the run stuck.
    pub fn leave_unpaid(
        self,
        world: &World,
        zone: ZoneId,
        site: &Site,
        span: (u64, u64),
        unpaid: Unpaid,
    ) {
        let phase = self.phase();
        world.with(|state| {
            state.owe(zone, Effect::new(site, span, Owed::Debt(self)));
            let why = match unpaid {
                Unpaid::Unfinished => Why::InDoubt,
                Unpaid::Failed(failure) => {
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
