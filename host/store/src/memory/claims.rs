//! Claims. An owner is alive until its `Memory` is dropped.

use std::sync::Arc;

use async_trait::async_trait;
use backstitch_machine::Time;

use super::{Memory, StoredRun};
use crate::{Claim, Claims, Result, RunKey};

#[async_trait]
impl Claims for Memory {
    async fn claim(&self, key: RunKey) -> Result<Option<Claim>> {
        let mut tables = self.tables();
        Ok(tables
            .runs
            .get_mut(&key)
            .filter(|run| !run.is_driven() || self.owns(run))
            .map(|run| {
                (run.owner, run.epoch, run.due) =
                    (Arc::downgrade(&self.liveness), run.epoch + 1, Some(0));
                Claim {
                    run: key,
                    epoch: run.epoch,
                }
            }))
    }

    async fn is_driven(&self, run: RunKey) -> Result<bool> {
        Ok(self.read(run, StoredRun::is_driven).unwrap_or(false))
    }

    async fn due(&self, now: Time, limit: usize) -> Result<Vec<RunKey>> {
        let tables = self.tables();
        let due = tables
            .runs
            .values()
            .filter(|run| run.due.is_some_and(|due| due <= now) && !run.is_driven());
        Ok(due.take(limit).map(|run| run.row.key).collect())
    }
}
