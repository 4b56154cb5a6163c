//! Takes over a stored run: claims it, rebuilds its state from the journal, and drives it.

use std::sync::Arc;

use backstitch_machine::{Event, Machine};
use backstitch_store::{Claim, RunRow};
use futures::future::BoxFuture;

use super::Controller;
use crate::call::RunContext;
use crate::drive::{Answer, Driver, Mailbox};
use crate::journal::{Header, release_claim, replay};
use crate::store::retry_transient;
use crate::{DriveOptions, Error};

struct Recovered {
    context: RunContext,
    machine: Machine,
    /// How many records the journal has.
    records: u64,
}

/// The task of the run's new driver. It is boxed because it may take over the run's children.
pub fn take_over(
    controller: Arc<Controller>,
    row: RunRow,
    mut mailbox: Mailbox,
    options: DriveOptions,
) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        let exit = match recover(&controller, &row, &options).await {
            Ok(Some(Recovered {
                context,
                machine,
                records,
            })) => {
                mailbox.set_key(row.key);
                let residency = &controller.env.ports.residency;
                if machine.status().is_active() && !residency.wakes_undriven_runs() {
                    wake_children(&controller, &row, &options).await;
                }
                let driver = Driver::recovered(context.into(), options, machine, records, mailbox);
                return driver.drive().await;
            }
            Ok(None) => Ok(None),
            Err(error) => Err(error),
        };
        mailbox.answer_all(|| match &exit {
            Ok(_) => Answer::DrivenElsewhere,
            Err(error) => Answer::Failed(error.clone()),
        });
        mailbox.set_exit(exit);
    })
}

/// Claims the run and rebuilds its state. Returns `None` if another process has it.
async fn recover(
    controller: &Arc<Controller>,
    row: &RunRow,
    options: &DriveOptions,
) -> Result<Option<Recovered>, Error> {
    let (store, residency) = (&*controller.env.store, &controller.env.ports.residency);
    let Some(claim) = retry_transient(|| store.claim(row.key)).await? else {
        return match store.run(row.key).await? {
            Some(_) => Ok(None),
            None => Err(Error::no_such_run(&row.id)),
        };
    };
    match rebuild(controller, row, claim, options).await {
        Ok(recovered) => Ok(Some(recovered)),
        Err(error) => {
            residency.retry_later(&row.id, &error);
            release_claim(store, claim, Some(residency.not_before(&row.id, 0))).await;
            Err(error)
        }
    }
}

async fn rebuild(
    controller: &Arc<Controller>,
    row: &RunRow,
    claim: Claim,
    options: &DriveOptions,
) -> Result<Recovered, Error> {
    let env = &controller.env;
    let (header, workflow) = Header::read(&*env.store, &env.pins, row).await?;
    let mut machine = header.machine(&workflow)?;
    let records = replay(&*env.store, row, |record| machine.apply(record).map(drop)).await?;
    let spawner = controller.clone();
    let context = RunContext::new(env.clone(), spawner, workflow, header, options.inherited());
    context.set_claim(claim);
    Ok(Recovered {
        context,
        machine,
        records,
    })
}

/// The runs that a dead process had spawned lost their drivers too.
async fn wake_children(controller: &Arc<Controller>, parent: &RunRow, options: &DriveOptions) {
    let children = controller.env.runs.children(parent.key).await;
    let options = DriveOptions::for_child(&options.inherited());
    for child in children.unwrap_or_default() {
        if child.status.is_active()
            && let Err(error) = controller.deliver(&child, Event::Tick, &options).await
        {
            tracing::warn!(run = &*child.id, "{error}");
        }
    }
}
