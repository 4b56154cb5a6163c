//! What the tests share.

use std::path::Path;
use std::sync::{Arc, Mutex};

use backstitch::{Engine, EngineBuilder, Error, Run, RunHandle, Start, Workflow};

/// An engine that keeps compiled plugins with the build.
pub fn builder() -> EngineBuilder {
    Engine::builder().cache_dir(Some(Path::new(env!("CARGO_TARGET_TMPDIR")).join("cache")))
}

/// Compiles only for a future that `tokio::spawn` could move between threads.
pub fn sendable<F: Future + Send>(future: F) -> F {
    future
}

pub async fn run(engine: &Engine, text: &str, start: Start) -> Result<Run, Error> {
    let workflow: Workflow = sendable(engine.load_text("main.yaml", text)).await?;
    let handle: RunHandle = sendable(engine.start(&workflow, start)).await?;
    sendable(handle.wait()).await
}

/// What steps, hooks and observers have seen.
#[derive(Clone, Default)]
pub struct Seen(Arc<Mutex<Vec<String>>>);

impl Seen {
    pub fn add(&self, line: impl Into<String>) {
        self.0.lock().unwrap().push(line.into());
    }

    pub fn lines(&self) -> Vec<String> {
        self.0.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn assert_has(&self, line: &str) {
        let lines = self.lines();
        assert!(lines.iter().any(|it| it == line), "{line}: {lines:#?}");
    }
}
