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

pub use backstitch_runtime::*;

#[cfg(doctest)]
#[doc = include_str!("../../../docs/library.md")]
struct Guide;
