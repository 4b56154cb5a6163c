//! Where a run's grants, secrets and services come from.

use std::sync::Arc;

use backstitch_net::ServiceRouter;

use crate::{Error, Grants};

/// Is consulted each time that a driver loads a run's plugins.
pub trait GrantSource: Send + Sync {
    /// What a run may reach now, given the grants that it was started with.
    fn resolve(&self, stored: &Grants) -> Result<Granted, Error>;
}

/// What a run may reach while one driver has it.
pub struct Granted {
    /// Grants that replace the stored ones.
    pub replacement: Option<Arc<Grants>>,
    /// The name and value of each granted secret.
    pub secrets: Vec<(String, String)>,
    /// What serves the granted services, if there are any.
    pub services: Option<Arc<dyn ServiceRouter>>,
    /// Whether a plugin's `reuse` may keep instances between calls.
    pub keeps_instances: bool,
}
