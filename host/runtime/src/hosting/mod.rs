//! What a server needs of the engine: many tenants over one sandbox and one store.
//!
//! This is an internal part of `backstitch-server`, and may change in any release.

mod clock;
mod compile;
mod cpu;
mod parking;
mod reader;
mod recent;
mod setbacks;
mod slots;
mod tenant;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use backstitch_core::Name;
use backstitch_machine::Time;
use backstitch_store::{RunKey, RunRow};
pub use compile::{Compiler, compile_for_parent};
pub(crate) use parking::Parking;
pub use reader::{Heard, News, Reader};
pub(crate) use slots::Slot;
pub(crate) use tenant::Account;
pub use tenant::{Hosted, Terms, call_memory, secret_values};

use crate::drive::Order;
pub use crate::drive::is_damage;
pub use crate::grants::{grants_by_kind, grants_by_kind_mut};
pub use crate::history::{Revision, cures};
pub use crate::setup::open_shared;
use crate::{Engine, EngineBuilder, Error, Update};

/// How many evaluators the sandbox has.
const EVALUATORS: usize = 32;

/// How many plugins are compiled at once. A tenant has one of these at most.
const COMPILERS: usize = 2;

/// How many parked runs are woken when the clock is set back.
const MAX_HELD_UP: usize = 1_000_000;

/// Hears what every tenant's runs do, and ties their spans into traces.
pub trait Watcher: Send + Sync + 'static {
    /// As an [observer](crate::EngineBuilder::observer).
    fn observe(&self, tenant: &str, update: Update<'_>);

    /// Makes a run's new span part of the trace that started the run.
    fn adopt(
        &self,
        span: &tracing::Span,
        tenant: &str,
        traceparent: Option<&str>,
        tracestate: Option<&str>,
    );

    /// The `traceparent` of the current span, if spans are being recorded.
    fn traceparent(&self) -> Option<String>;
}

/// One node's engine. Clones share it.
#[derive(Clone)]
pub struct Host {
    engine: Engine,
    commons: Arc<Commons>,
}

/// What the tenants of a node contend for.
pub(crate) struct Commons {
    cpu: Arc<cpu::Cpu>,
    calls: Arc<slots::Slots>,
    evaluations: Arc<slots::Slots>,
    compilations: Arc<slots::Slots>,
    compiler: Compiler,
    recent: Mutex<recent::Recent>,
    setbacks: Mutex<setbacks::Setbacks>,
    clock: Mutex<clock::ClockWatch>,
    lock_queues: parking::LockQueues,
    watcher: Arc<dyn Watcher>,
    last_account: AtomicU64,
    is_draining: AtomicBool,
    is_leaving: AtomicBool,
}

/// What a node is doing.
pub struct Load {
    /// Runs that it has in memory.
    pub runs: usize,
    /// Calls that hold an instance.
    pub calls: usize,
    /// Calls that wait for one.
    pub waiting_calls: usize,
    /// Runs that it could not drive, and will try again.
    pub runs_set_aside: usize,
}

impl Host {
    /// Starts the sandbox. `builder` must have a cache folder, through which compiled plugins arrive.
    pub async fn new(
        mut builder: EngineBuilder,
        compiler: Compiler,
        watcher: Arc<dyn Watcher>,
    ) -> Result<Self, Error> {
        // Tenants' runs use the gateway, and the others the file that each remembers.
        builder.settings.config = None;
        let engine = builder.exact_numbers().build().await?;
        let commons = Commons {
            cpu: cpu::Cpu::start()
                .map_err(|error| Error::Unavailable(format!("cannot start a thread: {error}")))?,
            calls: slots::Slots::new(engine.equipment()?.sandbox.instances()),
            evaluations: slots::Slots::new(EVALUATORS),
            compilations: slots::Slots::new(COMPILERS),
            compiler,
            recent: Mutex::default(),
            setbacks: Mutex::default(),
            clock: Mutex::default(),
            lock_queues: parking::LockQueues::default(),
            watcher,
            last_account: AtomicU64::new(0),
            is_draining: AtomicBool::new(false),
            is_leaving: AtomicBool::new(false),
        };
        Ok(Self {
            engine,
            commons: commons.into(),
        })
    }

