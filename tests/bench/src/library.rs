//! Backstitch as a library, in this process.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use backstitch::{Engine, RunFilter, Start, Status, Workflow};
use futures::future::try_join_all;
use serde_json::{Value, json};

use crate::figures::Figures;
use crate::limits::{ALL_CORES, Floor, ONE_CORE, SYNC_AND_CALL};
use crate::workloads::{self, CHAIN, SHORT, Subject, chain_rate, many_rate, seconds, workflow};
use crate::{kit, repository, scratch};

const SIZES: [usize; 2] = [10_000, 100_000];
const LANGUAGES: [&str; 5] = ["rust", "c", "go", "js", "python"];

#[derive(Clone)]
pub struct Library {
    engine: Engine,
    short: Workflow,
    long: Workflow,
}

pub async fn open(store: impl Into<PathBuf>) -> Result<Engine> {
    Ok(Engine::builder()
        .store(store)
        .cache_dir(Some(repository().join("target/bench-cache")))
        .build()
        .await?)
}

async fn run(engine: &Engine, workflow: &Workflow) -> Result<Value> {
    let run = engine.start(workflow, Start::new()).await?.wait().await?;
    ensure!(run.status == Status::Succeeded, "{run:?}");
    Ok(run.result)
}

impl Library {
    pub async fn open(store: impl Into<PathBuf>, reuse: Option<&str>) -> Result<Self> {
        let engine = open(store).await?;
        let load = async |length| {
            engine
                .load_text(
                    "chain.json",
                    &workflow(&kit(), reuse, workloads::chain(length)),
                )
                .await
        };
        Ok(Self {
            short: load(SHORT).await?,
            long: load(CHAIN).await?,
            engine,
        })
    }
}

impl Subject for Library {
    async fn run(&self, length: usize) -> Result<Value> {
        run(
            &self.engine,
            if length == SHORT {
                &self.short
            } else {
                &self.long
            },
        )
        .await
    }
}

pub async fn memory(figures: &mut Figures) -> Result<()> {
    let (floor, fresh) = (Floor::new()?, Library::open("memory", None).await?);
    let reused = Library::open("memory", Some("tenant")).await?;
    let (names, round) = (["memory store, chain", ONE_CORE], async || {
        chain_rate(&fresh).await
    });
    figures
        .compare(names, "steps/s", round, async || floor.one_core())
        .await?;
    for (name, library) in [
        ("memory store, many", &fresh),
        ("memory store, reused, many", &reused),
    ] {
        let round = async || many_rate(library).await;
        figures
            .compare([name, ALL_CORES], "steps/s", round, async || {
                floor.all_cores()
            })
            .await?;
    }
    for size in SIZES {
        let map = fresh
            .engine
            .load_text("map.json", &workflow(&kit(), None, workloads::map(size)))
            .await?;
        let name = format!("memory store, map of {size}");
        let round = async || Ok(size as f64 / seconds(run(&fresh.engine, &map)).await?);
        figures
            .compare([&name, ALL_CORES], "steps/s", round, async || {
                floor.all_cores()
            })
            .await?;
    }
    Ok(())
}

pub async fn sqlite(figures: &mut Figures) -> Result<()> {
    let (floor, folder) = (Floor::new()?, scratch()?);
    let library = Library::open(folder.path().join("store"), None).await?;
    let (names, round) = (["SQLite, chain", SYNC_AND_CALL], async || {
        chain_rate(&library).await
    });
    figures
        .compare(names, "steps/s", round, async || floor.with_sync())
        .await?;
    figures
        .repeat("SQLite, many", "steps/s", async || {
            many_rate(&library).await
        })
        .await
}

/// Instances are reused, so that their cost does not hide the engine's.
pub async fn scale(figures: &mut Figures) -> Result<()> {
    for (shape, steps) in [
        ("chain", workloads::chain as fn(_) -> _),
        ("fan", workloads::fan),
        ("map", workloads::map),
    ] {
        let [small, large] = SIZES.map(|size| workflow(&kit(), Some("run"), steps(size)));
        let round = async |text: &str| {
            let engine = open("memory").await?;
            seconds(async { run(&engine, &engine.load_text("large.json", text).await?).await })
                .await
        };
        let [fewer, more] = SIZES.map(|size| format!("load and run a {shape} of {size}"));
        figures
            .compare(
                [&more, &fewer],
                "s",
                async || round(&large).await,
                async || round(&small).await,
            )
            .await?;
    }
    let folder = scratch()?;
    let small = with_runs(folder.path().join("small"), SIZES[0]).await?;
    let large = with_runs(folder.path().join("large"), SIZES[1]).await?;
    let [fewer, more] = SIZES.map(|size| format!("list a page of {size} runs"));
    figures
        .compare(
            [&more, &fewer],
            "ms",
            async || list(&large).await,
            async || list(&small).await,
        )
        .await
}

async fn with_runs(store: PathBuf, count: usize) -> Result<Engine> {
    let engine = open(store).await?;
    let empty = engine
        .load_text("empty.yaml", "steps: {one: {collect: 1}}")
        .await?;
    for _ in (0..count).step_by(1000) {
        try_join_all((0..1000).map(|_| run(&engine, &empty))).await?;
    }
    Ok(engine)
}

/// Milliseconds for a page.
async fn list(engine: &Engine) -> Result<f64> {
    const PAGES: u32 = 500;
    let start = Instant::now();
    for _ in 0..PAGES {
        let page = engine
            .runs(RunFilter::new().status(Status::Succeeded))
            .await?;
        ensure!(page.len() == 100);
    }
    Ok((start.elapsed() / PAGES).as_secs_f64() * 1e3)
}

/// What one step of a chain costs on the memory store, with all that the engine adds.
pub async fn calls(figures: &mut Figures) -> Result<()> {
    const LENGTH: usize = 500;
    let engine = open("memory").await?;
    let mut per_step = async |name: String, text: String| {
        let chain = engine
            .load_text("chain.json", &text)
            .await
            .context("`cargo xtask test conformance` builds the plugins")?;
        let round = async || {
            let result = async { Ok(json!({"value": run(&engine, &chain).await?})) };
            Ok(seconds(result).await? * 1e6 / LENGTH as f64)
        };
        figures.repeat(&name, "µs", round).await
    };
    let value = |last: Option<String>, filter| {
        last.map_or(json!(1), |last| {
            format!("${{{{ steps.{last}{filter} }}}}").into()
        })
    };
    for language in LANGUAGES {
        let plugin = repository().join(format!("tests/conformance/{language}/plugin.wasm"));
        for (how, reuse) in [("fresh", None), ("reused", Some("tenant"))] {
            let steps = workloads::steps(
                LENGTH,
                |last| json!({"uses": "p/echo", "with": {"value": value(last, "")}}),
            );
            per_step(
                format!("a step in {language}, {how}"),
                workflow(&plugin, reuse, steps),
            )
            .await?;
        }
    }
    for (what, filter) in [("a plain path", ""), ("a computed expression", " * 2 - 1")] {
        let steps = workloads::steps(LENGTH, |last| json!({"collect": value(last, filter)}));
        per_step(
            format!("a `collect` of {what}"),
            json!({"steps": steps}).to_string(),
        )
        .await?;
    }
    Ok(())
}
