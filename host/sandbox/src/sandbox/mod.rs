//! The wasmtime engine and what all calls share.

mod evaluator;
mod plugin;

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use backstitch_net::Network;
use tokio::sync::OnceCell;
use wasmtime::component::{InstancePre, Linker};
use wasmtime::{Enabled, Engine, PoolingAllocationConfig};

pub use self::evaluator::{Evaluator, ExpressionError};
use self::plugin::LoadedPlugins;
pub use self::plugin::{LoadError, Plugin, StepDescription, Warm};
use crate::Connections;
use crate::cache::CodeCache;
use crate::capability::{self, StoreData};
use crate::epoch::Ticker;
use crate::exports::Exports;
use crate::instance::Instance;
use crate::pool::InstancePool;

/// Evaluators have slots of their own, so that plugin calls cannot starve them.
const EVALUATORS: u32 = 32;

// What one component may hold. Python needs 14 core instances and more for each native module,
// QuickJS needs 2 memories, and a large interpreter's table has tens of thousands of elements.
const CORE_INSTANCES: u32 = 256;
const MEMORIES: u32 = 4;
const TABLES: u32 = 8;
const TABLE_ELEMENTS: usize = 200_000;

/// How a [`Sandbox`] is set up.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SandboxConfig {
    /// Where compiled code is kept between processes. Default: nowhere.
    pub cache_dir: Option<PathBuf>,
    /// Plugin instances alive at once. Default 256; further calls wait their turn.
    pub instances: u32,
    /// Whether to reserve address space for all instances up front, which makes fresh ones
    /// cheap. Default true. Where that fails, instances are allocated on demand anyway.
    pub pooled: bool,
    /// How long a plugin may take to start and list its steps. Default 30s; past it, it is refused.
    pub describe_timeout: Duration,
    /// Addresses to use for these lower-case names instead of asking DNS; port 0 stands for the
    /// request's port. They are checked against the grants like any others. Default: none.
    pub hosts: BTreeMap<String, Vec<SocketAddr>>,
}

impl Default for SandboxConfig {
    fn default() -> Self {
        Self {
            cache_dir: None,
            instances: 256,
            pooled: true,
            describe_timeout: Duration::from_secs(30),
            hosts: BTreeMap::new(),
        }
    }
}

/// WebAssembly cannot run on this machine.
#[derive(Debug, thiserror::Error)]
#[error("cannot start the WebAssembly engine: {0}")]
pub struct StartError(String);

/// Loads plugins and runs their calls. Make one for the process; clones share it.
#[derive(Clone)]
pub struct Sandbox(pub(crate) Arc<SandboxInner>);

pub(crate) struct SandboxInner {
    pub engine: Engine,
    pub linker: Linker<StoreData>,
    pub ticker: Ticker,
    pub cache: Option<CodeCache>,
    pub registry: LoadedPlugins,
    pub describe_timeout: Duration,
    pub plugins: InstancePool<plugin::ReuseKey, Instance<Exports>>,
    pub evaluators: InstancePool<u64, Instance<evaluator::EvaluatorExports>>,
    pub evaluator: OnceCell<InstancePre<StoreData>>,
    network: Arc<Network>,
    pooled: bool,
}

impl Sandbox {
    /// Starts the engine. Nothing is compiled or read until it is needed.
    pub fn new(config: SandboxConfig) -> Result<Self, StartError> {
        Self::start(config).map_err(|error| StartError(format!("{error:#}")))
    }

    fn start(config: SandboxConfig) -> wasmtime::Result<Self> {
        let instances = config.instances.max(1);
        let pooled = config
            .pooled
            .then(|| pooled_engine(instances.saturating_add(EVALUATORS)));
        let (engine, pooled) = match pooled {
            Some(Ok(engine)) => (engine, true),
            Some(Err(error)) => {
                tracing::debug!("no room for an instance pool: {error:#}");
                (on_demand_engine()?, false)
            }
            None => (on_demand_engine()?, false),
        };
        Ok(Self(Arc::new(SandboxInner {
            linker: capability::linker(&engine)?,
            ticker: Ticker::start(engine.clone())?,
            cache: config
                .cache_dir
                .map(|dir| CodeCache::new(dir, engine.clone())),
            registry: LoadedPlugins::default(),
            describe_timeout: config.describe_timeout,
            plugins: InstancePool::new(instances as usize),
            evaluators: InstancePool::new(EVALUATORS as usize),
            evaluator: OnceCell::new(),
            network: Arc::new(Network::new(config.hosts)),
            pooled,
            engine,
        })))
    }

    /// How many plugin calls can hold an instance at once, those waiting in `run-body` included.
    pub fn instances(&self) -> usize {
        self.0.plugins.capacity()
    }

    /// Whether instances come from reserved address space rather than on demand.
    pub fn is_pooled(&self) -> bool {
        self.0.pooled
    }

    /// A new, empty pool of HTTP connections. Make one for each tenant.
    pub fn connections(&self) -> Connections {
        Connections::new(self.0.network.clone())
    }
}

impl fmt::Debug for Sandbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sandbox")
            .field("instances", &self.instances())
            .field("pooled", &self.is_pooled())
            .finish_non_exhaustive()
    }
}

fn engine_config() -> wasmtime::Config {
    let mut config = wasmtime::Config::new();
    config.epoch_interruption(true).memory_init_cow(true);
    // A trap is explained by the guest's own stderr; frames of stripped code add nothing.
    config
        .wasm_backtrace_max_frames(None)
        .generate_address_map(false);
    config
}

/// Has room for `slots` of the largest component, so that whoever holds a slot can always start.
fn pooled_engine(slots: u32) -> wasmtime::Result<Engine> {
    let mut pool = PoolingAllocationConfig::new();
    pool.total_component_instances(slots)
        .total_stacks(slots)
        .total_core_instances(slots.saturating_mul(CORE_INSTANCES))
        .total_memories(slots.saturating_mul(MEMORIES))
        .total_tables(slots.saturating_mul(TABLES))
        .max_core_instances_per_component(CORE_INSTANCES)
        .max_memories_per_component(MEMORIES)
        .max_memories_per_module(MEMORIES)
        .max_tables_per_component(TABLES)
        .max_tables_per_module(TABLES)
        .table_elements(TABLE_ELEMENTS)
        // These two are only checked, not reserved.
        .max_core_instance_size(16 << 20)
        .max_component_instance_size(64 << 20)
        // Zeroing a small guest's pages is cheaper than faulting them in again.
        .linear_memory_keep_resident(2 << 20)
        .table_keep_resident(64 << 10)
        .pagemap_scan(Enabled::Auto);
    Engine::new(engine_config().allocation_strategy(pool))
}

/// For when address space is scarce: it uses bounds checks in place of large guard regions.
fn on_demand_engine() -> wasmtime::Result<Engine> {
    Engine::new(
        engine_config()
            .memory_reservation(0)
            .memory_guard_size(64 << 10)
            .memory_reservation_for_growth(16 << 20),
    )
}
