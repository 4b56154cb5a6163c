//! A caller's handle on a run.

use std::sync::Arc;

use backstitch_core::Name;
use backstitch_machine::Event;
use backstitch_store::RunRow;

use super::Controller;
use crate::drive::DriverHandle;
use crate::store::{POLL, retry_transient};
use crate::{DriveOptions, Error, Run};

/// A run that was started, resumed, undone or cancelled. The run goes on if this is dropped.
#[derive(Clone)]
pub struct RunHandle {
    controller: Arc<Controller>,
    id: Name,
    /// The driver in this process that took the request.
    driver: Option<DriverHandle>,
    /// For a later takeover.
    options: DriveOptions,
    late: Option<String>,
}

impl RunHandle {
    pub(super) fn new(
        controller: &Arc<Controller>,
        id: &Name,
        driver: Option<DriverHandle>,
        options: DriveOptions,
    ) -> Self {
        Self {
            controller: controller.clone(),
            id: id.clone(),
            driver,
            options,
            late: None,
        }
    }

    /// Delivers the request, and returns a handle on its run.
    pub(crate) async fn after_request(
        controller: &Arc<Controller>,
        row: &RunRow,
        request: Event,
        options: DriveOptions,
    ) -> Result<Self, Error> {
        let delivered = controller.deliver(row, request, &options).await?;
        Ok(Self {
            late: delivered.late,
            ..Self::new(controller, &row.id, delivered.driver, options)
        })
    }

    /// The run's id, in full.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Why the payload was not taken, if a timer that was due came first.
    pub fn refusal(&self) -> Option<&str> {
        self.late.as_deref()
    }

    /// Asks the run to halt, if this process drives it.
    pub fn halt(&self) {
        if let Some(driver) = self.current_driver() {
            drop(driver.send(Event::Halt));
        }
    }

    /// Waits for the run to come to rest, without reading the store. Returns `None` if its driver in
    /// this process ends first.
    pub async fn wait_locally(self) -> Option<Run> {
        self.driver?.exit().await.ok()?
    }

    /// Waits until the run has finished, halted or got stuck. If another process drives it, this
    /// polls the store, and takes the run over should that process die.
    pub async fn wait(&self) -> Result<Run, Error> {
        if let Some(driver) = &self.driver
            && let Some(run) = driver.exit().await?
        {
            return Ok(run);
        }
        Box::pin(self.poll_until_rest()).await
    }

    async fn poll_until_rest(&self) -> Result<Run, Error> {
        let (env, mut driver) = (&self.controller.env, None);
        loop {
            if let Some(driver) = driver.take().or_else(|| self.current_driver())
                && let Some(run) = driver.exit().await?
            {
                return Ok(run);
            }
            let row = env.runs.find(&self.id).await?;
            if !row.status.is_active() {
                let run = env.runs.report(&row).await?;
                if !run.status.is_active() {
                    return Ok(run);
                }
            } else if !retry_transient(|| env.store.is_driven(row.key)).await? {
                let woken = self.controller.deliver(&row, Event::Tick, &self.options);
                driver = woken.await?.driver;
            }
            tokio::time::sleep(POLL).await;
        }
    }

    fn current_driver(&self) -> Option<DriverHandle> {
        let Controller { env, drivers } = &*self.controller;
        drivers.find(&env.tenant, &self.id)
    }
}

impl std::fmt::Debug for RunHandle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("RunHandle").field(&self.id).finish()
    }
}
