//! An engine that is set up as the flags say, and tells of what it does.

use std::path::Path;

use anyhow::Result;
use backstitch::{Engine, EngineBuilder, Workflow};

use crate::flags::Global;
use crate::output::say_warnings;
use crate::progress::Progress;

pub struct Session<'a> {
    pub engine: Engine,
    pub progress: Progress,
    pub global: &'a Global,
}

impl<'a> Session<'a> {
    /// With the store.
    pub async fn open(global: &'a Global) -> Result<Self> {
        Self::with(global, Engine::builder().store(global.store()?)).await
    }

    /// For a command that runs nothing, and so must not make or need a store.
    pub async fn without_store(global: &'a Global) -> Result<Self> {
        Self::with(global, Engine::builder()).await
    }

    pub async fn with(global: &'a Global, builder: EngineBuilder) -> Result<Self> {
        let builder = global.set_up(builder);
        let progress = Progress::new(global);
        Ok(Self {
            engine: builder.observer(progress.observer()).build().await?,
            progress,
            global,
        })
    }

    /// Loads a workflow, and says what is doubtful in it.
    pub async fn load(&self, path: &Path) -> Result<Workflow, backstitch::Error> {
        let workflow = self.engine.load(path).await;
        workflow.inspect(|it| say_warnings(it.warnings()))
    }

    /// The whole id of the run that the command is about.
    pub async fn subject(&self, id: &str) -> Result<String, backstitch::Error> {
        let run = self.engine.run(id).await?;
        self.progress.set_subject(&run.id);
        Ok(run.id)
    }
}

impl Global {
    pub fn set_up(&self, builder: EngineBuilder) -> EngineBuilder {
        let builder = self
            .config
            .iter()
            .fold(builder.exact_numbers(), EngineBuilder::config);
        self.cache_dir.iter().fold(builder, |builder, folder| {
            builder.cache_dir(Some(folder.clone()))
        })
    }
}
