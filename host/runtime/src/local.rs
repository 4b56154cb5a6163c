//! The [ports](crate::ports) of a single process with one tenant: the library and the command.

use std::sync::Arc;

use async_trait::async_trait;
use backstitch_core::Name;
use backstitch_machine::Time;
use backstitch_sandbox::Sandbox;
use futures::future::BoxFuture;
use tokio::sync::Semaphore;
use tracing::Span;

use crate::call::read_secrets;
use crate::ports::{
    Compiled, Compiler, GrantSource, Granted, HostState, LockPoller, LockWaiter, Monitor,
    PermitState, Ports, Residency, Resource, Scheduler,
};
use crate::services::ServiceRegistries;
use crate::{Error, Grants, Settings, Update, Workflow};

/// The tenant of the runs that the library and the command start.
pub const TENANT: &str = "";

pub(crate) fn ports(settings: &Arc<Settings>) -> Ports {
    let instances = Semaphore::new(settings.sandbox.instances.max(1) as usize);
    Ports {
        scheduler: Arc::new(TokioScheduler { instances }),
        residency: Arc::new(StayInMemory),
        compiler: Arc::new(InProcessCompiler),
        grants: Arc::new(StoredGrants::new(settings.clone())),
        monitor: Arc::new(NoMonitor),
    }
}

/// Spawns onto tokio, and hands out instances first come, first served.
struct TokioScheduler {
    instances: Semaphore,
}

impl Scheduler for TokioScheduler {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(task);
    }

    fn try_acquire(&self, resource: Resource) -> bool {
        match resource {
            Resource::Instance => self.instances.try_acquire().map(|it| it.forget()).is_ok(),
            // The sandbox queues evaluations itself.
            Resource::Evaluator => true,
        }
    }

    fn acquire(&self, resource: Resource, _is_rollback: bool) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            if resource == Resource::Instance {
                let permit = self.instances.acquire().await;
                permit.expect("the semaphore is never closed").forget();
            }
        })
    }

    fn release(&self, resource: Resource, _: PermitState) {
        if resource == Resource::Instance {
            self.instances.add_permits(1);
        }
    }

    fn try_idle(&self, _is_once: bool) -> Option<PermitState> {
        Some(PermitState::Idle)
    }

    fn end_idle(&self, _: PermitState) {}
}

/// Keeps each run until it comes to rest. One that cannot be driven waits for a caller to resume it.
struct StayInMemory;

impl Residency for StayInMemory {
    fn state(&self) -> HostState {
        HostState::Open
    }

    fn parks_until(&self, _due: Time, _records: u64) -> bool {
        false
    }

    fn lock_waiter(&self, _lock: Name, poller: LockPoller) -> Box<dyn LockWaiter> {
        Box::new(poller)
    }

    fn wakes_undriven_runs(&self) -> bool {
        false
    }

    fn driver_failed(&self, id: &Name, error: &Error) {
        tracing::error!(run = &**id, "{error}");
    }

    fn retry_later(&self, _id: &Name, _error: &Error) {}

    fn not_before(&self, _id: &Name, due: Time) -> Time {
        due
    }
}

/// Compiles on this process's threads, and leaves it to callers to keep workflows loaded.
struct InProcessCompiler;

#[async_trait]
impl Compiler for InProcessCompiler {
    async fn compile(
        &self,
        sandbox: &Sandbox,
        bytes: Arc<[u8]>,
        on_cache_miss: &(dyn Fn() + Sync),
    ) -> Result<Compiled, Error> {
        let plugin = sandbox.load(bytes.clone(), on_cache_miss).await;
        Ok((plugin.map_err(Error::invalid)?, bytes))
    }

    fn workflow_used(&self, _: &Workflow) {}
}

/// Gives each run the grants that it was started with. Secrets come from files, the settings and
/// the environment, and services from the config file.
pub struct StoredGrants {
    settings: Arc<Settings>,
    services: ServiceRegistries,
}

impl StoredGrants {
    /// With the secrets and the config file of `settings`.
    pub fn new(settings: Arc<Settings>) -> Self {
        Self {
            settings,
            services: ServiceRegistries::default(),
        }
    }
}

impl GrantSource for StoredGrants {
    fn resolve(&self, stored: &Grants) -> Result<Granted, Error> {
        Ok(Granted {
            replacement: None,
            secrets: read_secrets(&self.settings.secrets, stored)?,
            services: self.services.router(&self.settings, stored)?,
            keeps_instances: true,
        })
    }
}

/// Reads the granted secrets from the environment and from files, and removes the files' paths
/// from `grants`.
pub fn take_secrets(grants: &mut Grants) -> Result<Vec<(String, String)>, Error> {
    let values = read_secrets(&Default::default(), grants)?;
    grants.secret_files.clear();
    Ok(values)
}

struct NoMonitor;

impl Monitor for NoMonitor {
    fn observe(&self, _: Update<'_>) {}

    fn link_span(&self, _: &Span, _traceparent: Option<&str>, _tracestate: Option<&str>) {}

    fn traceparent(&self) -> Option<String> {
        None
    }
}
