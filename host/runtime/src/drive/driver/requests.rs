//! What a driver does with each request.

use backstitch_machine::{Addressee, Event, Refusal};

use super::Driver;
use crate::drive::registry::{Message, RequestAnswer};
use crate::store::retry_transient;
use crate::{Error, Status};

impl Driver {
    pub(super) async fn handle_message(&mut self, message: Message) {
        match message {
            Message::ReadSignals => self.has_signals = true,
            Message::Request(request, reply) => {
                let answer = self.handle_request(request).await;
                self.answers.push((reply, answer));
            }
        }
    }

    /// Handles the requests that other processes have left in the store.
    pub(super) async fn handle_signals(&mut self) -> Result<(), Error> {
        let (context, run) = (self.context.clone(), self.context.claim().run);
        let signals = retry_transient(|| context.env.store.signals()).await?;
        for signal in signals.into_iter().filter(|signal| signal.run == run) {
            let answer = match self.handle_request(signal.event).await {
                RequestAnswer::Late(why) => Err(Refusal(why)),
                RequestAnswer::Failed(error) => Err(Refusal(error.to_string())),
                RequestAnswer::Done | RequestAnswer::DrivenElsewhere | RequestAnswer::IdTaken => {
                    Ok(())
                }
            };
            self.batch.answers.push((signal.key, answer));
        }
        Ok(())
    }

    async fn handle_request(&mut self, request: Event) -> RequestAnswer {
        let done = |()| RequestAnswer::Done;
        let answer = match request {
            Event::Resume { .. } => self.resume(None).await,
            Event::Payload(..) => self.resume(Some(request)).await,
            Event::Tick => self.wake().await.map(done),
            Event::Halt => self.halt().map(done),
            Event::Undo { .. } => self.load_plugins_and_apply(request).await.map(done),
            Event::Cancel { .. } => self.apply(request).map(done).map_err(Error::from),
            // The rest are the driver's own to record, and nobody may send it one.
            _ => Err(Error::Refused(
                "the run's driver does not take that request".into(),
            )),
        };
        answer.unwrap_or_else(RequestAnswer::Failed)
    }

    /// Moves the run if it would move by itself: its process died, or a timer is due.
    async fn wake(&mut self) -> Result<(), Error> {
        if self.is_moving {
            return Ok(());
        }
        let is_active = self.head.machine().status().is_active();
        // Recovering from a crash is a resume, except that it must not lift a halt.
        let woken =
            if is_active && self.head.machine().has_requests() && !self.head.machine().is_halting()
            {
                self.resume(None).await.map(drop)
            } else if is_active || self.needs_tick() {
                self.load_plugins_and_apply(Event::Tick).await
            } else {
                Ok(())
            };
        // No person asked for this, so no person would try again.
        woken.inspect_err(|error| self.residency().retry_later(self.context.id(), error))
    }

    fn halt(&mut self) -> Result<(), Error> {
        if self.head.machine().is_winding_down()
            || self.head.machine().status() == Status::RollingBack
        {
            return Ok(());
        }
        Ok(self.apply(Event::Halt)?)
    }

    /// Loads the plugins first, so that a missing secret or folder refuses the request rather than
    /// fails the steps that follow from it.
    async fn load_plugins_and_apply(&mut self, event: Event) -> Result<(), Error> {
        self.head.machine().check(&event)?;
        self.context.bound_plugins().await?;
        Ok(self.apply(event)?)
    }

    /// Resumes the run if it needs that, and then applies `payload`, which is an [`Event::Payload`].
    async fn resume(&mut self, payload: Option<Event>) -> Result<RequestAnswer, Error> {
        let limit = self.context.header.setup.max_value;
        if matches!(&payload, Some(Event::Payload(_, value)) if value.size() > limit) {
            return Err(Error::Invalid(format!(
                "the payload is larger than the limit of {limit} bytes for one value, so the run keeps waiting"
            )));
        }
        let (status, needs_tick) = (self.head.machine().status(), self.needs_tick());
        // A refused payload must change nothing. But a timer that is already due fires first, and
        // only then is it known whether the payload is still wanted.
        if let Some(payload) = &payload
            && (!needs_tick || status == Status::RollingBack)
        {
            self.head.machine().check(payload)?;
        }
        // Whoever sends by correlation id knows nothing of the run, and so cannot mean to lift a halt.
        let is_correlated = matches!(payload, Some(Event::Payload(Addressee::Correlation(_), _)));
        let is_halting = self.head.machine().is_halting();
        if is_halting && is_correlated {
            self.load_plugins_and_apply(Event::Tick).await?;
        } else if is_halting || !self.is_moving || !status.is_active() {
            let max_iterations = self.options.halting.max_iterations;
            self.load_plugins_and_apply(Event::Resume { max_iterations })
                .await?;
        } else if status == Status::RollingBack {
            return Err(Error::Refused(
                "the run is rolling back, and cannot be driven forward".into(),
            ));
        } else if needs_tick {
            self.apply(Event::Tick)?;
        }
        Ok(match payload.map(|payload| self.apply(payload)) {
            Some(Err(why)) => RequestAnswer::Late(why.to_string()),
            _ => RequestAnswer::Done,
        })
    }
}
