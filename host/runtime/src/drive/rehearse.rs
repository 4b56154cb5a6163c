//! What a rehearsal does in place of people and the clock.

use std::time::Duration;

use backstitch_machine::{Addressee, Event};

use super::driver::Driver;
use crate::Error;

impl Driver {
    /// Answers an interrupt or skips to a timer, if the run has nothing else to do. Says whether it did.
    pub(super) async fn rehearse(&mut self) -> Result<bool, Error> {
        let Some(rehearsal) = self.context.driving.rehearsal.clone() else {
            return Ok(false);
        };
        if !self.is_moving || self.run.has_requests() || self.run.wanted_lock().is_some() {
            return Ok(false);
        }
        let report = self.run.report();
        let answered = report
            .waiting
            .into_iter()
            .find_map(|wait| Some((rehearsal.take_payload(&wait.step)?, wait.step)));
        let is_skipped = |time: &u64| {
            rehearsal.skips(
                Duration::from_micros(time.saturating_sub(self.now())),
                !report.status.is_active(),
            )
        };
        let event = if let Some((payload, step)) = answered {
            Event::Payload(Addressee::Step(step), payload)
        } else if let Some(time) = self.run.wake_at().filter(is_skipped) {
            self.time = self.time.max(time);
            Event::Tick
        } else {
            return Ok(false);
        };
        // Callers wait for this write, and a loop that only sleeps would never come to another.
        self.write(None).await?;
        self.apply(event)
            .unwrap_or_else(|refusal| rehearsal.refused(refusal.to_string()));
        tokio::task::yield_now().await;
        Ok(true)
    }
}
