//! A workflow that is ready to run, and the code that it calls.

pub(crate) mod needs;
mod pin;

use std::collections::HashMap;
use std::sync::Arc;

use backstitch_core::load::Plugin;
use backstitch_core::plan::Plan;
use backstitch_core::{Diagnostics, Name};
use backstitch_store::{Blob, Pin};
pub(crate) use pin::{PinDocument, PinnedPlugin, digest_of};
use tokio::sync::OnceCell;

/// A checked workflow with its plugins. It no longer needs its files. Clones share it.
#[derive(Clone)]
pub struct Workflow(pub(crate) Arc<LoadedWorkflow>);

pub(crate) struct LoadedWorkflow {
    pub plan: Arc<Plan>,
    pub warnings: Diagnostics,
    /// The plugins as the files declare them.
    pub declared: Vec<Plugin>,
    /// The pin's document, as stored.
    pub document: Blob,
    /// The digest of each plugin that is not native, by id.
    pub digests: HashMap<Name, Name>,
    /// Loaded on first use: it is slow without a cache, and showing or cancelling a run needs none.
    pub code: OnceCell<Code>,
}

pub(crate) struct Code {
    pub pin: Arc<Pin>,
    /// By id. A native plugin has no entry.
    pub components: HashMap<Name, backstitch_sandbox::Plugin>,
}

impl LoadedWorkflow {
    /// Whether the plugin with this id is a component, rather than native.
    pub fn is_sandboxed(&self, plugin: &str) -> bool {
        self.digests.contains_key(plugin)
    }
}

impl Workflow {
    /// Its name.
    pub fn name(&self) -> &str {
        &self.0.plan.name
    }

    /// What it is for.
    pub fn description(&self) -> Option<&str> {
        self.0.plan.description.as_deref()
    }

    /// `sha256:` and a hash of its files and plugins.
    pub fn digest(&self) -> &str {
        &self.0.document.digest
    }

    /// What is most likely a mistake in its files, though they can be run.
    pub fn warnings(&self) -> &Diagnostics {
        &self.0.warnings
    }

    /// Its pin's document, and its plugins if they are in memory.
    pub fn blobs(&self) -> impl Iterator<Item = &Blob> {
        let plugins = self
            .0
            .code
            .get()
            .into_iter()
            .flat_map(|code| &code.pin.plugins);
        plugins.chain([&self.0.document])
    }

    /// Its checked steps.
    pub fn plan(&self) -> &Arc<Plan> {
        &self.0.plan
    }
}

impl std::fmt::Debug for Workflow {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Workflow")
            .field(&self.name())
            .field(&self.digest())
            .finish()
    }
}
