//! Backstitch as a library, in this process.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use backstitch::{Engine, RunFilter, Start, Status, Workflow};
use futures::future::try_join_all;
use serde_json::{Value, json};
use test_postgres::{Database, Server};

use crate::figures::Figures;
use crate::workloads::{
    self, CHAIN, SHORT, Subject, measure_chain, measure_many, seconds, workflow,
};
use crate::{kit, repository, scratch};

const SIZES: [usize; 2] = [10_000, 100_000];
const LANGUAGES: [&str; 5] = ["rust", "c", "go", "js", "python"];

#[derive(Clone)]
struct Library {
    engine: Engine,
    short: Workflow,
    long: Workflow,
}

async fn open(store: impl Into<PathBuf>) -> Result<Engine> {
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
    async fn open(store: impl Into<PathBuf>, reuse: Option<&str>) -> Result<Self> {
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
    let fresh = Library::open("memory", None).await?;
    measure_chain(figures, "memory store", &fresh).await?;
    measure_many(figures, "memory store", &fresh).await?;
    measure_many(
        figures,
        "memory store, reused",
        &Library::open("memory", Some("tenant")).await?,
    )
    .await?;
    for size in SIZES {
        let map = fresh
            .engine
            .load_text("map.json", &workflow(&kit(), None, workloads::map(size)))
            .await?;
        let round = async || Ok(size as f64 / seconds(run(&fresh.engine, &map)).await?);
        figures
            .repeat(&format!("memory store, map of {size}"), "steps/s", round)
            .await?;
    }
    Ok(())
}

pub async fn sqlite(figures: &mut Figures) -> Result<()> {
    let folder = scratch()?;
    let library = Library::open(folder.path().join("store"), None).await?;
    measure_chain(figures, "SQLite", &library).await?;
    measure_many(figures, "SQLite", &library).await
}

pub async fn postgres(figures: &mut Figures) -> Result<()> {
    let database = Database::on(&Server::start(""));
    let library = Library::open(database.url(), None).await?;
    measure_chain(figures, "PostgreSQL", &library).await?;
    measure_many(figures, "PostgreSQL", &library).await
}

/// Instances are reused, so that their cost does not hide the engine's.
pub async fn scale(figures: &mut Figures) -> Result<()> {
    for (shape, steps) in [
        ("chain", workloads::chain as fn(_) -> _),
        ("fan", workloads::fan),
        ("map", workloads::map),
    ] {
        for size in SIZES {
            let text = workflow(&kit(), Some("run"), steps(size));
            let round = async || {
                let engine = open("memory").await?;
                seconds(async { run(&engine, &engine.load_text("large.json", &text).await?).await })
                    .await
            };
            figures
                .repeat(&format!("load and run a {shape} of {size}"), "s", round)
                .await?;
        }
    }
    let folder = scratch()?;
    let engine = open(folder.path().join("store")).await?;
    let empty = engine
        .load_text("empty.yaml", "steps: {one: {collect: 1}}")
        .await?;
    for (stored, size) in [0].into_iter().chain(SIZES).zip(SIZES) {
        for _ in (stored..size).step_by(1000) {
            try_join_all((0..1000).map(|_| run(&engine, &empty))).await?;
        }
        let round = async || {
            let start = Instant::now();
            for _ in 0..100 {
                ensure!(
                    engine
                        .runs(RunFilter::new().status(Status::Succeeded))
                        .await?
                        .len()
                        == 100
                );
            }
            Ok(start.elapsed().as_secs_f64() * 1e3 / 100.0)
        };
        figures
            .repeat(&format!("list a page of {size} runs"), "ms", round)
            .await?;
    }
    Ok(())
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
