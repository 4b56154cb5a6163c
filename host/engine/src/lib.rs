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

// A runtime type is re-exported only if all of its public surface is meant for embedders. The others
// are wrapped.

mod engine;
mod error;
mod grants;
mod handle;
pub mod native;
mod options;
mod setup;
mod workflow;

pub mod bundle {
    //! Bundles: a workflow with all that it needs, or a set of plugins, in one `.stitch` file.
    //!
    //! A [`Bundle`] is an OCI image layout in a tar. It is checked whole when it is read, and is never
    //! unpacked to disk. A [`SecretKey`] signs it in minisign's format, and a [`Registry`] keeps it.

    #[doc(inline)]
    pub use backstitch_bundle::{
        Bundle, Error, FORMAT, MAX_SIZE, Manifest, Needs, PublicKey, Reference, Registry, SecretKey,
    };
}

/// For implementing [`Middleware`].
pub use async_trait::async_trait;
#[doc(inline)]
pub use backstitch_core::diagnostic::Diagnostic;
#[doc(inline)]
pub use backstitch_core::{Diagnostics, builder};
/// Why a step failed.
///
/// ```
/// let failure = backstitch::Failure::new("declined", "the card has expired").details(402);
/// assert_eq!(failure.to_string(), "declined: the card has expired");
/// ```
///
#[doc(inline)]
pub use backstitch_runtime::Failure;
/// Hooks that every run of an engine calls, after those in its workflow file.
///
/// ```
/// use backstitch::{Engine, Failure, Middleware, Start};
/// use serde_json::{Value, json};
///
/// struct Envelope;
///
/// #[backstitch::async_trait]
/// impl Middleware for Envelope {
///     async fn complete(&self, _run: &str, result: Value) -> Result<Value, Failure> {
///         Ok(json!({"data": result}))
///     }
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), backstitch::Error> {
/// let engine = Engine::builder().middleware(Envelope).build().await?;
/// let workflow = engine.load_text("one.yaml", "steps: {one: {collect: 1}}").await?;
/// let run = engine.start(&workflow, Start::new()).await?.wait().await?;
/// assert_eq!(run.result, json!({"data": 1}));
/// # Ok(()) }
/// ```
///
#[doc(inline)]
pub use backstitch_runtime::Middleware;
/// A limit on calls in progress, for all the runs that are given it.
///
/// ```
/// use backstitch::{Pool, Start};
///
/// let database = Pool::new(10);
/// let (first, second) = (Start::new().pool(&database), Start::new().pool(&database));
/// ```
///
#[doc(inline)]
pub use backstitch_runtime::Pool;
#[doc(inline)]
pub use backstitch_runtime::history::{Details, Log, StepDetails};
#[doc(inline)]
pub use backstitch_runtime::{
    Event, EventKind, Label, Level, Outstanding, Phase, PluginInfo, Pruned, Run, RunSummary,
    Status, StepError, StepInfo, Update, Waiting, Why,
};
pub use engine::Engine;
pub use error::Error;
pub use grants::{Grants, Limits};
pub use handle::RunHandle;
pub use options::{Halting, Resume, RunFilter, Start};
pub use setup::EngineBuilder;
pub use workflow::Workflow;

#[cfg(doctest)]
#[doc = include_str!("../../../docs/library.md")]
struct Guide;
