//! A node's runtime: it makes each tenant's, finds the runs that are due, and drains.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use backstitch_core::Name;
use backstitch_machine::Time;
use backstitch_net::services::ServiceRegistry;
use backstitch_runtime::local::{self, StoredGrants};
use backstitch_runtime::ports::Ports;
use backstitch_runtime::{Error, Numbers, Runs, Settings, SharedRuntime};
use backstitch_store::{RunKey, RunRow, Store};

use super::account::{Account, TenantGrants, Terms};
use super::clock::ClockWatch;
use super::compile::{CompilerCommand, NodeCompiler, TenantCompiler};
use super::residency::{NodeResidency, TenantResidency};
use super::scheduler::{Capacity, TenantScheduler};
use super::tenant::HostedRuntime;
use crate::activity::{RunActivity, TenantMonitor};
use crate::metrics::NodeLoad;
use crate::{locked, now};

/// The most parked runs that are woken when the clock is set back.
const MAX_DELAYED: usize = 1_000_000;

/// How long drivers get to park their runs once calls are no longer waited for.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(5);

pub struct NodeRuntime {
    shared: SharedRuntime,
    services: ServiceRegistry,
    capacity: Arc<Capacity>,
    residency: Arc<NodeResidency>,
    compiler: Arc<NodeCompiler>,
    activity: Arc<RunActivity>,
    clock: Mutex<ClockWatch>,
    next_account: AtomicU64,
}

impl NodeRuntime {
    /// Starts the sandbox. `settings` must have a cache folder, through which compiled plugins arrive.
    pub fn new(
        store: Arc<dyn Store>,
        mut settings: Settings,
        compiler: CompilerCommand,
        activity: Arc<RunActivity>,
    ) -> Result<Self, Error> {
        // Tenants' runs use the node's gateway, and the operator's use the file that each remembers.
        settings.set_config(None);
        settings.numbers = Numbers::Exact;
        settings.accepts_partial_ids = false;
        let compiler = NodeCompiler::new(compiler, settings.sandbox.cache_dir.clone());
        let shared = SharedRuntime::new(store, settings)?;
        let capacity = Capacity::new(shared.sandbox()?.instances())
            .map_err(|error| Error::Unavailable(format!("cannot start a thread: {error}")))?;
        Ok(Self {
            shared,
            services: ServiceRegistry::default(),
            capacity: capacity.into(),
            residency: Arc::default(),
            compiler: compiler.into(),
            activity,
            clock: Mutex::default(),
            next_account: AtomicU64::new(0),
        })
    }

    /// What serves tenants' services.
    pub fn services(&self) -> &ServiceRegistry {
        &self.services
    }

    /// A new runtime for a tenant. It shares no instance or connection with any other.
    pub fn tenant(&self, name: &Name, terms: Terms) -> HostedRuntime {
        self.new_runtime(name.clone(), Some(terms))
    }

    /// The runtime for the runs that the command left in this store.
    pub fn operator(&self) -> HostedRuntime {
        self.new_runtime(local::TENANT.into(), None)
    }

    fn new_runtime(&self, name: Name, terms: Option<Terms>) -> HostedRuntime {
        let key = self.next_account.fetch_add(1, Ordering::SeqCst);
        let account = Arc::new(Account::new(name.clone(), key, terms));
        let scheduler = Arc::new(TenantScheduler {
            capacity: self.capacity.clone(),
            account: account.clone(),
        });
        let residency = |runtime| {
            Arc::new(TenantResidency {
                node: self.residency.clone(),
                account: account.clone(),
                runtime,
            })
        };
        let runtime = Arc::new_cyclic(|runtime| {
            let ports = Ports {
                scheduler: scheduler.clone(),
                residency: residency(runtime.clone()),
                compiler: Arc::new(TenantCompiler {
                    node: self.compiler.clone(),
                    account: account.clone(),
                }),
                grants: Arc::new(TenantGrants {
                    account: account.clone(),
                    services: self.services.clone(),
                    for_operator: StoredGrants::new(self.shared.settings().clone()),
                }),
                monitor: Arc::new(TenantMonitor {
                    activity: self.activity.clone(),
                    tenant: name.clone(),
                }),
            };
            self.shared.for_tenant(name, ports)
        });
        HostedRuntime {
            residency: residency(Arc::downgrade(&runtime)),
            runtime,
            account,
            scheduler,
        }
    }