    /// What stands behind tenants' services.
    pub fn gateway(&self) -> &backstitch_net::services::ServiceRegistry {
        &self.engine.shared.gateways.hosted
    }

    /// The engine of a tenant. It shares no instance or connection with any other that this gave.
    pub fn tenant(&self, name: &Name, terms: Terms) -> Hosted {
        Hosted::new(self, name.clone(), Some(terms))
    }

    /// The engine of the runs that the command made in this store, which keep their own grants.
    pub fn operator(&self) -> Hosted {
        Hosted::new(self, self.engine.tenant.name.clone(), None)
    }

    /// Up to `limit` runs that should be moving and are not, and any that this node is to try again.
    pub async fn due(&self, limit: usize) -> Result<Vec<RunRow>, Error> {
        let (store, now) = (self.engine.store(), self.engine.now());
        crate::locked(&self.commons.recent).forget_stale();
        let mut keys = store.due(now, limit).await?;
        keys.extend(self.held_up_by_the_clock(now, limit).await?);
        let mut rows = Vec::new();
        for row in futures::future::join_all(keys.into_iter().map(|key| store.run(key))).await {
            rows.extend(
                row.inspect_err(|error| tracing::error!("{error}"))
                    .ok()
                    .flatten(),
            );
        }
        // The store may still have these down as ours, and so would never call them due.
        let failed = crate::locked(&self.commons.setbacks).take_due(now);
        for (tenant, id) in failed {
            match store.find(&tenant, &id).await {
                Ok(row) => rows.extend(row),
                Err(error) => self.commons.set_back(&tenant, &id, &error.into(), now),
            }
        }
        Ok(rows)
    }

    /// Up to `limit` of the parked runs whose timers a clock that was set back has made longer.
    /// Waking one has it set them anew.
    async fn held_up_by_the_clock(&self, now: Time, limit: usize) -> Result<Vec<RunKey>, Error> {
        let clock = || crate::locked(&self.commons.clock);
        let before = clock().time_before_jump(now);
        if let Some(before) = before {
            // A timer that is longer than the jump is at most doubled by it.
            let horizon = before.saturating_add(before - now);
            let mut keys = self.engine.store().due(horizon, MAX_HELD_UP).await?;
            keys.reverse();
            clock().to_wake = keys;
        }
        let to_wake = &mut clock().to_wake;
        Ok(to_wake.split_off(to_wake.len().saturating_sub(limit)))
    }

    /// Has a run that is due, and that no engine here can take, tried again later.
    pub async fn set_aside(&self, row: &RunRow, error: &Error) {
        let now = self.engine.now();
        self.commons.set_back(&row.tenant, &row.id, error, now);
        // To claim a run is to fence its driver, even one in this process.
        if let Ok(false) = self.engine.store().is_driven(row.key).await
            && let Ok(claim) = self.engine.store().claim(row.key).await
        {
            self.engine
                .abandon(
                    claim,
                    Some(self.commons.not_before(&row.tenant, &row.id, now)),
                )
                .await;
        }
    }

    /// Starts no more calls, and gives each run up as its calls end. Those that are still going
    /// after `patience` are cut off, and repeated by the next node, as after a crash.
    pub async fn drain(&self, patience: Duration) {
        for (phase, wait) in [
            (&self.commons.is_draining, patience),
            (&self.commons.is_leaving, Duration::from_secs(5)),
        ] {
            phase.store(true, Ordering::SeqCst);
            self.engine.tell_all(&Order::Wake);
            _ = tokio::time::timeout(wait, self.engine.idle()).await;
        }
    }

    /// Whether every instance is in use.
    pub fn is_full(&self) -> bool {
        let instances = self
            .engine
            .equipment()
            .map_or(0, |equipment| equipment.sandbox.instances());
        self.commons.calls.load().0 >= instances
    }

    /// What this node is doing.
    pub fn load(&self) -> Load {
        let (calls, waiting_calls) = self.commons.calls.load();
        Load {
            runs: self.engine.shared.drivers.count(),
            calls,
            waiting_calls,
            runs_set_aside: crate::locked(&self.commons.setbacks).count(),
        }
    }
}
