//! One tenant's engine, and its standing on this node.

use std::ops::Deref;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use backstitch_core::expression::Template;
use backstitch_core::plan::Plan;
use backstitch_core::{Json, Name};
use backstitch_store::{Pin, RunRow};
use futures::TryFutureExt;
use tokio::sync::oneshot;

use super::{Commons, Host, Slot, Watcher, cpu};
use crate::drive::{Header, Launch, Order};
use crate::engine::Tenant;
use crate::options::Driving;
use crate::{Engine, Error, Grants, Limits, Run, RunHandle, RunSummary, Start, Workflow, locked};

/// Gives a secret's value, or says why it has none.
type Vault = Box<dyn Fn(&str) -> Result<String, String> + Send + Sync>;

/// What the operator allows a tenant. A run is held to the terms of when it was last loaded.
pub struct Terms {
    /// What its plugins may reach.
    pub grants: Grants,
    /// The only source of its secrets.
    pub secret: Vault,
    /// How many calls it may have in flight on this node.
    pub max_calls: usize,
    /// Whether `reuse` keeps instances, whose memory no call accounts for.
    pub keeps_instances: bool,
}

impl Terms {
    pub(crate) fn secrets(&self) -> Result<Vec<(String, String)>, Error> {
        let names = self.grants.sandbox.secrets();
        names
            .map(|name| Ok((name.clone(), (self.secret)(name).map_err(Error::Invalid)?)))
            .collect()
    }
}

pub(crate) struct Account {
    pub(super) commons: Arc<Commons>,
    pub(super) name: Name,
    /// Unlike the name, never used again.
    pub(super) key: u64,
    /// `None` for the operator's own runs.
    terms: Mutex<Option<Arc<Terms>>>,
    is_closed: AtomicBool,
}

impl Account {
    pub fn terms(&self) -> Option<Arc<Terms>> {
        locked(&self.terms).clone()
    }

    fn max_calls(&self) -> usize {
        self.terms().map_or(usize::MAX, |terms| terms.max_calls)
    }

    /// Gives `None` if the call would have to wait.
    pub fn try_call_slot(&self) -> Option<Slot> {
        self.commons.calls.try_take(self.key, self.max_calls())
    }

    /// A rollback goes first, so that a tenant's backlog never holds one up.
    pub async fn call_slot(&self, is_rollback: bool) -> Slot {
        self.commons
            .calls
            .take(self.key, self.max_calls(), is_rollback)
            .await
    }

    /// An evaluation never waits, so more than a few for each core would only take memory.
    pub async fn evaluation_slot(&self) -> Slot {
        self.commons
            .evaluations
            .take(self.key, self.max_calls().min(cpu::most_turns()), false)
            .await
    }

    pub fn watcher(&self) -> &dyn Watcher {
        &*self.commons.watcher
    }

    pub fn keep(&self, workflow: &Workflow) {
        locked(&self.commons.recent).keep(workflow);
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::SeqCst)
    }

    pub fn is_draining(&self) -> bool {
        self.commons.is_draining.load(Ordering::SeqCst)
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.commons.cpu.forget(self.key);
    }
}

impl Engine {
    /// `None` unless this is on a server.
    pub(crate) fn account(&self) -> Option<&Account> {
        self.tenant.account.as_ref()
    }

    /// Starts a task, which on a server takes from the tenant's share of the CPU.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        match self.account() {
            Some(account) => account.commons.cpu.spawn(account.key, task),
            None => _ = tokio::spawn(task),
        }
    }
}

/// One tenant's engine. Clones share it.
#[derive(Clone)]
pub struct Hosted(Engine);

impl Deref for Hosted {
    type Target = Engine;

    fn deref(&self) -> &Engine {
        &self.0
    }
}

impl Hosted {
    pub(super) fn new(host: &Host, name: Name, terms: Option<Terms>) -> Self {
        let account = Account {
            commons: host.commons.clone(),
            name: name.clone(),
            key: host.commons.last_account.fetch_add(1, Ordering::SeqCst),
            terms: Mutex::new(terms.map(Arc::new)),
            is_closed: AtomicBool::new(false),
        };
        Self(Engine {
            shared: host.engine.shared.clone(),
            tenant: Tenant::new(name, Some(account)).into(),
        })
    }

    /// Replaces the terms.
    pub fn set_terms(&self, terms: Terms) {
        if let Some(account) = self.account() {
            *locked(&account.terms) = Some(terms.into());
        }
    }

