//! Passes each update to all who listen.

use std::sync::Arc;

use crate::ports::Monitor;
use crate::{Settings, Update};

/// The host's monitor, and the observers in the settings.
#[derive(Clone)]
pub struct Observers {
    pub monitor: Arc<dyn Monitor>,
    pub settings: Arc<Settings>,
}

impl Observers {
    pub fn notify(&self, update: Update<'_>) {
        self.monitor.observe(update);
        for observer in &self.settings.observers {
            observer(update);
        }
    }
}
