//! Starts runs and delivers requests to them, taking a run over if no process drives it.

mod cancel;
mod deliver;
mod handle;
mod launch;
mod options;
mod recover;
mod spawn;

use std::sync::Arc;

pub use cancel::cancel;
pub use handle::RunHandle;
pub use launch::start;
pub use options::{Resume, Start};

use crate::drive::Drivers;
use crate::environment::Environment;

/// Creates and reaches the drivers of one tenant's runs.
pub struct Controller {
    pub env: Arc<Environment>,
    pub drivers: Arc<Drivers>,
}
