//! Takes over a stored run: claims it, loads its latest snapshot and the records after that, and drives it.

use std::sync::Arc;

use backstitch_machine::Event;
use backstitch_store::{Claim, RunRow};
use futures::future::BoxFuture;

use super::Controller;
use crate::call::RunContext;
use crate::drive::{Driver, Mailbox, RequestAnswer};
use crate::journal::{Head, Header, release_claim};
use crate::store::retry_transient;
use crate::{DriveOptions, Error};

struct Recovered {
    context: RunContext,
    head: Head,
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
            Ok(Some(Recovered { context, head })) => {
                mailbox.set_key(row.key);
                let residency = &controller.env.ports.residency;
                if head.machine().status().is_active() && !residency.wakes_undriven_runs() {
                    wake_children(&controller, &row, &options).await;
                }
                let driver = Driver::recovered(context.into(), options, head, mailbox);
                return driver.drive().await;
            }
            Ok(None) => Ok(None),
            Err(error) => Err(error),
        };
        mailbox.answer_all(|| match &exit {
            Ok(_) => RequestAnswer::DrivenElsewhere,
            Err(error) => RequestAnswer::Failed(error.clone()),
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
    let journal = header.journal(&env.store, row.key, &workflow)?;
    let mut head = Head::at_latest_snapshot(&journal).await?;
    head.catch_up(&journal, true).await?;
    let spawner = controller.clone();
    let context = RunContext::new(env.clone(), spawner, workflow, header, options.inherited());
    context.set_claim(claim);
    Ok(Recovered { context, head })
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
