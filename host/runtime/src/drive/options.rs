//! Options that last only while this process drives a run. None of them is stored.

use std::sync::Arc;
use std::time::Duration;

use crate::call::{DirectExecutor, Inherited};
use crate::ports::{Clock, KeepWaiting, SystemClock, WaitHandler};
use crate::{Executor, Pool};

/// How this process drives one run.
#[derive(Clone, Default)]
pub struct DriveOptions {
    /// When it halts without being asked.
    pub halting: Halting,
    /// A limit on calls that it shares with other runs.
    pub pool: Option<Pool>,
    /// By default each call is made, once.
    pub executor: Option<Arc<dyn Executor>>,
    /// By default the system's.
    pub clock: Option<Arc<dyn Clock>>,
    /// By default nothing ends a wait early.
    pub wait_handler: Option<Arc<dyn WaitHandler>>,
}

impl DriveOptions {
    pub(crate) fn executor(&self) -> &dyn Executor {
        self.executor.as_deref().unwrap_or(&DirectExecutor)
    }

    pub(crate) fn clock(&self) -> &dyn Clock {
        self.clock.as_deref().unwrap_or(&SystemClock)
    }

    pub(crate) fn wait_handler(&self) -> &dyn WaitHandler {
        self.wait_handler.as_deref().unwrap_or(&KeepWaiting)
    }

    pub(crate) fn inherited(&self) -> Inherited {
        Inherited {
            pool: self.pool.clone(),
            halt_timeout: self.halting.timeout,
        }
    }

    /// A spawned run shares its parent's pool, but halts on its own and has the default ports.
    pub(crate) fn for_child(inherited: &Inherited) -> Self {
        Self {
            halting: Halting {
                timeout: inherited.halt_timeout,
                ..Halting::default()
            },
            pool: inherited.pool.clone(),
            ..Self::default()
        }
    }
}

impl std::fmt::Debug for DriveOptions {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("DriveOptions")
            .field("halting", &self.halting)
            .field("pool", &self.pool)
            .finish_non_exhaustive()
    }
}

/// When a run halts without being asked, and how. It counts from each start or resume.
#[derive(Clone, Copy, Debug)]
pub struct Halting {
    /// Once this much time has passed.
    pub after: Option<Duration>,
    /// Rather than start more steps than this.
    pub max_iterations: Option<u64>,
    /// How long calls in flight get, at any halt or cancel, before they are cut off.
    pub timeout: Duration,
}

impl Default for Halting {
    fn default() -> Self {
        Self {
            after: None,
            max_iterations: None,
            timeout: Duration::from_secs(5),
        }
    }
}
