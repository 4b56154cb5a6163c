//! The state of one call, which a reused instance does not carry over.

use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::capability::http::{Activity, Answers, TraceState};
use crate::deadline::Deadline;
use crate::{Access, Host, Masker, lock};

/// Enough to name what is missing, without letting a plugin fill its failure with them.
const MAX_HINTS: usize = 8;
const MAX_HINT_BYTES: usize = 2048;

pub(crate) struct Session {
    pub access: Access,
    /// It finds the short secrets that this call has been given.
    pub masker: Masker,
    /// `None` where there is no step to speak for: while loading, and in expressions.
    pub host: Option<Arc<dyn Host>>,
    /// The id of the run that calls, which a `sticky` service keeps on one target.
    pub run: String,
    pub trace_state: Option<TraceState>,
    /// By the real clock, which unlike tokio's cannot be paused.
    pub began: Instant,
    pub timeout: Duration,
    /// Bytes allowed on top of the memory limit.
    pub extra_memory: usize,
    /// Time slices left. Unlike the timeout, they do not run down while others have the CPU.
    pub slices: u64,
    pub tally: Arc<Tally>,
}

/// The part of a session that is also reached from outside the store.
pub(crate) struct Tally {
    pub deadline: Deadline,
    pub activity: Activity,
    pub http_answers: Mutex<Answers>,
    pub http_requests: AtomicU32,
    pub http_unanswered: AtomicU32,
    pub http_bytes: AtomicU64,
    hints: Mutex<Vec<String>>,
}

impl Session {
    /// Starts the clock.
    pub fn new(access: Access, host: Option<Arc<dyn Host>>, timeout: Duration) -> Self {
        let tally = Arc::new(Tally {
            deadline: Deadline::after(timeout),
            activity: Activity::default(),
            http_answers: Mutex::default(),
            http_requests: AtomicU32::new(0),
            http_unanswered: AtomicU32::new(0),
            http_bytes: AtomicU64::new(0),
            hints: Mutex::default(),
        });
        let masker = host.as_ref().and_then(|host| host.masker());
        Self {
            masker: masker.map_or_else(|| access.masker().for_call(), Masker::clone),
            access,
            host,
            run: String::new(),
            trace_state: None,
            began: Instant::now(),
            timeout,
            extra_memory: 0,
            slices: u64::MAX,
            tally,
        }
    }
}

impl Tally {
    /// Records what the plugin was denied and how to allow it, in case the call then fails.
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
