//! A wall-clock timeout that can be paused.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Mutex;
use std::task::Poll;
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep_until};

use crate::lock;

/// When a call runs out of time: `None` while it is paused, or if it never does.
pub(crate) struct Deadline(Mutex<Option<Instant>>);

impl Deadline {
    pub fn after(timeout: Duration) -> Self {
        Self(Mutex::new(Instant::now().checked_add(timeout)))
    }

    /// Awaits `call`, or gives `None` once the time is up.
    pub async fn enforce<F: Future>(&self, mut call: Pin<&mut F>) -> Option<F::Output> {
        // Most calls finish in one poll, and never touch the runtime's timers.
        let mut timer = pin!(None::<Sleep>);
        poll_fn(|cx| {
            if let Poll::Ready(output) = call.as_mut().poll(cx) {
                return Poll::Ready(Some(output));
            }
            let Some(deadline) = *lock(&self.0) else {
                return Poll::Pending;
            };
            // The timer is not enough: it stays pending if the call has used up tokio's cooperative
            // budget.
            if Instant::now() >= deadline {
                return Poll::Ready(None);
            }
            if timer
                .as_ref()
                .as_pin_ref()
                .is_none_or(|timer| timer.deadline() != deadline)
            {
                timer.set(Some(sleep_until(deadline)));
            }
            timer
                .as_mut()
                .as_pin_mut()
                .map_or(Poll::Pending, |timer| timer.poll(cx).map(|()| None))
        })
        .await
    }

    /// Awaits `work` without counting its time. Must be awaited within [`Self::enforce`].
    pub async fn excluding<F: Future>(&self, work: F) -> F::Output {
        let left = lock(&self.0)
            .take()
            .map(|at| at.saturating_duration_since(Instant::now()));
        let output = work.await;
        *lock(&self.0) = left.and_then(|left| Instant::now().checked_add(left));
        output
    }
}
