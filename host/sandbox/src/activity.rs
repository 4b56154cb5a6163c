//! Tells a guest that is computing from one that is waiting for I/O.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Whether a guest is busy: running, or ready to run and waiting only for a CPU.
#[derive(Clone, Default)]
pub(crate) struct Activity(Arc<AtomicU32>);

/// The guest counts as busy until this is dropped.
pub(crate) struct Busy(Activity);

impl Activity {
    pub fn busy(&self) -> Busy {
        self.0.fetch_add(1, Relaxed);
        Busy(self.clone())
    }

    pub fn is_idle(&self) -> bool {
        self.0.load(Relaxed) == 0
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}
