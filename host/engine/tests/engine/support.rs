//! Native steps that record what is done to them.

use std::path::Path;
use std::sync::{Arc, Mutex};

use backstitch::native::{Call, Step};
use backstitch::{Engine, EngineBuilder, Run, Start};
use serde_json::Value;

pub const SAGA: &str =
    "steps: {a: {uses: t/do}, b: {uses: t/do, wait_for: a}, end: {flunk: no, wait_for: b}}";
pub const SAGA_CALLS: &str = "run a, run b, undo b, undo a";

#[derive(Clone, Default)]
pub struct Calls(Arc<Mutex<Vec<String>>>);

impl Calls {
    pub fn add(&self, call: String) {
        self.0.lock().unwrap().push(call);
    }

    pub fn made(&self) -> String {
        self.0.lock().unwrap().join(", ")
    }

    /// A step that has an undo.
    pub fn step(&self) -> Step {
        let recorder = |verb: &'static str| {
            let calls = self.clone();
            move |call: &Call| calls.add(format!("{verb} {}", call.path))
        };
        let (run, undo) = (recorder("run"), recorder("undo"));
        let step = Step::new(move |call| {
            run(&call);
            async { Ok(call.args) }
        });
        step.undo(move |call, _: Value| {
            undo(&call);
            async { Ok(()) }
        })
    }

    /// An engine with that step as `t/do`.
    pub fn engine(&self) -> EngineBuilder {
        Engine::builder()
            .cache_dir(Some(Path::new(env!("CARGO_TARGET_TMPDIR")).join("cache")))
            .step("t/do", self.step())
    }
}

async fn try_run(engine: &Engine, workflow: &str, start: Start) -> Result<Run, backstitch::Error> {
    engine
        .start(&engine.load_text("main.yaml", workflow).await?, start)
        .await?
        .wait()
        .await
}

pub async fn run(engine: &Engine, workflow: &str, start: Start) -> Run {
    try_run(engine, workflow, start)
        .await
        .unwrap_or_else(|error| panic!("{error}"))
}
