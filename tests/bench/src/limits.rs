//! What no engine on this machine can beat: bare wasmtime, and the disk.

use std::fs::File;
use std::io::Write;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use wasmtime::component::{Component, ComponentExportIndex, InstancePre, Linker, ResourceTable};
use wasmtime::{Config, Enabled, Engine, PoolingAllocationConfig, Store};
use wasmtime_wasi::{WasiCtx, WasiCtxView, WasiView};

use self::bindings::backstitch::plugin::types::{Call, RunResult};
use crate::figures::Figures;
use crate::workloads::payload;

pub const ONE_CORE: &str = "floor, one core";
pub const ALL_CORES: &str = "floor, all cores";
pub const KEPT: &str = "floor with one instance kept, all cores";
pub const SERVED: &str = "floor behind HTTP, many";
pub const SYNC_AND_CALL: &str = "one fsync and one floor call";

const CALLS: usize = 5000;
const KEPT_CALLS: usize = 50_000;
const SYNCS: usize = 1000;

mod bindings {
    wasmtime::component::bindgen!({ path: "wit", world: "plugin" });
}

struct Bare(WasiCtx, ResourceTable);

impl WasiView for Bare {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView {
            ctx: &mut self.0,
            table: &mut self.1,
        }
    }
}

/// Pooled and resident, with no fiber, no epochs and no limits.
pub struct Floor {
    linked: InstancePre<Bare>,
    run: ComponentExportIndex,
    cores: usize,
}

impl Floor {
    pub fn new() -> Result<Self> {
        let mut pool = PoolingAllocationConfig::new();
        pool.linear_memory_keep_resident(2 << 20)
            .table_keep_resident(64 << 10)
            .pagemap_scan(Enabled::Auto);
        let engine = Engine::new(Config::new().allocation_strategy(pool))?;
        let component = Component::from_binary(&engine, &std::fs::read(crate::kit())?)?;
        let mut linker = Linker::new(&engine);
        let mut host = linker.instance("backstitch:plugin/host@1.0.0")?;
        for name in ["log", "secret", "save", "load", "run-body"] {
            host.func_new(name, |_, _, _, _| wasmtime::bail!("`echo` calls no host"))?;
        }
        wasmtime_wasi::p2::add_to_linker_sync(&mut linker)?;
        let step = component.get_export_index(None, "backstitch:plugin/step@1.0.0");
        let run = component.get_export_index(step.as_ref(), "run");
        Ok(Self {
            linked: linker.instantiate_pre(&component)?,
            run: run.context("the plugin has no `run`")?,
            cores: std::thread::available_parallelism()?.get(),
        })
    }

    pub fn one_core(&self) -> Result<f64> {
        self.rate(1, CALLS, 1)
    }

    pub fn all_cores(&self) -> Result<f64> {
        self.rate(self.cores, CALLS, 1)
    }

    pub fn kept(&self) -> Result<f64> {
        self.rate(self.cores, 1, KEPT_CALLS)
    }

    pub fn with_sync(&self) -> Result<f64> {
        Ok((sync_rate()?.recip() + self.one_core()?.recip()).recip())
    }

    /// Each thread makes so many instances, and so many calls to each.
    fn rate(&self, threads: usize, instances: usize, calls: usize) -> Result<f64> {
        rate(threads * instances * calls, || {
            std::thread::scope(|scope| {
                let threads: Vec<_> = (0..threads)
                    .map(|_| scope.spawn(|| self.call(instances, calls)))
                    .collect();
                threads
                    .into_iter()
                    .try_for_each(|thread| thread.join().expect("it does not panic"))
            })
        })
    }

    pub fn call(&self, instances: usize, calls: usize) -> Result<()> {
        let [options, context, meta] = ["{}"; 3].map(String::from);
        let [step, run_id, path, idempotency_key] = ["echo"; 4].map(String::from);
        let call = Call {
            step,
            args: payload().to_string(),
            options,
            context,
            run_id,
            path,
            attempt: 1,
            idempotency_key,
            meta,
        };
        for _ in 0..instances {
            let state = Bare(WasiCtx::builder().build(), ResourceTable::new());
            let mut store = Store::new(self.linked.engine(), state);
            let instance = self.linked.instantiate(&mut store)?;
            let run = instance.get_typed_func(&mut store, self.run)?;
            for _ in 0..calls {
                let (result,) = run.call(&mut store, (&call,))?;
                ensure!(matches!(result, RunResult::Done(result) if result == call.args));
            }
        }
        Ok(())
    }
}

fn rate(count: usize, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work().map(|()| count as f64 / start.elapsed().as_secs_f64())
}

fn sync_rate() -> Result<f64> {
    let folder = crate::scratch()?;
    let mut file = File::create(folder.path().join("log"))?;
    let append = |_| file.write_all(&[b'x'; 128]).and_then(|()| file.sync_data());
    rate(SYNCS, || Ok((0..SYNCS).try_for_each(append)?))
}

pub async fn measure(figures: &mut Figures) -> Result<()> {
    let floor = Floor::new()?;
    figures
        .repeat(ONE_CORE, "steps/s", async || floor.one_core())
        .await?;
    figures
        .compare(
            [KEPT, ALL_CORES],
            "steps/s",
            async || floor.kept(),
            async || floor.all_cores(),
        )
        .await?;
    figures
        .repeat("fsync", "syncs/s", async || sync_rate())
        .await
}
