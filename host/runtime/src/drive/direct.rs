//! Gets an order to a run, whoever drives it, and takes the run over if nobody does.

use std::sync::Arc;

use backstitch_machine::Time;
use backstitch_store::{Append, Claim, Filter, Release, RunRow, SignalKey};
use futures::future::BoxFuture;

use super::driver::Driver;
use super::orders::{Answer, Order, Request};
use super::registry::{Link, Seat};
use super::{Context, Header, POLL, RunHandle, patiently, replay};
use crate::options::Driving;
use crate::queries::no_such_run;
use crate::{Engine, Error, Status};

impl Engine {
    /// Returns once what the order did is durable.
    pub(crate) async fn direct(
        &self,
        row: &RunRow,
        order: Order,
        driving: Driving,
    ) -> Result<RunHandle, Error> {
        if self.written_off(row).await?.is_some() {
            return self.answer_for_written_off(row, &order).await;
        }
        let (link, answer) = self.ask_here(row, &order, &driving).await;
        let signal = match (&answer, &order) {
            // Its driver may still be waiting for calls, and only it can lift the halt.
            (Answer::Elsewhere, Order::Resume(None)) => {
                let report = self.store().report(row.key).await?;
                order
                    .to_signal()
                    .filter(|_| report.is_some_and(|it| it.is_halting))
            }
            _ => order.to_signal(),
        };
        let late = match (answer, signal) {
            (Answer::Done | Answer::Taken, _) => None,
            (Answer::Late(why), _) => Some(why),
            (Answer::Failed(error), _) => return Err(error),
            (Answer::Elsewhere, Some(event)) => {
                let signal = self.store().send_signal(row.key, &event).await?;
                self.await_answer(row, signal, &driving).await?;
                None
            }
            (Answer::Elsewhere, None) if matches!(order, Order::Wake) => None,
            (Answer::Elsewhere, None) => {
                let doing = if row.status == Status::RollingBack {
                    "rolling the run back"
                } else {
                    "driving the run"
                };
                return Err(Error::Refused(format!(
                    "another live process is {doing}, so there is nothing to resume"
                )));
            }
        };
        Ok(RunHandle::new(
            self.clone(),
            row.id.clone(),
            link,
            driving,
            late,
        ))
    }

    async fn ask_here(&self, row: &RunRow, order: &Order, driving: &Driving) -> (Link, Answer) {
        loop {
            let (link, seat) = self.link_or_seat(&row.id);
            let answer = link.send(order.clone());
            if let Some(seat) = seat {
                self.spawn(self.clone().take_over(row.clone(), seat, driving.clone()));
            }
            match answer.await {
                // That driver was about to store a run with the same id.
                Ok(Answer::Taken) => _ = link.ending().await,
                Ok(answer) => return (link, answer),
                Err(_) if let Err(error) = link.ending().await => {
                    return (link, Answer::Failed(error));
                }
                Err(_) => {}
            }
        }
    }

    async fn await_answer(
        &self,
        row: &RunRow,
        signal: SignalKey,
        driving: &Driving,
    ) -> Result<(), Error> {
        loop {
            tokio::time::sleep(POLL / 2).await;
            if let Some(answer) = patiently(|| self.store().take_answer(signal)).await? {
                return Ok(answer?);
            }
            // Its driver has gone without reading the signal. The next one reads it first.
            if !patiently(|| self.store().is_driven(row.key)).await?
                && let (_, Answer::Failed(error)) = self.ask_here(row, &Order::Wake, driving).await
            {
                return self
                    .store()
                    .take_answer(signal)
                    .await?
                    .map_or(Err(error), |answer| Ok(answer?));
            }
        }
    }

    /// Boxed, since a run that is taken over takes over its children.
    fn take_over(self, row: RunRow, mut seat: Seat, driving: Driving) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let ending = match self.recover(&row, driving).await {
                Ok(Some((context, run, stored))) => {
                    seat.set_key(row.key);
                    // A server's sweep finds them, and leaves those that are parked.
                    if run.status().is_active() && self.account().is_none() {
                        self.wake_children(&row, &context.driving).await;
                    }
                    let mut driver = Driver::new(context, run, stored, seat);
                    driver.has_signals = true;
                    return driver.drive().await;
                }
                other => other.map(|_| None),
            };
            while let Some(Request::Order(_, reply)) = seat.try_request() {
                _ = reply.send(
                    ending
                        .clone()
                        .map_or_else(Answer::Failed, |_| Answer::Elsewhere),
                );
            }
            seat.leave(ending);
        })
    }

    /// Claims the run and applies its journal, unless another process has it.
    async fn recover(
        &self,
        row: &RunRow,
        driving: Driving,
    ) -> Result<Option<(Arc<Context>, backstitch_machine::Machine, u64)>, Error> {
        let Some(claim) = patiently(|| self.store().claim(row.key)).await? else {
            return self
                .store()
                .run(row.key)
                .await?
                .map(|_| None)
                .ok_or_else(|| no_such_run(&row.id));
        };
        let recovered = async {
            let (header, workflow) = Header::read(self, row).await?;
            let mut run = header.machine(&workflow)?;
            let stored = replay(self, row, |record| run.apply(record).map(drop)).await?;
            let context = Context::new(self.clone(), workflow, header, driving);
            _ = context.claim.set(claim);
            Ok(Some((Arc::new(context), run, stored)))
        };
        let recovered = recovered.await;
        if let Err(error) = &recovered {
            self.abandon(Some(claim), Some(self.set_back(&row.id, error)))
                .await;
        }
        recovered
    }

    /// The runs that a dead process had spawned died with it.
    async fn wake_children(&self, parent: &RunRow, driving: &Driving) {
        let filter = Filter {
            tenant: parent.tenant.clone(),
            parent: Some(parent.key),
            limit: usize::MAX,
            ..Filter::default()
        };
        for child in self
            .store()
            .list(&filter)
            .await
            .unwrap_or_default()
            .iter()
            .filter(|child| child.status.is_active())
        {
            if let Err(error) = self.direct(child, Order::Wake, driving.for_child()).await {
                tracing::warn!(run = &*child.id, "{error}");
            }
        }
    }

    /// Lets another process have a run that this one cannot go on with, if the store will hear of it.
    pub(crate) async fn abandon(&self, claim: Option<Claim>, due: Option<Time>) {
        if let Some(claim) = claim {
            _ = self
                .store()
                .append(
                    claim,
                    &Append {
                        release: Some(Release { due }),
                        ..Append::default()
                    },
                )
                .await;
        }
    }
}
