//! A runtime that is set up as the flags say, and shows its progress.

use std::path::Path;

use anyhow::Result;
use backstitch_runtime::{Runtime, Settings, Workflow};

use crate::flags::GlobalFlags;
use crate::output::print_warnings;
use crate::progress::Progress;

pub struct Session<'a> {
    pub runtime: Runtime,
    pub progress: Progress,
    pub global: &'a GlobalFlags,
}

impl<'a> Session<'a> {
    /// With the store.
    pub async fn open(global: &'a GlobalFlags) -> Result<Self> {
        Self::with_store(global, Settings::default()).await
    }

    pub async fn with_store(global: &'a GlobalFlags, settings: Settings) -> Result<Self> {
        Self::new(global, &global.store()?, settings).await
    }

    /// For a command that runs nothing, and so must not make or need a store.
    pub async fn without_store(global: &'a GlobalFlags, settings: Settings) -> Result<Self> {
        Self::new(global, "memory".as_ref(), settings).await
    }

    async fn new(global: &'a GlobalFlags, store: &Path, settings: Settings) -> Result<Self> {
        let (mut settings, progress) = (global.apply_to(settings), Progress::new(global));
        settings.add_observer(progress.observer());
        Ok(Self {
            runtime: Runtime::open(store, settings).await?,
            progress,
            global,
        })
    }

    /// Loads a workflow, and prints its warnings.
    pub async fn load(&self, path: &Path) -> Result<Workflow, backstitch_runtime::Error> {
        let workflow = self.runtime.loader().load(path).await?;
        print_warnings(workflow.warnings());
        Ok(workflow)
    }

    /// The whole id of the run that the command is about.
    pub async fn full_id(&self, id: &str) -> Result<String, backstitch_runtime::Error> {
        let run = self.runtime.runs().get(id).await?;
        self.progress.set_main_run(&run.id);
        Ok(run.id)
    }
}
