//! What no engine on this machine can beat: bare wasmtime, and the disk.

use std::io::Write;
use std::time::Instant;

use anyhow::{Result, ensure};
use wasmtime::component::{Component, Linker, ResourceTable};
use wasmtime::{Config, Enabled, Engine, PoolingAllocationConfig, Store};
use wasmtime_wasi::{WasiCtx, WasiCtxView, WasiView};

use self::bindings::backstitch::plugin::types::{Call, RunResult};
use crate::figures::{Figures, ROUNDS};
use crate::workloads::payload;

const CALLS: usize = 5000;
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
fn link() -> wasmtime::Result<bindings::PluginPre<Bare>> {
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
    bindings::PluginPre::new(linker.instantiate_pre(&component)?)
}

fn call_fresh_instances(linked: &bindings::PluginPre<Bare>) -> Result<()> {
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
    for _ in 0..CALLS {
        let mut store = Store::new(
            linked.engine(),
            Bare(WasiCtx::builder().build(), ResourceTable::new()),
        );
        let result = linked
            .instantiate(&mut store)?
            .backstitch_plugin_step()
            .call_run(&mut store, &call)?;
        ensure!(matches!(result, RunResult::Done(result) if result == call.args));
    }
    Ok(())
}

fn rate(count: usize, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work().map(|()| count as f64 / start.elapsed().as_secs_f64())
}

pub fn measure(figures: &mut Figures) -> Result<()> {
    let (linked, folder) = (link()?, crate::scratch()?);
    let mut file = std::fs::File::create(folder.path().join("log"))?;
    let on_threads = |threads| {
        std::thread::scope(|scope| {
            let threads: Vec<_> = (0..threads)
                .map(|_| scope.spawn(|| call_fresh_instances(&linked)))
                .collect();
            threads
                .into_iter()
                .try_for_each(|thread| thread.join().expect("it does not panic"))
        })
    };
    let cores = std::thread::available_parallelism()?.get();
    on_threads(cores)?;
    for _ in 0..ROUNDS {
        figures.add("floor, one core", "calls/s", rate(CALLS, || on_threads(1))?);
        figures.add(
            "floor, all cores",
            "calls/s",
            rate(cores * CALLS, || on_threads(cores))?,
        );
        let append = |_| file.write_all(&[b'x'; 128]).and_then(|()| file.sync_data());
        figures.add(
            "fsync",
            "syncs/s",
            rate(SYNCS, || Ok((0..SYNCS).try_for_each(append)?))?,
        );
    }
    Ok(())
}
