//! Tries workflows out: with mocks for `backstitch test`, and for real for `backstitch drill`.
//!
//! Both work by giving a run other [ports](backstitch_runtime::ports). Runs that it spawns keep the
//! real ones. Nothing here prints.

mod drill;
mod event_log;
mod expect;
mod file;
mod mocks;
mod paths;
mod repeats;
mod runner;
mod waits;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use drill::{Difference, Drill, DrillNotice, DrillReport, DrillVerdict, Rollback};
pub use event_log::EventLog;
pub use expect::Mismatch;
pub use file::{TestCase, TestFile, find_test_files};
pub use paths::distinct_patterns;
pub use runner::{LoadedTest, TestOutcome};

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
