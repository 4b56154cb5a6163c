//! Drives runs, and recovers them.
//!
//! A [`Runtime`] acts for one tenant. Whatever differs between a single process, a server and a
//! workflow test is behind a [port](ports), and [`local`] has the single-process implementations.
//!
//! The modules are layered. Each imports only those in the rows below its own:
//!
//! | modules | job |
//! | --- | --- |
//! | `runtime`, `local` | Put the parts together. |
//! | `control`, `history` | Start runs and deliver requests to them; show what they did. |
//! | `drive` | The task that moves one run. |
//! | `call` | Execute the state machine's commands. |
//! | `environment`, `journal`, `runs`, `load` | Read runs back from the store; load workflows. |
//! | `ports` | The traits that a host implements. |
//! | the rest | Values, settings and errors. |
//!
//! This crate is an internal part of `backstitch`, whose API is the stable one.

mod call;
mod control;
mod drive;
mod environment;
mod error;
mod failure;
mod grants;
pub mod history;
mod journal;
mod load;
pub mod local;
mod middleware;
pub mod native;
mod observe;
mod observers;
mod pool;
pub mod ports;
mod runs;
mod runtime;
mod sandbox;
mod services;
mod settings;
mod spans;
mod store;
mod view;
mod workflow;

pub use backstitch_core::plan::Level;
pub use backstitch_machine::{EventKind, Phase, Status, Why};
pub use call::{Executor, PendingCall};
pub use control::{Resume, RunHandle, Start};
pub use drive::{DriveOptions, Halting};
pub use error::{Damage, Error};
pub use failure::Failure;
pub use grants::{Grants, Limits};
pub use load::{Label, Loader, Pins, PluginInfo, StepInfo};
pub use middleware::Middleware;
pub use observe::{Event, Update};
pub use pool::Pool;
pub use runs::{DAMAGED_CODE, Pruned, RunFilter, Runs};
pub use runtime::{Runtime, SharedRuntime};
pub use settings::Settings;
pub use store::open_shared;
pub use view::{Numbers, Outstanding, Run, RunSummary, StepError, Waiting};
pub use workflow::Workflow;

/// Locks a mutex, even one that a panicking thread held.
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
