//! A saga workflow engine whose steps are sandboxed WebAssembly components.
//!
//! An [`Engine`] loads a [`Workflow`] and starts runs of it. Ready steps run in parallel, each
//! outcome is journaled, and when a step fails, what was done is undone.
//!
//! ```
//! use backstitch::{Engine, Start, Status};
//!
//! # #[tokio::main] async fn main() -> Result<(), backstitch::Error> {
//! let engine = Engine::builder().build().await?;
//! let workflow = engine.load_text("hello.yaml", "
//!     inputs: {name: string}
//!     steps:
//!       greet:
//!         collect: Hello, ${{ inputs.name }}!
//! ").await?;
//!
//! let run = engine.start(&workflow, Start::new().input("name", "Ada")).await?.wait().await?;
//! assert_eq!(run.status, Status::Succeeded);
//! assert_eq!(run.result, "Hello, Ada!");
//! # Ok(()) }
//! ```
//!
//! | to | see |
//! | --- | --- |
//! | keep runs across restarts | [`EngineBuilder::store`] |
//! | let plugins reach files, hosts, services and secrets | [`Grants`] |
//! | make a workflow in Rust | [`builder`], [`Engine::load_built`] |
//! | write steps in Rust, outside the sandbox | [`native`] |
//! | ship a workflow as one signed file | [`Engine::pack`], [`Engine::load_bundle`], [`bundle`] |
//! | watch runs | [`EngineBuilder::observer`], [`Middleware`] |
//! | carry on, answer, undo or stop a run | [`Engine::resume`], [`Engine::undo`], [`Engine::cancel`] |

mod call;
mod drive;
mod engine;
mod error;
mod failure;
mod grants;
mod history;
#[doc(hidden)]
pub mod hosting;
mod middleware;
pub mod native;
mod observe;
mod options;
mod pool;
mod queries;
mod rehearsal;
mod services;
mod setup;
mod spans;
mod view;
mod workflow;

/// For implementing [`Middleware`].
pub use async_trait::async_trait;
#[doc(inline)]
pub use backstitch_bundle as bundle;
pub use backstitch_core::Diagnostics;
pub use backstitch_core::builder;
pub use backstitch_core::diagnostic::Diagnostic;
pub use backstitch_core::plan::Level;
pub use backstitch_core::run::{EventKind, Phase, Status, Why};
pub use drive::RunHandle;
pub use engine::Engine;
pub use error::Error;
pub use failure::Failure;
pub use grants::{Grants, Limits};
pub use history::{Details, Log, StepDetails};
pub use middleware::Middleware;
pub use observe::{Event, Update};
pub use options::{Halting, Resume, RunFilter, Start};
pub use pool::Pool;
pub use queries::Pruned;
#[doc(hidden)]
pub use rehearsal::Rehearsal;
pub use setup::EngineBuilder;
pub use view::{Outstanding, Run, RunSummary, StepError, Waiting};
pub use workflow::{Label, PluginInfo, StepInfo, Workflow};

#[cfg(doctest)]
#[doc = include_str!("../../../docs/library.md")]
struct Guide;

fn locked<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// Runs slow work off the async threads.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| Error::Unavailable(format!("the engine could not go on: {error}")))
}
