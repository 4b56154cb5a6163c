//! A caller's hold on a run.

use backstitch_core::Name;
use backstitch_store::RunRow;

use super::registry::Link;
use super::{Order, POLL, patiently};
use crate::options::Driving;
use crate::{Engine, Error, Run};

/// A run that was started, resumed, undone or cancelled. It goes on if this is dropped.
#[derive(Clone)]
pub struct RunHandle {
    engine: Engine,
    id: Name,
    link: Option<Link>,
    driving: Driving,
    late: Option<String>,
}

impl RunHandle {
    pub(super) fn new(
        engine: Engine,
        id: Name,
        link: Link,
        driving: Driving,
        late: Option<String>,
    ) -> Self {
        Self {
            engine,
            id,
            link: Some(link),
            driving,
            late,
        }
    }

    /// For a run that needs no driver.
    pub(super) fn at_rest(engine: &Engine, row: &RunRow, driving: Driving) -> Self {
        Self {
            engine: engine.clone(),
            id: row.id.clone(),
            link: None,
            driving,
            late: None,
        }
    }

    /// The run's id, in full.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Why the payload was not taken, if a timer that was due came first. The run goes on without it.
    pub fn refusal(&self) -> Option<&str> {
        self.late.as_deref()
    }

    /// Asks the run to halt, if this engine drives it. [`wait`](Self::wait) tells when it has.
    pub fn halt(&self) {
        self.engine
            .link(&self.id)
            .inspect(|link| _ = link.send(Order::Halt));
    }

    /// The run once it has come to rest, or `None` if it is not this process that takes it there.
    pub(crate) async fn rest_here(self) -> Option<Run> {
        self.link?.ending().await.ok()?
    }

    /// Waits until the run has finished, halted or got stuck. If another process drives it, this
    /// follows along, and takes over should that process die.
    pub async fn wait(&self) -> Result<Run, Error> {
        if let Some(link) = &self.link
            && let Some(run) = link.ending().await?
        {
            return Ok(run);
        }
        Box::pin(self.follow()).await
    }

    async fn follow(&self) -> Result<Run, Error> {
        let (engine, mut link) = (&self.engine, None);
        loop {
            if let Some(link) = link.take().or_else(|| engine.link(&self.id))
                && let Some(run) = link.ending().await?
            {
                return Ok(run);
            }
            let row = engine.find(&self.id).await?;
            if !row.status.is_active() {
                let run = engine.stored_run(&row).await?;
                if !run.status.is_active() {
                    return Ok(run);
                }
            } else if !patiently(|| engine.store().is_driven(row.key)).await? {
                link = engine
                    .direct(&row, Order::Wake, self.driving.clone())
                    .await?
                    .link;
            }
            tokio::time::sleep(POLL).await;
        }
    }
}

impl Engine {
    /// A handle on a stored run, which is woken if it should be moving.
    pub(super) async fn attach(&self, row: &RunRow, driving: Driving) -> Result<RunHandle, Error> {
        if row.status.is_finished() {
            return Ok(RunHandle::at_rest(self, row, driving));
        }
        self.direct(row, Order::Wake, driving).await
    }
}

impl std::fmt::Debug for RunHandle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("RunHandle").field(&self.id).finish()
    }
}
