//! When a driver takes a snapshot of its run.

use std::time::Instant;

use super::Driver;
use crate::Error;
use crate::journal::StoredRun;

impl Driver {
    fn journal(&self) -> Result<StoredRun, Error> {
        let context = &self.context;
        (context.header).journal(&context.env.store, context.claim().run, &context.workflow)
    }

    /// Is called just after a write, when every record is durable.
    pub(super) async fn take_snapshot_if_due(&mut self) -> Result<(), Error> {
        if self
            .head
            .snapshot_due_at()
            .is_some_and(|due| due <= Instant::now())
        {
            // The calls that the write has let go of need not wait for the snapshot.
            self.tasks.spawn_all(&*self.context.env.ports.scheduler);
            let journal = self.journal()?;
            Box::pin(self.head.take_snapshot(&journal)).await?;
        }
        Ok(())
    }

    /// Is called after the write that releases the run. The machine cannot be used afterwards.
    pub(super) async fn save_at_rest(&mut self) -> Result<(), Error> {
        if self.head.may_save_at_rest() {
            let journal = self.journal()?;
            Box::pin(self.head.save_at_rest(&journal)).await;
        }
        Ok(())
    }

    /// Replays the whole journal, for emitted steps that may read a result that a snapshot dropped.
    pub(super) async fn load_history(&mut self) -> Result<(), Error> {
        let journal = self.journal()?;
        self.head.load_history(&journal, &self.batch.records).await
    }
}
