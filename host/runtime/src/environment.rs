//! What the drivers and calls of one tenant work with.

use std::sync::Arc;

use backstitch_core::Name;
use backstitch_store::Store;
use tokio::sync::Semaphore;

use crate::load::Pins;
use crate::observers::Observers;
use crate::ports::Ports;
use crate::sandbox::TenantSandbox;
use crate::{Runs, Settings};

pub struct Environment {
    pub tenant: Name,
    pub settings: Arc<Settings>,
    pub store: Arc<dyn Store>,
    pub ports: Ports,
    pub observers: Observers,
    pub sandbox: Arc<TenantSandbox>,
    pub pins: Pins,
    pub runs: Runs,
    /// Limits the instances that wrappers keep while their bodies run, so that the bodies get some.
    /// All tenants share it.
    pub waiting_wrappers: Arc<Semaphore>,
}
