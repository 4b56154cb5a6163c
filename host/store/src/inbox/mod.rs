//! How a request reaches a run: by correlation id, and as a signal to the process that drives it.

use std::time::Duration;

use async_trait::async_trait;
use backstitch_machine::{Event, Refusal};

use crate::encoding::decode;
use crate::{Claim, Result, RunKey, SignalKey};

/// Correlation ids and signals.
#[async_trait]
pub trait Inbox: Send + Sync {
    /// Gives the run the correlation id. False if another run of its tenant has it.
    async fn listen(&self, claim: Claim, correlation_id: &str) -> Result<bool>;

    /// Frees all of the run's correlation ids.
    async fn unlisten_all(&self, claim: Claim) -> Result<()>;

    /// The run that has the correlation id.
    async fn listener(&self, tenant: &str, correlation_id: &str) -> Result<Option<RunKey>>;

    /// Queues the event for the process that drives the run.
    async fn send_signal(&self, run: RunKey, event: &Event) -> Result<SignalKey>;

    /// The unanswered signals of this owner's runs, oldest first.
    async fn signals(&self) -> Result<Vec<Signal>>;

    /// The signal's answer, if it has one. The signal is then forgotten.
    async fn take_answer(
        &self,
        signal: SignalKey,
    ) -> Result<Option<std::result::Result<(), Refusal>>>;

    /// Returns when it is time to look for `news` again. A store that has no notifications waits for
    /// `poll`. Only one task should wait for each kind.
    async fn news(&self, _news: News, poll: Duration) {
        tokio::time::sleep(poll).await;
    }
}

/// A request from a process that does not drive the run.
#[derive(Clone, Debug)]
pub struct Signal {
    /// What its answer is filed under.
    pub key: SignalKey,
    /// The run.
    pub run: RunKey,
    /// What is asked.
    pub event: Event,
}

/// What another process may have left for this one.
#[derive(Clone, Copy, Debug)]
pub enum News {
    /// See [`Inbox::signals`].
    Signals,
    /// Runs that were handed over. See [`Claims::due`](crate::Claims::due).
    Work,
}

impl Signal {
    /// `None` if the event is damaged, so that one bad row does not block the other signals.
    pub(crate) fn decode(key: SignalKey, run: RunKey, event: &str) -> Option<Self> {
        let event = decode("a signal", event).ok()?;
        Some(Self { key, run, event })
    }
}