    /// Cuts off the runs of a tenant that has been removed. The store would stop them only at their next write.
    pub fn close(&self) {
        if let Some(account) = self.account() {
            account.is_closed.store(true, Ordering::SeqCst);
            self.tell_all(&Order::Wake);
        }
    }

    /// Starts a task on the tenant's share of the CPU.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.0.spawn(Box::pin(task));
    }

    /// Awaits `work` on the tenant's share of the CPU. Dropping this cuts it off.
    pub fn serve<F: Future<Output: Send> + Send + 'static>(
        &self,
        work: F,
    ) -> impl Future<Output = Result<F::Output, Error>> + use<F> {
        let ((mut reply, output), work) = (oneshot::channel(), Box::pin(work));
        self.0.spawn(async move {
            tokio::select! {
                biased;
                () = reply.closed() => {}
                output = work => drop(reply.send(output)),
            }
        });
        output.map_err(|_| Error::Unavailable("a request broke off; try again".into()))
    }

    /// Whether it has calls that wait for nothing but its own quota.
    pub fn is_past_call_quota(&self) -> bool {
        self.account()
            .is_some_and(|account| account.commons.calls.is_past_quota(account.key))
    }

    /// What to store, so that [`workflow`](Self::workflow) can give this back on any node.
    pub async fn pin(&self, workflow: &Workflow) -> Result<Arc<Pin>, Error> {
        self.account().inspect(|account| account.keep(workflow));
        Ok(self.code(workflow).await?.pin.clone())
    }

    /// The workflow whose pin has this digest.
    pub async fn workflow(&self, pin: &Name) -> Result<Workflow, Error> {
        self.pinned(pin).await
    }

    /// Starts a run that is filed under `name`. Its id attaches to a run of any version with that name.
    pub async fn start_deployed(
        &self,
        name: &Name,
        workflow: &Workflow,
        start: Start,
    ) -> Result<RunHandle, Error> {
        let mut launch = Launch::new(self, workflow, start)?;
        launch.header.deployed_as = Some(name.clone());
        self.launch(launch).await
    }

    /// The run once it has come to rest, with no read of the store. `None` if it leaves this node first.
    pub async fn rest(handle: RunHandle) -> Option<Run> {
        handle.rest_here().await
    }

    /// The value of a template outside any run, or why it has none.
    pub async fn resolve(
        &self,
        template: &Template,
        variables: &Json,
        limits: Limits,
    ) -> Result<Result<Json, String>, Error> {
        let value = crate::call::resolve(self, limits, template, &[], variables).await?;
        Ok(value.map_err(|failure| failure.message.to_string()))
    }

    /// Has the run move if it would by itself. If it cannot, it is set aside.
    pub async fn wake(&self, row: &RunRow) {
        if let Err(error) = self.direct(row, Order::Wake, Driving::default()).await {
            self.set_back(&row.id, &error);
        }
    }

    /// The run with this id, which is written in full.
    pub async fn row(&self, id: &str) -> Result<RunRow, Error> {
        self.find(id).await
    }

    /// Where the run stands.
    pub async fn report(&self, row: &RunRow) -> Result<Run, Error> {
        self.stored_run(row).await
    }

    /// The run as lists show it.
    pub fn summary(row: &RunRow) -> RunSummary {
        RunSummary::new(row)
    }

    /// The run's own plan, inputs and context. What is sensitive is left out, and the rest is whole,
    /// but for what a parent run was hiding.
    pub async fn origin(&self, row: &RunRow) -> Result<(Arc<Plan>, Json, Json), Error> {
        let (header, workflow) = Header::read(self, row).await?;
        let (plan, setup) = (header.plan(&workflow)?, &header.setup);
        let (redactor, restorer) = (setup.inherited_redactor(), setup.tags.restorer());
        let hide = |value| redactor.value(&restorer.value(value));
        let inputs = hide(&setup.inputs);
        let inputs = plan.inputs.iter().filter_map(|(name, input)| {
            Some((&**name, input.without_sensitive(inputs.get(name)?)?))
        });
        Ok((plan.clone(), Json::object(inputs), hide(&setup.context)))
    }
}

/// Reads the secrets that `grants` names from the environment and from files, which it then forgets.
pub fn secret_values(grants: &mut Grants) -> Result<Vec<(String, String)>, Error> {
    let values = crate::call::read_secrets(&Default::default(), grants)?;
    grants.secret_files.clear();
    Ok(values)
}

/// The most memory that one call may use.
pub fn call_memory(limits: Limits) -> u64 {
    limits.0.max_memory
}
