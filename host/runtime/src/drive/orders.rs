//! What can be asked of a driver, and the events that it makes of that.

use backstitch_core::{Json, Name};
use backstitch_machine::{Addressee, Event, Refusal};
use tokio::sync::oneshot;

use super::driver::Driver;
use crate::{Error, Status};

pub enum Request {
    Order(Order, oneshot::Sender<Answer>),
    /// Another process has left requests in the store.
    ReadSignals,
}

#[derive(Clone)]
pub enum Order {
    Resume(Option<(Addressee, Json)>),
    /// Move if the run would by itself: its process died, or a timer is due. Never refused.
    Wake,
    Halt,
    Undo(Vec<Name>),
    Cancel(Option<Name>),
}

/// Sent once what the order did is durable.
pub enum Answer {
    Done,
    /// The run was resumed, but a timer that was due came before the payload.
    Late(String),
    Failed(Error),
    /// Another process drives the run.
    Elsewhere,
    /// A new run's id is taken.
    Taken,
}

impl Order {
    /// The order as it is left in the store for another process, if it can be.
    pub(super) fn to_signal(&self) -> Option<Event> {
        match self.clone() {
            Self::Resume(Some((addressee, payload))) => Some(Event::Payload(addressee, payload)),
            Self::Undo(skip) => Some(Event::Undo { skip }),
            Self::Cancel(reason) => Some(Event::Cancel { reason }),
            Self::Halt => Some(Event::Halt),
            Self::Resume(None) => Some(Event::Resume {
                max_iterations: None,
            }),
            Self::Wake => None,
        }
    }

    pub(super) fn from_signal(event: Event) -> Self {
        match event {
            Event::Payload(addressee, payload) => Self::Resume(Some((addressee, payload))),
            Event::Resume { .. } => Self::Resume(None),
            Event::Undo { skip } => Self::Undo(skip),
            Event::Cancel { reason } => Self::Cancel(reason),
            Event::Halt => Self::Halt,
            _ => Self::Wake,
        }
    }
}

impl Answer {
    pub(super) fn for_signal(self) -> Result<(), Refusal> {
        match self {
            Self::Late(why) => Err(Refusal(why)),
            Self::Failed(error) => Err(Refusal(error.to_string())),
            _ => Ok(()),
        }
    }
}

impl Driver {
    pub(super) async fn obey(&mut self, order: Order) -> Answer {
        let is_unasked = matches!(order, Order::Wake);
        self.try_to_obey(order).await.unwrap_or_else(|error| {
            if is_unasked {
                self.context.engine.set_back(self.context.id(), &error);
            }
            Answer::Failed(error)
        })
    }

    async fn try_to_obey(&mut self, order: Order) -> Result<Answer, Error> {
        match order {
            Order::Resume(payload) => return self.resume(payload).await,
            Order::Wake if self.is_moving => {}
            // Recovering from a crash is a resume, but one that must not lift a halt.
            Order::Wake
                if self.run.has_requests()
                    && self.run.status().is_active()
                    && !self.run.is_halting() =>
            {
                return self.resume(None).await;
            }
            Order::Wake if self.run.status().is_active() || self.is_due() => {
                self.apply_with_powers(Event::Tick).await?
            }
            Order::Wake => {}
            Order::Halt
                if self.run.is_winding_down() || self.run.status() == Status::RollingBack => {}
            Order::Halt => self.apply(Event::Halt)?,
            Order::Undo(skip) => self.apply_with_powers(Event::Undo { skip }).await?,
            Order::Cancel(reason) => self.apply(Event::Cancel { reason })?,
        }
        Ok(Answer::Done)
    }

    /// A missing secret or folder refuses the request, rather than fail the steps that follow from it.
    async fn apply_with_powers(&mut self, event: Event) -> Result<(), Error> {
        self.run.check(&event)?;
        self.context.powers().await?;
        Ok(self.apply(event)?)
    }

    async fn resume(&mut self, payload: Option<(Addressee, Json)>) -> Result<Answer, Error> {
        let limit = self.context.header.setup.max_value;
        if payload
            .as_ref()
            .is_some_and(|(_, payload)| payload.size() > limit)
        {
            return Err(Error::Invalid(format!(
                "the payload is larger than the limit of {limit} bytes for one value, so the run keeps waiting"
            )));
        }
        // Whoever sends by correlation id knows nothing of the run, and so cannot mean to lift a halt.
        let is_correlated = matches!(payload, Some((Addressee::Correlation(_), _)));
        let payload = payload.map(|(addressee, payload)| Event::Payload(addressee, payload));
        let (status, is_due) = (self.run.status(), self.is_due());
        // A payload that is refused changes nothing, unless the wait was over before it came.
        if let Some(payload) = payload
            .as_ref()
            .filter(|_| !is_due || status == Status::RollingBack)
        {
            self.run.check(payload)?;
        }
        let is_halting = self.run.is_halting();
        if is_halting && is_correlated {
            self.apply_with_powers(Event::Tick).await?;
        } else if is_halting || !self.is_moving || !status.is_active() {
            self.apply_with_powers(Event::Resume {
                max_iterations: self.context.driving.halting.max_iterations,
            })
            .await?;
        } else if status == Status::RollingBack {
            return Err(Error::Refused(
                "the run is rolling back, and cannot be driven forward".into(),
            ));
        } else if is_due {
            self.apply(Event::Tick)?;
        }
        Ok(payload
            .and_then(|payload| self.apply(payload).err())
            .map_or(Answer::Done, |why| Answer::Late(why.to_string())))
    }
}