    /// Stops the drivers of a tenant that has been removed. The store would stop them only at their next write.
    pub fn close(&self, tenant: &HostedRuntime) {
        tenant.account.close();
        self.shared.wake_drivers();
    }

    /// The stored runs of a tenant, which need not have a runtime here.
    pub fn runs_of(&self, tenant: &Name) -> Runs {
        self.shared.runs_of(tenant)
    }

    /// Up to `limit` runs that should be moving and are not, and any that this node is to retry.
    pub async fn due(&self, limit: usize) -> Result<Vec<RunRow>, Error> {
        let now = now();
        self.compiler.forget_stale();
        let mut keys = self.shared.due(now, limit).await?;
        keys.extend(self.delayed_by_clock(now, limit).await?);
        let mut rows = Vec::new();
        let reads = keys.into_iter().map(|key| self.shared.row(key));
        for row in futures::future::join_all(reads).await {
            match row {
                Ok(row) => rows.extend(row),
                Err(error) => tracing::error!("{error}"),
            }
        }
        // The store may still show these as claimed by this node, and so never as due.
        let backoffs = &self.residency.backoffs;
        for (tenant, id) in backoffs.take_due(now) {
            match self.runs_of(&tenant).by_id(&id).await {
                Ok(row) => rows.extend(row),
                Err(error) => backoffs.record_failure(&tenant, &id, &error, now),
            }
        }
        Ok(rows)
    }

    /// Waits until another node may have left a run that is due, for at most `timeout`.
    pub async fn wait_for_due(&self, timeout: Duration) {
        self.shared.wait_for_due(timeout).await;
    }

    /// Up to `limit` of the parked runs whose timers have grown longer because the clock was set back.
    /// Waking one resets its timers.
    async fn delayed_by_clock(&self, now: Time, limit: usize) -> Result<Vec<RunKey>, Error> {
        let before = locked(&self.clock).time_before_jump(now);
        if let Some(before) = before {
            // A timer that is longer than the jump is at most doubled by it, and is left alone.
            let horizon = before.saturating_add(before - now);
            let mut keys = self.shared.due(horizon, MAX_DELAYED).await?;
            keys.reverse();
            locked(&self.clock).to_wake = keys;
        }
        let to_wake = &mut locked(&self.clock).to_wake;
        Ok(to_wake.split_off(to_wake.len().saturating_sub(limit)))
    }

    /// Postpones a run that is due, but whose tenant cannot be loaded.
    pub async fn retry_later(&self, row: &RunRow, error: &Error) {
        let (backoffs, now) = (&self.residency.backoffs, now());
        backoffs.record_failure(&row.tenant, &row.id, error, now);
        let due = backoffs.not_before(&row.tenant, &row.id, now);
        self.shared.postpone(row.key, due).await;
    }

    /// Starts no more calls, and parks each run as its calls end. Calls that are still going after
    /// `timeout` are cut off, and the next node repeats them, as after a crash.
    pub async fn drain(&self, timeout: Duration) {
        self.residency.start_draining();
        self.shared.wake_drivers();
        _ = tokio::time::timeout(timeout, self.shared.idle()).await;
        self.residency.start_leaving();
        self.shared.wake_drivers();
        _ = tokio::time::timeout(LEAVE_TIMEOUT, self.shared.idle()).await;
    }

    /// Whether every instance is in use.
    pub fn is_full(&self) -> bool {
        self.capacity.instances.is_full()
    }

    pub fn load(&self) -> NodeLoad {
        let (calls, waiting_calls) = self.capacity.instances.load();
        NodeLoad {
            runs: self.shared.driver_count(),
            calls,
            waiting_calls,
            runs_set_aside: self.residency.backoffs.pending(),
        }
    }
}
