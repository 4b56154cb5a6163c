//! Loads the workflows that stored runs are pinned to.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use backstitch_core::Name;
use backstitch_store::{Blob, Pin, Store};

use super::compile::PluginCompiler;
use crate::error::DamagedPart;
use crate::workflow::{Code, LoadedWorkflow, digest_of};
use crate::{Error, Workflow, blocking, locked};

/// The workflows that are in use in this process, by the digest of their pin.
pub type WorkflowCache = Mutex<HashMap<Name, Weak<LoadedWorkflow>>>;

/// The workflows in the store, each known by the digest of its pin.
pub struct Pins {
    store: Arc<dyn Store>,
    cache: Arc<WorkflowCache>,
    pub(super) compiler: PluginCompiler,
}

impl Pins {
    pub(crate) fn new(
        store: Arc<dyn Store>,
        cache: Arc<WorkflowCache>,
        compiler: PluginCompiler,
    ) -> Self {
        Self {
            store,
            cache,
            compiler,
        }
    }

    /// The workflow whose pin has this digest.
    pub async fn workflow(&self, digest: &Name) -> Result<Workflow, Error> {
        let cached = locked(&self.cache).get(digest).and_then(Weak::upgrade);
        let workflow = match cached {
            Some(loaded) => Workflow(loaded),
            None => Box::pin(self.load(digest)).await?,
        };
        self.compiler.port.workflow_used(&workflow);
        Ok(workflow)
    }

    /// What to store, so that [`workflow`](Self::workflow) can give this one back in any process.
    pub async fn pin_of(&self, workflow: &Workflow) -> Result<Arc<Pin>, Error> {
        self.compiler.port.workflow_used(workflow);
        Ok(self.code(workflow).await?.pin.clone())
    }

    pub(super) fn remember(&self, loaded: LoadedWorkflow) -> Workflow {
        let (loaded, mut cache) = (Arc::new(loaded), locked(&self.cache));
        if cache.len() == cache.capacity() {
            cache.retain(|_, workflow| workflow.strong_count() > 0);
        }
        cache.insert(loaded.document.digest.clone(), Arc::downgrade(&loaded));
        Workflow(loaded)
    }

    async fn load(&self, digest: &Name) -> Result<Workflow, Error> {
        let stored = Blob {
            digest: digest.clone(),
            bytes: self.checked_blob(digest).await?,
        };
        let loaded = blocking(move || LoadedWorkflow::from_stored(stored)).await?;
        let loaded = loaded.map_err(|why| {
            let cause = format!("its workflow cannot be read: {why}");
            Error::damaged(DamagedPart::PinDocument, cause)
        })?;
        Ok(self.remember(loaded))
    }

    /// The workflow's plugins, from the store if need be.
    pub(crate) async fn code<'a>(&self, workflow: &'a Workflow) -> Result<&'a Code, Error> {
        let LoadedWorkflow {
            declared,
            digests,
            document,
            code,
            ..
        } = &*workflow.0;
        if let Some(code) = code.get() {
            return Ok(code);
        }
        Box::pin(code.get_or_try_init(async || {
            let mut components = Vec::new();
            for plugin in declared {
                if let Some(digest) = digests.get(&plugin.id) {
                    let (component, bytes) = self
                        .compiler
                        .compile(&plugin.name, self.checked_blob(digest).await?)
                        .await?;
                    components.push((plugin.id.clone(), component, bytes));
                }
            }
            Ok(Code::new(document, components))
        }))
        .await
    }

    async fn checked_blob(&self, digest: &Name) -> Result<Arc<[u8]>, Error> {
        let (bytes, expected) = (self.store.blob(digest).await?, digest.clone());
        let checked = blocking(move || bytes.filter(|bytes| digest_of(bytes) == expected)).await?;
        checked.map(Arc::from).ok_or_else(|| {
            let cause = format!("{digest} is missing from the store, or damaged");
            Error::damaged(DamagedPart::PinBlob, cause)
        })
    }

    /// Fails if the store no longer has one of the workflow's plugins whole.
    pub(crate) async fn check_plugins(&self, workflow: &Workflow) -> Result<(), Error> {
        for digest in workflow.0.digests.values() {
            self.checked_blob(digest).await?;
        }
        Ok(())
    }
}
