//! A store that lasts as long as its process.

mod catalog;
mod claims;
mod inbox;
mod journal;
mod notes;
mod permits;
mod segments;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use backstitch_core::Name;
use backstitch_machine::{Effect, Record, Refusal, Report, Time};

use crate::{Claim, Error, NewRun, Result, RunKey, RunRow, Signal, SignalKey};

/// A store that lasts as long as its process.
#[derive(Default)]
pub struct Memory {
    tables: Arc<Mutex<Tables>>,
    /// Its runs hold weak references to this, which tell whether their owner is alive.
    liveness: Arc<()>,
}

#[derive(Default)]
struct Tables {
    last_key: i64,
    runs: BTreeMap<RunKey, Box<StoredRun>>,
    ids: HashMap<(Name, Name), RunKey>,
    listeners: HashMap<(Name, Name), RunKey>,
    /// The holders of each lock, by tenant and key.
    locks: HashMap<(Name, Name), Vec<RunKey>>,
    signals: BTreeMap<SignalKey, (Signal, Option<std::result::Result<(), Refusal>>)>,
}

struct StoredRun {
    row: RunRow,
    new: NewRun,
    report: Report,
    owner: Weak<()>,
    epoch: i64,
    due: Option<Time>,
    records: Vec<Record>,
    effects: BTreeMap<u64, Effect>,
    notes: HashMap<String, HashMap<String, Vec<u8>>>,
    locks: Vec<Name>,
    segments: segments::RunSegments,
}

impl Memory {
    /// Another owner of the same runs, as another process is of a database.
    pub fn reopen(&self) -> Self {
        Self {
            tables: self.tables.clone(),
            liveness: Arc::default(),
        }
    }

    fn tables(&self) -> MutexGuard<'_, Tables> {
        self.tables.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn read<T>(&self, run: RunKey, read: impl FnOnce(&StoredRun) -> T) -> Option<T> {
        self.tables().runs.get(&run).map(|run| read(run))
    }

    fn owns(&self, run: &StoredRun) -> bool {
        run.owner.as_ptr() == Arc::as_ptr(&self.liveness)
    }
}

impl StoredRun {
    fn is_driven(&self) -> bool {
        self.owner.strong_count() > 0
    }
}

/// The run, unless the claim is stale.
fn claimed(runs: &mut BTreeMap<RunKey, Box<StoredRun>>, claim: Claim) -> Result<&mut StoredRun> {
    runs.get_mut(&claim.run)
        .filter(|run| run.epoch == claim.epoch)
        .map(|run| &mut **run)
        .ok_or(Error::Fenced)
}
