//! The engine, and what can be asked of a run.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::SystemTime;

use backstitch_core::{Json, Name, json};
use backstitch_machine::{Addressee, Time};
use backstitch_sandbox::{Connections, Evaluator, Sandbox, Warm};
use backstitch_store::Store;
use tokio::sync::Semaphore;

use crate::drive::{Drivers, Launch, Order};
use crate::hosting::Account;
use crate::options::Driving;
use crate::services::Gateways;
use crate::setup::Settings;
use crate::workflow::Loaded;
use crate::{Error, Limits, Resume, RunHandle, Start, Update, Workflow, locked};

/// The tenant of every run that is not on a server.
const LOCAL: &str = "";

/// Loads workflows and drives their runs. Make one for the process; clones share it.
///
/// Wherever a run's id is asked for, a generated one may be cut to a unique prefix or suffix of six
/// characters or more.
#[derive(Clone)]
pub struct Engine {
    pub(crate) shared: Arc<Shared>,
    pub(crate) tenant: Arc<Tenant>,
}

/// What all tenants share.
pub(crate) struct Shared {
    pub store: Arc<dyn Store>,
    pub settings: Settings,
    pub drivers: Drivers,
    pub gateways: Gateways,
    /// The workflows in use, by the digest of their pin.
    pub workflows: Mutex<HashMap<Name, Weak<Loaded>>>,
    /// One for each of the sandbox's instances. A server shares them out by itself.
    pub instances: Arc<Semaphore>,
    /// Instances that wrappers may keep while their bodies run. The rest are for those bodies.
    pub waiting_wrappers: Arc<Semaphore>,
    sandbox: OnceLock<Result<Sandbox, Error>>,
}

/// What is never shared between tenants.
pub(crate) struct Tenant {
    pub name: Name,
    /// `None` unless the engine is a server's.
    pub account: Option<Account>,
    equipment: OnceLock<Equipment>,
}

impl Tenant {
    pub fn new(name: Name, account: Option<Account>) -> Self {
        Self {
            name,
            account,
            equipment: OnceLock::new(),
        }
    }
}

pub(crate) struct Equipment {
    pub sandbox: Sandbox,
    pub connections: Connections,
    /// For `reuse: tenant`.
    pub warm: Warm,
    evaluators: Mutex<Vec<(Limits, Evaluator)>>,
}

impl Equipment {
    pub fn evaluator(&self, limits: Limits) -> Evaluator {
        let mut evaluators = locked(&self.evaluators);
        let position = evaluators
            .iter()
            .position(|(known, _)| *known == limits)
            .unwrap_or_else(|| {
                evaluators.push((limits, Evaluator::new(&self.sandbox, limits.0)));
                evaluators.len() - 1
            });
        evaluators[position].1.clone()
    }
}

impl Engine {
    pub(crate) fn new(store: Arc<dyn Store>, settings: Settings) -> Self {
        let instances = settings.sandbox.instances.max(1) as usize;
        let shared = Shared {
            store,
            settings,
            drivers: Drivers::default(),
            gateways: Gateways::default(),
            workflows: Mutex::default(),
            instances: Semaphore::new(instances).into(),
            waiting_wrappers: Semaphore::new(instances / 2).into(),
            sandbox: OnceLock::new(),
        };
        Self {
            shared: shared.into(),
            tenant: Tenant::new(LOCAL.into(), None).into(),
        }
    }

    /// Starts a run, and returns once it is durable. It goes on by itself from there.
    ///
    /// If its [id](Start::id) is taken, this attaches to that run, and takes it over if its process died.
    pub async fn start(&self, workflow: &Workflow, start: Start) -> Result<RunHandle, Error> {
        self.launch(Launch::new(self, workflow, start)?).await
    }

