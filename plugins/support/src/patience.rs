//! How an undo waits for the undos of steps that ran beside it.
//!
//! An undo that finds its file changed cannot tell whether another undo is about to change it back.
//! That one may need this call's slot, so a long wait is a retry, which holds none.

use std::time::{Duration, Instant};

use backstitch_sdk::{Call, Failure, Result};

use crate::Path;
use crate::fs::Stat;
use crate::stamp::Stamper;

/// The waits for a change that is known to be this run's. Its undo may be behind slow ones.
const LONG_WAITS_MS: [u64; 4] = [100, 500, 2_500, 12_000];

/// What the engine gives an undo by default, each time that the run is rolled back.
const ATTEMPTS: usize = LONG_WAITS_MS.len() + 1;

/// How long an attempt watches a file that does not change, and one that keeps changing.
const WATCH: Duration = Duration::from_millis(500);
const LONGEST_WATCH: Duration = Duration::from_secs(20);
const POLL: Duration = Duration::from_millis(20);

pub struct Patience {
    waits_done: usize,
    stampers: [Stamper; 2],
}

impl Patience {
    pub fn new(call: &Call) -> Self {
        Self {
            waits_done: call.attempt.saturating_sub(1) as usize % ATTEMPTS,
            stampers: [Stamper::new(call), Stamper::for_writes(call)],
        }
    }

    pub fn is_spent(&self) -> bool {
        self.waits_done + 1 == ATTEMPTS
    }

    pub fn is_nearly_spent(&self) -> bool {
        self.waits_done + 2 >= ATTEMPTS
    }

    /// Makes one attempt at `undo`. If `path` has changed, asks for another while there is one.
    ///
    /// Writes and appends that alternate uncover each other one at a time, and may outnumber the
    /// attempts. So a retry tries again at once for as long as the file keeps changing.
    pub fn attempt(&self, path: &Path, undo: &dyn Fn() -> Result<()>) -> Result<()> {
        let began = Instant::now();
        loop {
            let seen = path.look()?;
            let failure = match undo() {
                Err(failure) if failure.code == "changed" && !self.is_spent() => failure,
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
        if path.look()? != seen {
            return Ok(true);
        }
    }
    Ok(false)
}
