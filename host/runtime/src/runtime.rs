//! Puts the parts together: what a process has once, and what each tenant has.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use backstitch_core::expression::Template;
use backstitch_core::{Json, Name};
use backstitch_machine::{Addressee, Event, Time};
use backstitch_sandbox::Sandbox;
use backstitch_store::{News, RunKey, RunRow, Store};
use tokio::sync::Semaphore;

use crate::control::{self, Controller};
use crate::drive::Drivers;
use crate::environment::Environment;
use crate::history::History;
use crate::load::{PluginCompiler, WorkflowCache};
use crate::observers::Observers;
use crate::ports::Ports;
use crate::sandbox::{LazySandbox, TenantSandbox};
use crate::{
    DriveOptions, Error, Limits, Loader, Pins, Resume, RunHandle, Runs, Settings, Start, Workflow,
    call, journal, local, store,
};

/// What all the tenants of a process share: the store, the sandbox and the table of drivers.
pub struct SharedRuntime {
    store: Arc<dyn Store>,
    settings: Arc<Settings>,
    sandbox: Arc<LazySandbox>,
    drivers: Arc<Drivers>,
    workflows: Arc<WorkflowCache>,
    waiting_wrappers: Arc<Semaphore>,
}

impl SharedRuntime {
    /// Fails if the settings cannot be used.
    pub fn new(store: Arc<dyn Store>, settings: Settings) -> Result<Self, Error> {
        settings.check()?;
        Ok(Self::with_checked_settings(store, settings))
    }

    fn with_checked_settings(store: Arc<dyn Store>, settings: Settings) -> Self {
        let instances = settings.sandbox.instances as usize;
        Self {
            sandbox: LazySandbox::new(settings.sandbox.clone()).into(),
            drivers: Drivers::new(store.clone()).into(),
            workflows: Arc::default(),
            waiting_wrappers: Semaphore::new(instances / 2).into(),
            settings: settings.into(),
            store,
        }
    }

    /// A runtime for a tenant. It shares no instance or connection with any other that this returns.
    pub fn for_tenant(&self, tenant: Name, ports: Ports) -> Runtime {
        let sandbox = Arc::new(TenantSandbox::new(self.sandbox.clone()));
        let observers = Observers {
            monitor: ports.monitor.clone(),
            settings: self.settings.clone(),
        };
        let compiler = PluginCompiler {
            port: ports.compiler.clone(),
            sandbox: self.sandbox.clone(),
            observers: observers.clone(),
        };
        let env = Environment {
            runs: self.runs_of(&tenant),
            tenant,
            settings: self.settings.clone(),
            store: self.store.clone(),
            ports,
            observers,
            sandbox,
            pins: Pins::new(self.store.clone(), self.workflows.clone(), compiler),
            waiting_wrappers: self.waiting_wrappers.clone(),
        };
        Runtime(Arc::new(Controller {
            env: env.into(),
            drivers: self.drivers.clone(),
        }))
    }

    /// The runtime of a process that has one tenant, with the [`local`] ports.
    pub fn into_local(self) -> Runtime {
        self.for_tenant(local::TENANT.into(), local::ports(&self.settings))
    }

    /// How it was set up.
    pub fn settings(&self) -> &Arc<Settings> {
        &self.settings
    }

    /// The sandbox, which this starts if need be.
    pub fn sandbox(&self) -> Result<&Sandbox, Error> {
        self.sandbox.get()
    }

    /// The stored runs of a tenant.
    pub fn runs_of(&self, tenant: &Name) -> Runs {
        Runs {
            store: self.store.clone(),
            tenant: tenant.clone(),
            settings: self.settings.clone(),
        }
    }

    /// Up to `limit` runs, of any tenant, that have no driver and are due by `time`.
    pub async fn due(&self, time: Time, limit: usize) -> Result<Vec<RunKey>, Error> {
        Ok(self.store.due(time, limit).await?)
    }

    /// Waits until another process may have left a run that is due, for at most `timeout`.
    pub async fn wait_for_due(&self, timeout: Duration) {
        _ = tokio::time::timeout(timeout, self.store.news(News::Work, timeout)).await;
    }

    /// The run with this key, of any tenant.
    pub async fn row(&self, key: RunKey) -> Result<Option<RunRow>, Error> {
        Ok(self.store.run(key).await?)
    }

    /// Makes a run that has no driver due at `due`. It does nothing if the store fails.
    pub async fn postpone(&self, run: RunKey, due: Time) {
        // Claiming a run would fence its driver, even one in this process.
        if let Ok(false) = self.store.is_driven(run).await
            && let Ok(Some(claim)) = self.store.claim(run).await
        {
            journal::release_claim(&*self.store, claim, Some(due)).await;
        }
    }

