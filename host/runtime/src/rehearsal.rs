//! The way in for `backstitch test` and `backstitch drill`. It is not part of the stable API.

use std::sync::Arc;
use std::time::Duration;

use backstitch_core::Json;
use backstitch_machine::{Invocation, Outcome};

use crate::drive::Order;
use crate::options::Driving;
use crate::{Engine, Error, RunHandle, Start};

/// Stands between a run and the world. A run that it spawns is not rehearsed.
pub trait Rehearsal: std::fmt::Debug + Send + Sync {
    /// What to answer in place of making the call.
    fn mock(&self, _call: &Invocation) -> Option<Outcome> {
        None
    }

    /// Whether a call that succeeds is made again, as it would be after a crash.
    fn repeats(&self, _call: &Invocation) -> bool {
        false
    }

    /// Hears what both gave. The run is told the second if that is a success too.
    fn repeated(&self, _call: &Invocation, _first: &Outcome, _second: &Outcome) {}

    /// The payload for the interrupt that waits at this path. It must be given only once.
    fn take_payload(&self, path: &str) -> Option<Json>;

    /// Hears why such a payload was not taken.
    fn refused(&self, why: String);

    /// Whether the clock jumps ahead by `wait`, to the next timer.
    fn skips(&self, _wait: Duration, _is_halted: bool) -> bool {
        false
    }
}

impl Start {
    #[doc(hidden)]
    pub fn rehearsal(mut self, rehearsal: Arc<dyn Rehearsal>) -> Self {
        self.driving.rehearsal = Some(rehearsal);
        self
    }
}

impl Engine {
    #[doc(hidden)]
    pub async fn rehearse_undo(
        &self,
        id: &str,
        rehearsal: Arc<dyn Rehearsal>,
    ) -> Result<RunHandle, Error> {
        let driving = Driving {
            rehearsal: Some(rehearsal),
            ..Driving::default()
        };
        self.direct(&self.find(id).await?, Order::Undo(Vec::new()), driving)
            .await
    }
}
