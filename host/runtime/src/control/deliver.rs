//! Gets a request to a run's driver, whichever process that is in.
//!
//! A driver in this process gets it through its mailbox. For one in another process, the request is
//! left in the store as a *signal*. If there is no driver, this process starts one.

use std::sync::Arc;

use backstitch_machine::Event;
use backstitch_store::{RunRow, SignalKey};

use super::Controller;
use super::recover::take_over;
use crate::drive::{DriverHandle, RequestAnswer};
use crate::journal::release_claim;
use crate::store::{POLL, retry_transient};
use crate::{DriveOptions, Error, Status};

/// What came of a request that was not refused.
#[derive(Default)]
pub struct Delivered {
    /// The driver in this process that was asked.
    pub driver: Option<DriverHandle>,
    /// Why the payload was not taken, if a timer that was due came first.
    pub late: Option<String>,
}

impl Controller {
    /// Returns once what the request did is durable.
    pub async fn deliver(
        self: &Arc<Self>,
        row: &RunRow,
        request: Event,
        options: &DriveOptions,
    ) -> Result<Delivered, Error> {
        if self.env.runs.cancelled_as_damaged(row).await?.is_some() {
            return self.answer_for_damaged(row, &request).await;
        }
        let (driver, answer) = self.ask_locally(row, &request, options).await;
        let mut late = None;
        match answer {
            RequestAnswer::Done | RequestAnswer::IdTaken => {}
            RequestAnswer::Late(why) => late = Some(why),
            RequestAnswer::Failed(error) => return Err(error),
            RequestAnswer::DrivenElsewhere => self.ask_remotely(row, &request, options).await?,
        }
        let driver = Some(driver);
        Ok(Delivered { driver, late })
    }

    /// Asks the run's driver in this process, and starts one if there is none.
    async fn ask_locally(
        self: &Arc<Self>,
        row: &RunRow,
        request: &Event,
        options: &DriveOptions,
    ) -> (DriverHandle, RequestAnswer) {
        loop {
            let (driver, mailbox) = self.drivers.find_or_register(&self.env, &row.id);
            let answer = driver.send(request.clone());
            if let Some(mailbox) = mailbox {
                let task = take_over(self.clone(), row.clone(), mailbox, options.clone());
                self.env.ports.scheduler.spawn(task);
            }
            match answer.await {
                // That driver was for a new run with the same id. Ask again once it has gone.
                Ok(RequestAnswer::IdTaken) => _ = driver.exit().await,
                Ok(answer) => return (driver, answer),
                Err(_) if let Err(error) = driver.exit().await => {
                    return (driver, RequestAnswer::Failed(error));
                }
                // The driver ended normally before it read the request.
                Err(_) => {}
            }
        }
    }

    /// Asks the run's driver in another process.
    async fn ask_remotely(
        self: &Arc<Self>,
        row: &RunRow,
        request: &Event,
        options: &DriveOptions,
    ) -> Result<(), Error> {
        let store = &self.env.store;
        match request {
            // The run is awake already.
            Event::Tick => return Ok(()),
            // A live run can be resumed only while it is halting, and only by its own driver.
            Event::Resume { .. } => {
                let report = store.report(row.key).await?;
                if !report.is_some_and(|report| report.is_halting) {
                    return Err(nothing_to_resume(row));
                }
            }
            _ => {}
        }
        let signal = store.send_signal(row.key, request).await?;
        self.await_answer(row, signal, options).await
    }

    async fn await_answer(
        self: &Arc<Self>,
        row: &RunRow,
        signal: SignalKey,
        options: &DriveOptions,
    ) -> Result<(), Error> {
        let store = &self.env.store;
        loop {
            tokio::time::sleep(POLL / 2).await;
            if let Some(answer) = retry_transient(|| store.take_answer(signal)).await? {
                return Ok(answer?);
            }
            // The driver has gone without reading the signal. A new driver reads signals first.
            if !retry_transient(|| store.is_driven(row.key)).await?
                && let (_, RequestAnswer::Failed(error)) =
                    self.ask_locally(row, &Event::Tick, options).await
            {
                return match store.take_answer(signal).await? {
                    Some(answer) => Ok(answer?),
                    None => Err(error),
                };
            }
        }
    }

    /// Answers for a run that was cancelled because it is damaged, and so can have no driver.
    async fn answer_for_damaged(&self, row: &RunRow, request: &Event) -> Result<Delivered, Error> {
        if !matches!(request, Event::Tick) {
            return Err(Error::Refused(format!(
                "the run {} was cancelled because it is damaged, and nothing more can be done with it",
                row.id
            )));
        }
        // An attempt to wake it that began before the cancel may have made it due again.
        if let Some(claim) = self.env.store.claim(row.key).await? {
            release_claim(&*self.env.store, claim, None).await;
        }
        Ok(Delivered::default())
    }
}

fn nothing_to_resume(row: &RunRow) -> Error {
    let doing = match row.status {
        Status::RollingBack => "rolling the run back",
        _ => "driving the run",
    };
    Error::Refused(format!(
        "another live process is {doing}, so there is nothing to resume"
    ))
}
