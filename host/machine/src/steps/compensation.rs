//! Cleaning up after a step's own failure, which may yet save the run.

use super::place::Place;
use crate::doubt::Stakes;
use crate::rollback::{Debt, Due, Owed, Unpaid, Verdict, Way};
use crate::setback::Setback;
use crate::state::{Detail, State};
use crate::{Arguments, EventKind, Phase};
use backstitch_core::plan::{Compensate, Undo, Uses};
use backstitch_core::{Failure, Json};

/// A step, as far as its ways back are concerned.
pub struct Compensation<'a> {
    pub place: &'a Place,
    /// `None` for a step with a body.
    pub uses: Option<&'a Uses>,
    /// Its `compensate` key.
    pub key: Option<&'a Compensate>,
    pub arguments: &'a Arguments,
    pub stakes: Stakes,
}

pub enum Compensated {
    /// Nothing is left of the step, or the rollback has taken that on.
    Done,
    /// Nothing was called.
    Untouched,
    /// The plugin turned the failure into a success.
    Recovered(Json),
    /// What the workflow's `recover` gave. That result is not undone.
    Replaced {
        result: Result<Json, Failure>,
        /// Whether a compensation finished first.
        is_clean: bool,
    },
    RunAgain(Box<Debt>, Setback),
    Failed(Box<Debt>, Failure),
}

impl Compensation<'_> {
    pub fn is_possible(&self) -> bool {
        self.key.is_some() || self.uses.is_some_and(|uses| uses.can_compensate)
    }

    fn own(&self) -> Option<Way> {
        let call = &self.uses?.call;
        Some(Way::Plugin(call.target.clone(), call.timeout))
    }

    /// What the step owes, if this is due.
    pub fn debt(&self, due: Due) -> Debt {
        let undo = self.uses.and_then(|uses| match &uses.undo {
            Undo::Never => None,
            Undo::Plugin => self.own(),
            Undo::Supplied(call) => Some(Way::supplied(call, self.place)),
        });
        let is_undo = matches!(due, Due::Undo(_));
        let compensate = match self.key {
            _ if is_undo || !self.is_possible() => None,
            Some(key) => (key.call.as_ref()).map(|call| Way::supplied(call, self.place)),
            None => self.own(),
        };
        let retry = self.uses.and_then(|uses| uses.undo_retry.clone());
        Debt {
            due,
            arguments: self.arguments.clone(),
            undo,
            compensate,
            retry,
            attempts: 0,
            stakes: if is_undo {
                Stakes::default()
            } else {
                self.stakes
            },
        }
    }

    /// What the step owes a rollback, which has no use for `recover`. So where that stands alone,
    /// the plugin's own compensation is called.
    pub fn debt_for_rollback(&self, due: Due) -> Debt {
        let mut debt = self.debt(due);
        if self.uses.is_some_and(|uses| uses.can_compensate)
            && self.place.world.rules().keeps_every_doubt()
        {
            debt.compensate = debt.compensate.or_else(|| self.own());
        }
        debt
    }

    /// Leaves the compensation to the rollback, which comes to it after the step's body. Says
    /// whether there is one.
    pub fn defer(&self, reason: Failure, attempt: u32, started: u64) -> bool {
        let Place {
            world, site, zone, ..
        } = self.place;
        let debt = self.debt_for_rollback(Due::Compensation(reason, attempt));
        let has_call = debt.compensate.is_some();
        if has_call {
            world.owe(*zone, site, (started, started), Owed::Debt(debt));
        }
        has_call
    }

    /// Compensates the step, which failed for `reason` in attempt number `attempt`.
    pub async fn now(&self, reason: &Failure, attempt: u32) -> Compensated {
        let place = self.place;
        let mut debt = self.debt(Due::Compensation(reason.clone(), attempt));
        let recover = self.key.and_then(|key| key.recover.as_ref());
        let has_call = debt.compensate.is_some();
        let answer = match debt
            .pay(&place.world, &place.site, place.world.with(State::moment))
            .await
        {
            Verdict::Done(answer) => answer,
            Verdict::Recovered(result) => return Compensated::Recovered(result),
            Verdict::RunAgain(setback) => return Compensated::RunAgain(debt.into(), setback),
            Verdict::Failed(failure) => return Compensated::Failed(debt.into(), failure),
            Verdict::Waived if has_call => return Compensated::Done,
            Verdict::Waived if recover.is_none() => return Compensated::Untouched,
            Verdict::Waived => {
                debt.attempts = 1;
                place.emit(EventKind::CompensateStart, debt.attempt(), Detail::Nothing);
                Json::Null
            }
        };
        let Some(recover) = recover else {
            place.emit(
                EventKind::CompensateComplete,
                debt.attempt(),
                Detail::Nothing,
            );
            return Compensated::Done;
        };
        let seen = place
            .clone()
            .bind("args", self.arguments.args.clone())
            .bind("error", reason.to_value())
            .bind("result", answer);
        let result = seen.resolver().resolve(recover).await;
        let result = result.and_then(|it| place.check_value("`recover`", &it).map(|()| it));
        let (kind, detail) = match &result {
            Ok(result) => (EventKind::CompensateContinue, Detail::Result(result)),
            Err(failure) => (EventKind::CompensateError, Detail::Error(failure)),
        };
        place.emit(kind, debt.attempt(), detail);
        Compensated::Replaced {
            result,
            is_clean: has_call,
        }
    }

    /// Adds a compensation's failure to the step's own, which is already recorded.
    pub fn record(&self, compensated: Compensated, started: u64) {
        let Place {
            world, site, zone, ..
        } = self.place;
        let (debt, unpaid) = match compensated {
            Compensated::Failed(debt, failure) => (debt, Unpaid::Failed(failure)),
            Compensated::RunAgain(debt, _) if debt.undo.is_none() => {
                return world.with(|state| self.stakes.keep_in_doubt(state, *zone, &site.path));
            }
            Compensated::RunAgain(debt, _) if world.rules().keeps_every_doubt() => {
                (debt, Unpaid::Unfinished)
            }
            Compensated::Replaced {
                result: Err(failure),
                ..
            } => {
                world.with(|state| state.fail(*zone, site.error(Phase::Compensate, failure)));
                return;
            }
            _ => return,
        };
        let span = (started, world.with(State::moment));
        debt.leave_unpaid(world, *zone, site, span, unpaid);
    }
}
