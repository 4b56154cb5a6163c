//! Executes the commands of a run's state machine: calls, evaluations and reads of the undo log.

mod admission;
mod bound_plugins;
mod evaluate;
mod execute;
mod host;
mod marks;
mod native;
mod plugin;
mod wire;
mod wrappers;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub(crate) use admission::Admission;
use backstitch_core::Name;
use backstitch_machine::{Invocation, Redactor, Reply};
use backstitch_store::Claim;
use bound_plugins::BoundPlugins;
pub(crate) use bound_plugins::read_secrets;
pub(crate) use evaluate::resolve;
pub(crate) use execute::{DirectExecutor, execute};
pub use execute::{Executor, PendingCall};
use futures::future::BoxFuture;
pub(crate) use marks::Marks;
use tokio::sync::OnceCell;
use wrappers::WaitingWrappers;

use crate::environment::Environment;
use crate::journal::Header;
use crate::{Error, Pool, Workflow};

/// Executes the calls of `spawn` steps. Those start drivers, which are a layer above this module.
pub(crate) trait Spawner: Send + Sync {
    fn call(
        self: Arc<Self>,
        parent: &RunContext,
        invocation: Arc<Invocation>,
        redactor: Redactor,
    ) -> BoxFuture<'_, Result<Reply, Error>>;
}

/// The options of a run that also apply to the runs that it spawns.
pub(crate) struct Inherited {
    pub pool: Option<Pool>,
    pub halt_timeout: Duration,
}

/// What a run's driver shares with the commands that it has in flight.
pub(crate) struct RunContext {
    pub env: Arc<Environment>,
    pub workflow: Workflow,
    pub header: Header,
    pub inherited: Inherited,
    pub wrappers: WaitingWrappers,
    spawner: Arc<dyn Spawner>,
    /// Set at the latest by the first write, which comes before any call.
    claim: OnceLock<Claim>,
    bound_plugins: OnceCell<BoundPlugins>,
}

impl RunContext {
    pub fn new(
        env: Arc<Environment>,
        spawner: Arc<dyn Spawner>,
        workflow: Workflow,
        header: Header,
        inherited: Inherited,
    ) -> Self {
        Self {
            env,
            workflow,
            header,
            inherited,
            wrappers: WaitingWrappers::default(),
            spawner,
            claim: OnceLock::new(),
            bound_plugins: OnceCell::new(),
        }
    }

    pub fn id(&self) -> &Name {
        &self.header.setup.id
    }

    pub fn set_claim(&self, claim: Claim) {
        _ = self.claim.set(claim);
    }

    /// `None` until the run is stored.
    pub fn try_claim(&self) -> Option<Claim> {
        self.claim.get().copied()
    }

    pub fn claim(&self) -> Claim {
        self.try_claim()
            .expect("only evaluations start before the run is stored")
    }

    /// Completes once another process may have taken the run over.
    pub async fn claim_lost(&self) -> Error {
        self.env.store.lost(self.claim()).await;
        Error::Unavailable(
            "this process was out of touch with the store for longer than its lease, and has let go of the run; the run can be resumed".into(),
        )
    }

    /// Loads the run's plugins, reads its secrets and opens its folders. That is done on first use,
    /// since a cancel needs none of it.
    pub async fn bound_plugins(&self) -> Result<&BoundPlugins, Error> {
        if let Some(bound_plugins) = self.bound_plugins.get() {
            return Ok(bound_plugins);
        }
        let load = || BoundPlugins::new(&self.env, &self.workflow, &self.header);
        Box::pin(self.bound_plugins.get_or_try_init(load)).await
    }
}
