//! How an undo waits for the undos of steps that ran beside it.
//!
//! An undo that finds its file changed cannot tell whether another undo is about to change it back.
//! That undo may need this call's concurrency slot, so a long wait is done as a retry, which holds
//! no slot.

use std::time::{Duration, Instant};

use backstitch_sdk::{Call, Failure, Result};

use crate::Path;
use crate::fs::Stat;
use crate::stamp::Stamper;

/// The delays between attempts when the blocking change is this run's own. Its undo may be queued
/// behind slow ones.
const LONG_WAITS_MS: [u64; 4] = [100, 500, 2_500, 12_000];

/// How many attempts the engine gives an undo by default, each time that the run is rolled back.
const ATTEMPTS: usize = LONG_WAITS_MS.len() + 1;

/// How long an attempt watches a file that does not change, and one that keeps changing.
const WATCH: Duration = Duration::from_millis(500);
const LONGEST_WATCH: Duration = Duration::from_secs(20);
const POLL: Duration = Duration::from_millis(20);

pub struct UndoRetry {
    waits_done: usize,
    stampers: [Stamper; 2],
}

impl UndoRetry {
    pub fn new(call: &Call) -> Self {
        Self {
            waits_done: call.attempt.saturating_sub(1) as usize % ATTEMPTS,
            stampers: [Stamper::new(call), Stamper::for_writes(call)],
        }
    }

    pub fn is_last_attempt(&self) -> bool {
        self.waits_done + 1 == ATTEMPTS
    }

    pub fn is_in_last_two_attempts(&self) -> bool {
        self.waits_done + 2 >= ATTEMPTS
    }

    /// Makes one attempt at `undo`. If `path` has changed, asks for another while there is one.
    ///
    /// Alternating writes and appends can only be undone one at a time, and there may be more of
    /// them than attempts. So a retry tries again at once for as long as the file keeps changing.
    pub fn attempt(&self, path: &Path, undo: &dyn Fn() -> Result<()>) -> Result<()> {
        let began = Instant::now();
        loop {
            let seen = path.try_stat()?;
            let failure = match undo() {
                Err(failure) if failure.code == "changed" && !self.is_last_attempt() => failure,
                outcome => return outcome,
            };
            let may_watch = self.waits_done > 0 && began.elapsed() < LONGEST_WATCH;
            if !(may_watch && changes_soon(path, seen)?) {
                return Err(self.retry(path, failure));
            }
        }
    }

    fn retry(&self, path: &Path, failure: Failure) -> Failure {
        let is_stamped = |time| self.stampers.iter().any(|it| it.read(time).is_some());
        if path.stat().is_ok_and(|stat| is_stamped(stat.modified)) {
            failure.retry_after(Duration::from_millis(LONG_WAITS_MS[self.waits_done]))
        } else {
            failure.retry()
        }
    }
}

fn changes_soon(path: &Path, seen: Option<Stat>) -> Result<bool> {
    let began = Instant::now();
    while began.elapsed() < WATCH {
        std::thread::sleep(POLL);
        if path.try_stat()? != seen {
            return Ok(true);
        }
    }
    Ok(false)
}
