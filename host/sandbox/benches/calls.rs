//! What a call costs, beside the same call on bare wasmtime with the same pool and no limits.

use std::sync::Arc;
use std::time::{Duration, Instant};

use backstitch_sandbox::{
    Access, Call, Config, Evaluator, Failure, Grants, Host, Limits, Log, Outcome, Phase, Request,
    RunResult, Sandbox, Secrets, Warm,
};
use wasmtime::component::{Component, Linker, ResourceTable};
use wasmtime::{Enabled, Engine, PoolingAllocationConfig, Result, Store};
use wasmtime_wasi::{WasiCtx, WasiCtxView, WasiView};

const ROUNDS: usize = 21;
const CALLS: u32 = 200;

mod bare {
    wasmtime::component::bindgen!({ path: "wit", world: "plugin", exports: { default: async } });
}

/// Fills in either binding's record for a call to `echo`.
macro_rules! echo {
    ($($call:ident)::+) => {
        $($call)::+ {
            step: "echo".into(),
            args: r#"{"n":1}"#.into(),
            options: "{}".into(),
            context: "{}".into(),
            run_id: "run".into(),
            path: "echo".into(),
            attempt: 1,
            idempotency_key: "key".into(),
            meta: "{}".into(),
        }
    };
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

struct Unused;

#[async_trait::async_trait]
impl Host for Unused {
    fn log(&self, _: &Log) {}

    async fn save(&self, _: String, _: Vec<u8>) -> Result<(), Failure> {
        unreachable!("`echo` saves nothing")
    }

    async fn load(&self, _: String) -> Option<Vec<u8>> {
        None
    }

    async fn run_body(&self, _: String) -> Result<String, Failure> {
        unreachable!("`echo` has no body")
    }
}

/// Microseconds for one call.
async fn time(mut call: impl AsyncFnMut() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    for _ in 0..CALLS {
        call().await?;
    }
    Ok(start.elapsed().as_secs_f64() * 1e6 / f64::from(CALLS))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let path = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../target/plugins/rogue.wasm"
    );
    let bytes = std::fs::read(path).expect("run `cargo xtask plugins rogue` first");

    let mut pool = PoolingAllocationConfig::new();
    pool.linear_memory_keep_resident(2 << 20)
        .table_keep_resident(64 << 10)
        .pagemap_scan(Enabled::Auto);
    let engine = Engine::new(wasmtime::Config::new().allocation_strategy(pool))?;
    let component = Component::from_binary(&engine, &bytes)?;
    let mut linker = Linker::new(&engine);
    linker
        .allow_shadowing(true)
        .define_unknown_imports_as_traps(&component)?;
    wasmtime_wasi::p2::add_to_linker_async(&mut linker)?;
    let linked = bare::PluginPre::new(linker.instantiate_pre(&component)?)?;
    let bare = async || {
        let mut store = Store::new(
            &engine,
            Bare(WasiCtx::builder().build(), ResourceTable::new()),
        );
        let plugin = linked.instantiate_async(&mut store).await?;
        let call = echo!(bare::backstitch::plugin::types::Call);
        plugin
            .backstitch_plugin_step()
            .call_run(&mut store, &call)
            .await
            .map(drop)
    };

    let start = Instant::now();
    let sandbox = Sandbox::new(Config::default())?;
    println!("start: {:.1?}", start.elapsed());
    let plugin = sandbox.load(bytes, || ()).await?;
    let access = Access::new(
        Grants::default(),
        &Secrets::default(),
        Limits::default(),
        &sandbox.connections(),
    )?;
    let (host, warm) = (Arc::new(Unused), Warm::new(&sandbox));
    let call = async |warm| {
        let request = Request {
            call: echo!(Call),
            phase: Phase::Run,
            timeout: Duration::from_secs(60),
        };
        let outcome = plugin
            .call(&access, warm, request, host.clone())
            .await
            .outcome;
        assert!(
            matches!(outcome, Outcome::Run(RunResult::Done(_))),
            "{outcome:?}"
        );
        Ok(())
    };
    let evaluator = Evaluator::new(&sandbox, Limits::default());
    let evaluate = async || {
        Ok(evaluator
            .evaluate("a.n * 2 + 1", r#"{"a":{"n":1}}"#)
            .await
            .map(drop)?)
    };

    // Taking turns spreads the machine's noise over all four.
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        rounds.push([
            time(bare).await?,
            time(async || call(None).await).await?,
            time(async || call(Some(&warm)).await).await?,
            time(evaluate).await?,
        ]);
    }
    let median = |column: usize| {
        let mut times: Vec<_> = rounds.iter().map(|round| round[column]).collect();
        times.sort_by(f64::total_cmp);
        times[ROUNDS / 2]
    };
    for (column, name) in [
        "bare wasmtime, fresh",
        "sandbox, fresh",
        "sandbox, warm",
        "expression",
    ]
    .iter()
    .enumerate()
    {
        println!(
            "{name:22} {:7.1} µs  {:.2}×",
            median(column),
            median(column) / median(0)
        );
    }
    Ok(())
}