    /// Has every driver take a turn, so that it sees a new [state](crate::ports::Residency::state).
    pub fn wake_drivers(&self) {
        self.drivers.send_to_all(&Event::Tick);
    }

    /// How many runs this process is driving.
    pub fn driver_count(&self) -> usize {
        self.drivers.count()
    }

    /// Waits until this process drives no run.
    pub async fn idle(&self) {
        self.drivers.idle().await;
    }
}

/// Loads one tenant's workflows and drives its runs. Clones share it.
#[derive(Clone)]
pub struct Runtime(Arc<Controller>);

impl Runtime {
    /// Opens a SQLite file, a `postgres://` URL or `memory`, and uses the [`local`] ports.
    pub async fn open(location: impl Into<PathBuf>, settings: Settings) -> Result<Self, Error> {
        // Bad settings must not leave a new store behind.
        settings.check()?;
        let store = store::open(location.into()).await?;
        Ok(SharedRuntime::with_checked_settings(store, settings).into_local())
    }

    /// Loads, inspects and packs workflows.
    pub fn loader(&self) -> Loader<'_> {
        Loader::new(&self.0.env.settings, &self.0.env.pins)
    }

    /// The workflows that are in the store.
    pub fn pins(&self) -> &Pins {
        &self.0.env.pins
    }

    /// Finds, lists and prunes runs.
    pub fn runs(&self) -> &Runs {
        &self.0.env.runs
    }

    /// Shows what runs have done.
    pub fn history(&self) -> History<'_> {
        History::new(&self.0.env)
    }

    /// Starts a run, or attaches to the one that has its id. Returns once it is durable.
    pub async fn start(&self, workflow: &Workflow, start: Start) -> Result<RunHandle, Error> {
        control::start(&self.0, workflow, start).await
    }

    /// Continues a run that is halted or whose process died, or gives a payload to a live one.
    pub async fn resume(&self, id: &str, resume: Resume) -> Result<RunHandle, Error> {
        let addressee = match (&resume.step, &resume.payload) {
            (Some(path), _) => Some(Addressee::Step(path.as_str().into())),
            (None, Some(_)) => Some(Addressee::Sole),
            (None, None) => None,
        };
        let row = self.runs().find(id).await?;
        self.request(&row, resume.request(addressee)?, resume.options)
            .await
    }

    /// Gives the payload to the `interrupt` that waits on `correlation_id`.
    pub async fn resume_correlated(
        &self,
        correlation_id: &str,
        resume: Resume,
    ) -> Result<RunHandle, Error> {
        let row = self.runs().by_correlation_id(correlation_id).await?;
        let request = resume.request(Some(Addressee::Correlation(correlation_id.into())))?;
        self.request(&row, request, resume.options).await
    }

    /// Rolls a run back, or retries what keeps it stuck. `skip` has the paths of outstanding steps
    /// that a person has settled.
    pub async fn undo(
        &self,
        id: &str,
        skip: &[impl AsRef<str> + Sync],
        options: DriveOptions,
    ) -> Result<RunHandle, Error> {
        let row = self.runs().find(id).await?;
        let skip = skip.iter().map(|path| path.as_ref().into()).collect();
        self.request(&row, Event::Undo { skip }, options).await
    }

    /// Stops a run and undoes nothing. It works on a damaged run too.
    pub async fn cancel(&self, id: &str, reason: Option<&str>) -> Result<RunHandle, Error> {
        let row = self.runs().find(id).await?;
        control::cancel(&self.0, &row, reason.map(Name::from)).await
    }

    /// Drives the run if it would move by itself: its process died, or a timer is due.
    pub async fn wake(&self, row: &RunRow) -> Result<(), Error> {
        let options = DriveOptions::default();
        self.0.deliver(row, Event::Tick, &options).await.map(drop)
    }

    async fn request(
        &self,
        row: &RunRow,
        request: Event,
        options: DriveOptions,
    ) -> Result<RunHandle, Error> {
        RunHandle::after_request(&self.0, row, request, options).await
    }

    /// Halts every run that this process is driving. A rollback goes on.
    pub fn halt_all(&self) {
        self.0.drivers.send_to_all(&Event::Halt);
    }

    /// Waits until this process drives no run, spawned ones included.
    pub async fn idle(&self) {
        self.0.drivers.idle().await;
    }

    /// Evaluates a template outside any run. The inner error says why it has no value.
    pub async fn resolve(
        &self,
        template: &Template,
        variables: &Json,
        limits: Limits,
    ) -> Result<Result<Json, String>, Error> {
        let value = call::resolve(&self.0.env, limits, template, &[], variables).await?;
        Ok(value.map_err(|failure| failure.message.to_string()))
    }
}
