//! Cancels a run, even one whose journal, undo log or pin cannot be read.

use std::sync::Arc;

use backstitch_core::{Failure, Name};
use backstitch_machine::{Event, Report, StepError};
use backstitch_store::{Append, Release, RunRow, Store};

use super::Controller;
use super::handle::RunHandle;
use crate::environment::Environment;
use crate::journal::{Header, read_undo_log};
use crate::ports::{Clock, SystemClock};
use crate::store::{POLL, retry_transient};
use crate::{DAMAGED_CODE, Damage, DriveOptions, Error, Phase, Status};

pub async fn cancel(
    controller: &Arc<Controller>,
    row: &RunRow,
    reason: Option<Name>,
) -> Result<RunHandle, Error> {
    let (env, options) = (&controller.env, DriveOptions::default);
    loop {
        let cancel = async {
            check_rollback_is_readable(env, row).await?;
            let reason = reason.clone();
            RunHandle::after_request(controller, row, Event::Cancel { reason }, options()).await
        };
        let damage = match cancel.await {
            Err(Error::Damaged(damage)) if !row.status.is_finished() => damage,
            other => return other,
        };
        if cancel_damaged(&*env.store, row, reason.clone(), &damage).await? {
            return Ok(RunHandle::new(controller, &row.id, None, options()));
        }
        if env.store.run(row.key).await?.is_none() {
            return Err(Error::Damaged(damage));
        }
        // Another process has claimed the run, and will most likely find the damage and release it.
        tokio::time::sleep(POLL).await;
    }
}

/// A cancelled rollback is stuck, and keeps its lock. If damage means that it could never go on,
/// the run must be cancelled as damaged instead, which frees the lock.
async fn check_rollback_is_readable(env: &Environment, row: &RunRow) -> Result<(), Error> {
    if matches!(row.status, Status::RollingBack | Status::Stuck)
        && !env.store.is_driven(row.key).await?
    {
        let (_, workflow) = Header::read(&*env.store, &env.pins, row).await?;
        env.pins.check_plugins(&workflow).await?;
        read_undo_log(&*env.store, row.key, |_| true).await?;
    }
    Ok(())
}

/// Marks the run as cancelled in its report alone. Returns false if it cannot be claimed.
async fn cancel_damaged(
    store: &dyn Store,
    row: &RunRow,
    reason: Option<Name>,
    damage: &Damage,
) -> Result<bool, Error> {
    let Some(claim) = retry_transient(|| store.claim(row.key)).await? else {
        return Ok(false);
    };
    let last = store.report(row.key).await.ok().flatten();
    let mut report = Report {
        reason,
        waiting: Vec::new(),
        is_halting: false,
        status: Status::Cancelled,
        ..last.unwrap_or_else(|| Report::new(Status::Cancelled))
    };
    let message = format!(
        "the run cannot be read: {}; whatever it did stays done, and must be settled by hand",
        damage.cause()
    );
    report.errors.push(StepError {
        step: Name::default(),
        phase: Phase::Run,
        failure: Failure::new(DAMAGED_CODE, message),
        cured: false,
    });
    let append = Append {
        report: Some(report),
        time: SystemClock.now(),
        release: Some(Release { due: None }),
        ..Append::default()
    };
    retry_transient(|| store.unlisten_all(claim)).await?;
    retry_transient(|| store.append(claim, &append)).await?;
    Ok(true)
}
