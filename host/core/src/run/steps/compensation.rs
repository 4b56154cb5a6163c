//! Cleaning up after a step's own failure, which may yet save the run.

use super::Place;
use crate::plan::{Compensate, Undo, Uses};
use crate::run::machine::{Detail, State};
use crate::run::rollback::{Debt, Due, Owed, Verdict, Way};
use crate::run::setback::Setback;
use crate::run::{Arguments, EventKind, Phase};
use crate::{Failure, Json};

/// A step, as far as its ways back are concerned.
pub struct Compensation<'a> {
    pub place: &'a Place,
    /// `None` for a step with a body.
    pub uses: Option<&'a Uses>,
    /// Its `compensate` key.
    pub key: Option<&'a Compensate>,
    pub arguments: &'a Arguments,
}

pub enum Compensated {
    /// Nothing is left of the step.
    Done,
    /// Nothing was called. With a failure, `recover` could not be resolved.
    Untouched(Option<Failure>),
    Recovered {
        result: Json,
        /// A result that the workflow supplied is not undone.
        by_plugin: bool,
    },
    RunAgain(Setback),
    Failed(Box<Debt>, Failure),
}

impl Compensation<'_> {
    pub fn is_possible(&self) -> bool {
        self.key.is_some() || self.uses.is_some_and(|uses| uses.can_compensate)
    }

    /// What the step owes, if this is due.
    pub fn debt(&self, due: Due) -> Debt {
        let own = || {
            self.uses
                .map(|uses| Way::Plugin(uses.call.target.clone(), uses.call.timeout))
        };
        let undo = self.uses.and_then(|uses| match &uses.undo {
            Undo::Never => None,
            Undo::Plugin => own(),
            Undo::Supplied(call) => Some(Way::supplied(call, self.place)),
        });
        let compensate = match self.key {
            _ if matches!(due, Due::Undo(_)) || !self.is_possible() => None,
            Some(key) => key
                .call
                .as_ref()
                .map(|call| Way::supplied(call, self.place)),
            None => own(),
        };
        let retry = self.uses.and_then(|uses| uses.undo_retry.clone());
        Debt {
            due,
            arguments: self.arguments.clone(),
            undo,
            compensate,
            retry,
            attempts: 0,
        }
    }

    /// Leaves the compensation to the rollback, which comes to it after the step's body.
    pub fn defer(&self, reason: Failure, attempt: u32, started: u64) {
        let debt = self.debt(Due::Compensation(reason, attempt));
        if debt.compensate.is_some() {
            self.place.world.owe(
                self.place.zone,
                &self.place.site,
                (started, started),
                Owed::Debt(debt),
            );
        }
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
            Verdict::Recovered(result) => {
                return Compensated::Recovered {
                    result,
                    by_plugin: true,
                };
            }
            Verdict::RunAgain(setback) => return Compensated::RunAgain(setback),
            Verdict::Failed(failure) => return Compensated::Failed(debt.into(), failure),
            Verdict::Waived if has_call => return Compensated::Done,
            Verdict::Waived if recover.is_none() => return Compensated::Untouched(None),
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
        match seen
            .resolver()
            .resolve(recover)
            .await
            .and_then(|result| place.check_value("`recover`", &result).map(|()| result))
        {
            Ok(result) => {
                place.emit(
                    EventKind::CompensateContinue,
                    debt.attempt(),
                    Detail::Result(&result),
                );
                Compensated::Recovered {
                    result,
                    by_plugin: false,
                }
            }
            Err(failure) => {
                place.emit(
                    EventKind::CompensateError,
                    debt.attempt(),
                    Detail::Error(&failure),
                );
                Compensated::Untouched(Some(failure))
            }
        }
    }

    /// Adds a compensation's failure to the step's own, which is already recorded.
    pub fn record(&self, compensated: Compensated, started: u64) {
        let Place {
            world, site, zone, ..
        } = self.place;
        match compensated {
            Compensated::Failed(debt, failure) => debt.leave_unpaid(
                world,
                *zone,
                site,
                (started, world.with(State::moment)),
                failure,
            ),
            Compensated::Untouched(Some(failure)) => {
                _ = world.with(|state| state.fail(*zone, site.error(Phase::Compensate, failure)))
            }
            _ => {}
        }
    }
}
