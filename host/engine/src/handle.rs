//! A caller's handle on a run.

use crate::{Error, Run};

/// A run that was started, resumed, undone or cancelled. It goes on if this is dropped.
#[derive(Clone)]
pub struct RunHandle(pub(crate) backstitch_runtime::RunHandle);

impl RunHandle {
    /// The run's id, in full.
    pub fn id(&self) -> &str {
        self.0.id()
    }

    /// Why the payload was not taken, if a timer that was due came first. The run goes on without it.
    pub fn refusal(&self) -> Option<&str> {
        self.0.refusal()
    }

    /// Asks the run to halt, if this engine drives it. [`wait`](Self::wait) tells when it has.
    pub fn halt(&self) {
        self.0.halt();
    }

    /// Waits until the run has finished, halted or got stuck. If another process drives it, this
    /// follows along, and takes over should that process die.
    pub async fn wait(&self) -> Result<Run, Error> {
        self.0.wait().await.map_err(Error::from_runtime)
    }
}

impl std::fmt::Debug for RunHandle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}
