//! What the engine provides to a running call.

use crate::{CallLog, Failure, Masker};

/// The engine's side of one call. Its futures are dropped if the call is cut off.
#[async_trait::async_trait]
pub trait Host: Send + Sync {
    /// Receives each log as it is written. The plugin waits meanwhile, so this must not block.
    fn log(&self, log: &CallLog);

    /// Keeps a note for this step. Its key and value are within the limits for one note.
    async fn save(&self, key: String, value: Vec<u8>) -> Result<(), Failure>;

    /// The note that this step last saved under `key`.
    async fn load(&self, key: String) -> Option<Vec<u8>>;

    /// Runs an `around` step's body, with the call's clock stopped. `args` may be malformed.
    async fn run_body(&self, args: String) -> Result<String, Failure>;

    /// The masker for this call, if the caller has put secrets in its arguments.
    fn masker(&self) -> Option<&Masker> {
        None
    }
}
