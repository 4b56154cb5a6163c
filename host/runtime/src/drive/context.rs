//! What a driver shares with the tasks that it starts.

use std::sync::OnceLock;

use backstitch_core::Name;
use backstitch_store::Claim;
use tokio::sync::OnceCell;

use super::Header;
use crate::call::{BoundPlugins, WaitingWrappers};
use crate::options::Driving;
use crate::{Engine, Error, Workflow};

pub struct Context {
    pub engine: Engine,
    pub workflow: Workflow,
    pub header: Header,
    pub driving: Driving,
    pub wrappers: WaitingWrappers,
    /// Set by the first write, which comes before any call.
    pub(super) claim: OnceLock<Claim>,
    powers: OnceCell<BoundPlugins>,
}

impl Context {
    pub fn new(engine: Engine, workflow: Workflow, header: Header, driving: Driving) -> Self {
        Self {
            engine,
            workflow,
            header,
            driving,
            wrappers: WaitingWrappers::default(),
            claim: OnceLock::new(),
            powers: OnceCell::new(),
        }
    }

    pub fn id(&self) -> &Name {
        &self.header.setup.id
    }

    pub fn claim(&self) -> Claim {
        *self
            .claim
            .get()
            .expect("only evaluations start before the run is stored")
    }

    /// Returns once another process may have taken the run over.
    pub async fn lost(&self) -> Error {
        self.engine.store().lost(self.claim()).await;
        Error::Unavailable(
            "this process was out of touch with the store for longer than its lease, and has let go of the run; the run can be resumed".into(),
        )
    }

    /// Loads the run's plugins, reads its secrets and opens its folders. A cancel needs none of that.
    pub async fn powers(&self) -> Result<&BoundPlugins, Error> {
        if let Some(powers) = self.powers.get() {
            return Ok(powers);
        }
        let load = || BoundPlugins::new(&self.engine, &self.workflow, &self.header);
        Box::pin(self.powers.get_or_try_init(load)).await
    }
}