    /// Carries on a run that is halted or whose process died, or gives a payload to a live one.
    pub async fn resume(&self, id: &str, resume: Resume) -> Result<RunHandle, Error> {
        let addressee = resume
            .step
            .as_deref()
            .map(|path| Addressee::Step(path.into()));
        let addressee = addressee.or_else(|| resume.payload.as_ref().map(|_| Addressee::Sole));
        self.resume_run(&self.find(id).await?, addressee, resume)
            .await
    }

    /// Gives the payload to the `interrupt` that waits on `correlation_id`, and carries its run on.
    /// A run that was halted on request takes the payload, and stays halted.
    pub async fn resume_correlated(
        &self,
        correlation_id: &str,
        resume: Resume,
    ) -> Result<RunHandle, Error> {
        let row = match self
            .store()
            .listener(&self.tenant.name, correlation_id)
            .await?
        {
            Some(key) => self.store().run(key).await?,
            None => None,
        };
        let row = row.ok_or_else(|| {
            Error::NotFound(format!(
                "nothing is waiting on the correlation id `{correlation_id}`"
            ))
        })?;
        self.resume_run(
            &row,
            Some(Addressee::Correlation(correlation_id.into())),
            resume,
        )
        .await
    }

    async fn resume_run(
        &self,
        row: &backstitch_store::RunRow,
        addressee: Option<Addressee>,
        resume: Resume,
    ) -> Result<RunHandle, Error> {
        let payload = shallow_enough(
            "the payload",
            resume.payload.as_ref().map(Json::from).unwrap_or_default(),
        )?;
        self.direct(
            row,
            Order::Resume(addressee.map(|addressee| (addressee, payload))),
            resume.driving,
        )
        .await
    }

    /// Rolls a run back, or tries again what keeps it stuck. `skip` has the paths of outstanding
    /// steps that a person has settled. It reaches a run that another process drives.
    pub async fn undo(&self, id: &str, skip: &[&str]) -> Result<RunHandle, Error> {
        self.direct(
            &self.find(id).await?,
            Order::Undo(skip.iter().map(|path| Name::from(*path)).collect()),
            Driving::default(),
        )
        .await
    }

    /// Stops a run and undoes nothing. It reaches a run that another process drives, and one that
    /// is damaged.
    pub async fn cancel(&self, id: &str, reason: Option<&str>) -> Result<RunHandle, Error> {
        self.cancel_run(&self.find(id).await?, reason.map(Name::from))
            .await
    }

    pub(crate) fn store(&self) -> &dyn Store {
        &*self.shared.store
    }

    /// The sandbox is started when it is first needed, which listing runs never does.
    pub(crate) fn equipment(&self) -> Result<&Equipment, Error> {
        let start = || {
            Sandbox::new(self.shared.settings.sandbox.clone())
                .map_err(|error| Error::Unavailable(error.to_string()))
        };
        let sandbox = self
            .shared
            .sandbox
            .get_or_init(start)
            .as_ref()
            .map_err(Error::clone)?;
        Ok(self.tenant.equipment.get_or_init(|| Equipment {
            sandbox: sandbox.clone(),
            connections: sandbox.connections(),
            warm: Warm::new(sandbox),
            evaluators: Mutex::default(),
        }))
    }

    pub(crate) fn observe(&self, update: Update<'_>) {
        if let Some(account) = self.account() {
            account.watcher().observe(&self.tenant.name, update);
        }
        self.shared
            .settings
            .observers
            .iter()
            .for_each(|observer| observer(update));
    }

    pub(crate) fn now(&self) -> Time {
        SystemTime::UNIX_EPOCH
            .elapsed()
            .map_or(0, |elapsed| elapsed.as_micros() as Time)
    }
}

impl std::fmt::Debug for Engine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Engine").finish_non_exhaustive()
    }
}

/// A deeper value could be journaled but not read back.
pub(crate) fn shallow_enough(what: &str, value: Json) -> Result<Json, Error> {
    match value.depth() {
        0..=json::MAX_DEPTH => Ok(value),
        _ => Err(Error::Invalid(format!(
            "{what} nests more than {} levels deep; flatten it",
            json::MAX_DEPTH
        ))),
    }
}
