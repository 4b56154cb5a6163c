//! Where plugins are compiled, and how long they are kept.

use std::sync::Arc;

use async_trait::async_trait;
use backstitch_sandbox::{Plugin, Sandbox};

use crate::{Error, Workflow};

/// A compiled plugin, with the bytes of its component.
pub type Compiled = (Plugin, Arc<[u8]>);

/// Turns components into plugins.
#[async_trait]
pub trait Compiler: Send + Sync {
    /// Loads the component into `sandbox`. `on_cache_miss` tells observers that this will be slow.
    async fn compile(
        &self,
        sandbox: &Sandbox,
        bytes: Arc<[u8]>,
        on_cache_miss: &(dyn Fn() + Sync),
    ) -> Result<Compiled, Error>;

    /// The workflow was needed just now. It stays loaded for as long as anyone holds a clone.
    fn workflow_used(&self, workflow: &Workflow);
}
