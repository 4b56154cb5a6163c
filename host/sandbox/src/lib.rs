//! Runs Backstitch plugins and expressions in WebAssembly, under grants and limits.
//!
//! A [`Sandbox`] loads a component as a [`Plugin`]. Each [`Plugin::call`] runs under an
//! [`Access`], which holds what the operator granted, and talks back to the engine through a
//! [`Host`]. An [`Evaluator`] runs expressions and templates the same way. JSON crosses this
//! crate as text.

mod activity;
mod bindings;
mod cache;
mod call;
mod capability;
mod deadline;
mod epoch;
mod exports;
mod grant_error;
mod host;
mod instance;
mod limits;
mod log;
mod memory;
mod pool;
mod recorder;
mod sandbox;
mod secrets;

use std::sync::{Mutex, MutexGuard, PoisonError};

use backstitch_mask::{Masker, Reach};
pub use backstitch_net::Connections;
pub use bindings::{
    Call, CompensateResult, Expansion, Failure, Level, RetryRequest, RunResult, UndoResult,
};
pub use call::{CallOutcome, CallPhase, CallReply, CallRequest};
pub use capability::{Access, DirGrant, GrantKind, Grants, Need, Origin, StepArgument};
pub use grant_error::GrantError;
pub use host::Host;
pub use limits::{Limits, MAX_COMPONENT};
pub use log::{CallLog, LogSource};
pub use sandbox::{
    Evaluator, ExpressionError, LoadError, Plugin, Sandbox, SandboxConfig, StartError,
    StepDescription, Warm,
};
pub use secrets::Secrets;

/// Locks through poison, so that one call's panic does not spread to the others.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs slow work off the async threads.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) => match error.try_into_panic() {
            Ok(panic) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and is about to drop this task too.
            Err(_) => std::future::pending().await,
        },
    }
}
