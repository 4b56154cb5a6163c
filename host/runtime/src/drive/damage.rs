//! Runs whose journal, undo log or pin cannot be read, and the one thing that can be done with them.

use backstitch_core::{Failure, Name};
use backstitch_machine::{Report, StepError};
use backstitch_store::{Append, Release, RunRow};

use super::{Header, Order, POLL, RunHandle, patiently};
use crate::options::Driving;
use crate::{Engine, Error, Phase, Status};

const SET_ASIDE: &str = "is damaged and has been set aside, which affects no other run";

/// The code of the error that marks a run as written off.
const DAMAGED: &str = "damaged";

pub(super) fn damaged(id: &str, why: &str) -> Error {
    Error::Unavailable(format!(
        "the run {id} {SET_ASIDE}: {why}; cancelling it frees its lock"
    ))
}

pub(super) fn damaged_undo_log(why: &str) -> Error {
    damaged("that is being rolled back", why)
}

pub(crate) fn damaged_pin(why: &str) -> Error {
    Error::Unavailable(format!("what the run is pinned to {SET_ASIDE}: {why}"))
}

/// Whether the error is about one run, rather than the store or the machine.
pub fn is_damage(error: &Error) -> bool {
    matches!(error, Error::Unavailable(why) if why.contains(SET_ASIDE))
}

impl Engine {
    pub(crate) async fn cancel_run(
        &self,
        row: &RunRow,
        reason: Option<Name>,
    ) -> Result<RunHandle, Error> {
        loop {
            let cancel = async {
                self.check_way_back(row).await?;
                let order = Order::Cancel(reason.clone());
                self.direct(row, order, Driving::default()).await
            };
            match cancel.await {
                Err(damage) if is_damage(&damage) && !row.status.is_finished() => {
                    if self.write_off(row, reason.clone(), &damage).await? {
                        return Ok(RunHandle::at_rest(self, row, Driving::default()));
                    }
                }
                other => return other,
            }
            // Another process has the run, most likely to find that it is damaged.
            tokio::time::sleep(POLL).await;
        }
    }

    /// A cancel would leave a rollback stuck, and holding its lock for ever if it could never go on.
    async fn check_way_back(&self, row: &RunRow) -> Result<(), Error> {
        if matches!(row.status, Status::RollingBack | Status::Stuck)
            && !self.store().is_driven(row.key).await?
        {
            let (_, workflow) = Header::read(self, row).await?;
            self.check_plugins(&workflow).await?;
            self.read_undo_log(row.key, |_| true).await?;
        }
        Ok(())
    }

    /// Marks the run as cancelled without its journal. Gives false if another process has it.
    async fn write_off(
        &self,
        row: &RunRow,
        reason: Option<Name>,
        damage: &Error,
    ) -> Result<bool, Error> {
        let store = self.store();
        let Some(claim) = patiently(|| store.claim(row.key)).await? else {
            return store
                .run(row.key)
                .await?
                .map(|_| false)
                .ok_or(damage.clone());
        };
        let last = store.report(row.key).await.ok().flatten();
        let mut report = Report {
            reason,
            waiting: Vec::new(),
            is_halting: false,
            status: Status::Cancelled,
            ..last.unwrap_or_else(|| Report::new(Status::Cancelled))
        };
        let why = damage.to_string();
        let why = why.split_once(SET_ASIDE).map_or("", |(_, why)| why);
        let why = why.split(';').next().unwrap_or_default();
        report.errors.push(StepError {
            step: Name::default(),
            phase: Phase::Run,
            failure: Failure::new(
                DAMAGED,
                format!("the run cannot be read{why}; whatever it did stays done, and must be settled by hand"),
            ),
            cured: false,
        });
        let append = Append {
            report: Some(report),
            time: self.now(),
            release: Some(Release { due: None }),
            ..Append::default()
        };
        patiently(|| store.unlisten_all(claim)).await?;
        patiently(|| store.append(claim, &append)).await?;
        Ok(true)
    }

    /// The run's report, if it was cancelled while it was damaged. Its journal does not know of that.
    pub(crate) async fn written_off(&self, row: &RunRow) -> Result<Option<Report>, Error> {
        if row.status != Status::Cancelled {
            return Ok(None);
        }
        let is_mark = |it: &StepError| it.step.is_empty() && &*it.failure.code == DAMAGED;
        let report = self.store().report(row.key).await?;
        Ok(report.filter(|report| report.errors.last().is_some_and(is_mark)))
    }

    /// Answers an order for a run that was written off.
    pub(super) async fn answer_for_written_off(
        &self,
        row: &RunRow,
        order: &Order,
    ) -> Result<RunHandle, Error> {
        if !matches!(order, Order::Wake) {
            return Err(Error::Refused(format!(
                "the run {} was cancelled because it is damaged, and nothing more can be done with it",
                row.id
            )));
        }
        // A sweep that began before the cancel may have made it due again.
        self.abandon(self.store().claim(row.key).await?, None).await;
        Ok(RunHandle::at_rest(self, row, Driving::default()))
    }
}
