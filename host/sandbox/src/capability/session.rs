//! The state of one call. A reused instance gets a new one for each call.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::PerCall;
use super::access::Access;
use crate::activity::Activity;
use crate::deadline::Deadline;
use crate::{CallRequest, Host, Masker, lock};

// Enough hints to name what is missing, but too few for a plugin to flood its failure with them.
const MAX_HINTS: usize = 8;
const MAX_HINT_BYTES: usize = 2048;

pub(crate) struct Session {
    pub access: Access,
    /// Masks the run's secrets, including the short ones that this call has been given.
    pub masker: Masker,
    /// `None` when no step is running: while a plugin is loaded, and in expressions.
    pub host: Option<Arc<dyn Host>>,
    /// On the real clock, which unlike tokio's cannot be paused.
    pub began: Instant,
    pub timeout: Duration,
    /// Bytes allowed on top of the memory limit.
    pub extra_memory: usize,
    /// Time slices left. Unlike the timeout, they are not used up while other work has the CPU.
    pub slices: u64,
    pub shared: Arc<SharedSession>,
}

/// The part of a session that tasks outside the store also use, such as HTTP requests in flight.
pub(crate) struct SharedSession {
    pub deadline: Deadline,
    pub activity: Activity,
    pub(super) capabilities: PerCall,
    hints: Mutex<Vec<String>>,
}

impl Session {
    /// For a call of a step. It starts the clock.
    pub fn for_step(access: Access, host: Arc<dyn Host>, request: &CallRequest) -> Self {
        let capabilities = PerCall::new(&request.call);
        let mut session = Self::new(access, Some(host), request.timeout, capabilities);
        session.extra_memory = request.extra_memory();
        session
    }

    /// For listing a plugin's steps or evaluating an expression. It starts the clock.
    pub fn without_step(access: Access, timeout: Duration) -> Self {
        Self::new(access, None, timeout, PerCall::default())
    }

    fn new(
        access: Access,
        host: Option<Arc<dyn Host>>,
        timeout: Duration,
        capabilities: PerCall,
    ) -> Self {
        let shared = Arc::new(SharedSession {
            deadline: Deadline::after(timeout),
            activity: Activity::default(),
            capabilities,
            hints: Mutex::default(),
        });
        let masker = host.as_ref().and_then(|host| host.masker());
        Self {
            masker: masker.map_or_else(|| access.masker().for_call(), Masker::clone),
            access,
            host,
            began: Instant::now(),
            timeout,
            extra_memory: 0,
            slices: u64::MAX,
            shared,
        }
    }
}

impl SharedSession {
    /// Records what the plugin was denied and how to allow it. It is shown if the call fails.
    pub fn hint(&self, hint: String) {
        let mut hints = lock(&self.hints);
        if hints.len() < MAX_HINTS && hint.len() <= MAX_HINT_BYTES && !hints.contains(&hint) {
            hints.push(hint);
        }
    }

    pub fn take_hints(&self) -> Vec<String> {
        std::mem::take(&mut lock(&self.hints))
    }
}
