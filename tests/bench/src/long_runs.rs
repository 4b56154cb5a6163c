//! What a recovery, a payload and `show` cost after much work, against what they cost after little.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use backstitch::{Engine, Resume, Status};
use tempfile::TempDir;

use crate::command::{Running, backstitch};
use crate::figures::Figures;
use crate::library::open;
use crate::{kit, scratch};

const SIZES: [u64; 2] = [1_000_000, 1_000];
const ID: &str = "long";

/// Each element has an entry in the undo log.
const ELEMENTS: &str = "
    map:
      pages: {uses: kit/pages, with: {total: COUNT}}
      concurrency: 64
      keep: false
      steps: {reserve: {uses: kit/noop_undoable, with: {item: '${{ item }}'}}}";

/// Each turn has a record, since its expression goes to the sandbox.
const TURNS: &str = "
    with: {turn: 0}
    recurse:
      max_iterations: COUNT
      steps: {count: {collect: {turn: '${{ args.turn + 1 }}'}}}";

/// The run is killed during `nap`.
const WORKFLOW: &str = "
plugins: {kit: {source: kit.wasm, reuse: run}}
steps:
  work: WORK
  nap: {sleep: 5s, wait_for: work}
  waits:
    wait_for: nap
    recurse: {max_iterations: 1000000, steps: {ask: {interrupt: {}}}, return: {}}
";

pub async fn measure(figures: &mut Figures) -> Result<()> {
    for (unit, work) in [("elements", ELEMENTS), ("turns", TURNS)] {
        let (long, short) = (killed(work, SIZES[0]).await?, killed(work, SIZES[1]).await?);
        // The nap's timer must be due, or a recovery would wait for it.
        tokio::time::sleep(Duration::from_secs(5)).await;
        let names = |what| SIZES.map(|size| format!("{what} after {size} {unit}"));

        let [a, b] = names("recovery");
        let recover = async |folder| Ok(Recovered::copy_of(folder).await?.milliseconds);
        let rounds = (
            async || recover(long.path()).await,
            async || recover(short.path()).await,
        );
        figures.compare([&a, &b], "ms", rounds.0, rounds.1).await?;

        let long = Recovered::copy_of(long.path()).await?;
        let short = Recovered::copy_of(short.path()).await?;
        let [a, b] = names("show");
        let rounds = (async || long.show().await, async || short.show().await);
        figures.compare([&a, &b], "ms", rounds.0, rounds.1).await?;
        let [a, b] = names("payload");
        let rounds = (async || long.pay().await, async || short.pay().await);
        figures.compare([&a, &b], "ms", rounds.0, rounds.1).await?;
    }
    Ok(())
}

/// A folder whose store has a run that was killed just after `count` units of `work`.
async fn killed(work: &str, count: u64) -> Result<TempDir> {
    let folder = scratch()?;
    let text = WORKFLOW.replace("WORK", work);
    fs::write(
        folder.path().join("main.yaml"),
        text.replace("COUNT", &count.to_string()),
    )?;
    fs::copy(kit(), folder.path().join("kit.wasm"))?;
    let engine = open(folder.path().join("store")).await?;
    let words = format!("run main.yaml --quiet --id {ID}");
    let mut process = Running::start(&mut backstitch(folder.path(), "", &words))?;
    let is_napping = async || {
        let steps = engine.show(ID).await.map(|it| it.steps).unwrap_or_default();
        steps.last().is_some_and(|step| step.step == "nap")
    };
    while !is_napping().await {
        ensure!(process.0.try_wait()?.is_none(), "the run ended early");
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    Ok(folder)
}

/// A copy of a killed run, once a new engine has taken it to its first interrupt.
struct Recovered {
    engine: Engine,
    milliseconds: f64,
    _folder: TempDir,
}

impl Recovered {
    async fn copy_of(original: &Path) -> Result<Self> {
        let folder = scratch()?;
        for name in ["store", "store-wal"] {
            if original.join(name).exists() {
                fs::copy(original.join(name), folder.path().join(name))?;
                // Or the recovery's first sync would wait for the copy.
                fs::File::open(folder.path().join(name))?.sync_all()?;
            }
        }
        let engine = open(folder.path().join("store")).await?;
        let start = Instant::now();
        let run = engine.resume(ID, Resume::new()).await?.wait().await?;
        let milliseconds = 1e3 * start.elapsed().as_secs_f64();
        ensure!(run.waiting.len() == 1, "{run:?}");
        Ok(Self {
            engine,
            milliseconds,
            _folder: folder,
        })
    }

    /// The mean, in milliseconds. Each payload loads the run, and leaves it at rest again.
    async fn pay(&self) -> Result<f64> {
        const PAYLOADS: u32 = 50;
        let start = Instant::now();
        for _ in 0..PAYLOADS {
            let handle = self.engine.resume(ID, Resume::new().payload(1)).await?;
            ensure!(handle.wait().await?.status == Status::Halted);
        }
        Ok(1e3 * (start.elapsed() / PAYLOADS).as_secs_f64())
    }

    async fn show(&self) -> Result<f64> {
        const TIMES: u32 = 10;
        let start = Instant::now();
        for _ in 0..TIMES {
            ensure!(self.engine.show(ID).await?.steps.len() > 250);
        }
        Ok(1e3 * (start.elapsed() / TIMES).as_secs_f64())
    }
}
