//! Drives runs, and recovers them.
//!
//! This crate is an internal part of `backstitch`, whose API is the stable one.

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
pub use backstitch_core::Diagnostics;
pub use backstitch_core::builder;
pub use backstitch_core::diagnostic::Diagnostic;
pub use backstitch_core::plan::Level;
pub use backstitch_machine::{EventKind, Phase, Status, Why};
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
