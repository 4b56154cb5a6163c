//! The binary, as a whole process.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::figures::Figures;
use crate::{kit, repository, scratch};

/// Every row has an undoable step. Writes are batched by `chunk`, as a large pipeline's would be.
const PIPELINE: &str = "
plugins: {kit: {source: kit.wasm, reuse: run}}
steps:
  chunks:
    map:
      pages: {uses: csv/read, with: {path: /data/in.csv, chunk: 500}}
      batch_size: 2
      concurrency: 2
      keep: false
      steps:
        rows:
          map:
            source: ${{ item }}
            concurrency: 32
            steps: {reserve: {uses: kit/noop_undoable, with: '${{ item }}'}}
        write: {uses: jsonl/write, with: {path: /data/out.jsonl, rows: '${{ steps.rows }}'}}
";

/// The same with no output, as one map over rows.
const ROW_BY_ROW: &str = "
plugins: {kit: {source: kit.wasm, reuse: run}}
steps:
  rows:
    map:
      pages: {uses: csv/read, with: {path: /data/in.csv}}
      batch_size: 1000
      concurrency: 64
      keep: false
      steps: {reserve: {uses: kit/noop_undoable, with: '${{ item }}'}}
";

/// The command, with its store in `folder`, after the words of `wrapper`.
pub fn backstitch(folder: &Path, wrapper: &str, words: &str) -> Command {
    let binary = std::env::current_exe()
        .unwrap_or_default()
        .with_file_name("backstitch");
    let mut command = Command::new("env");
    command
        .args(wrapper.split_whitespace())
        .arg(binary)
        .args(words.split(' '))
        .current_dir(folder);
    command
        .env("BACKSTITCH_STORE", "store")
        .env("BACKSTITCH_CACHE", repository().join("target/bench-cache"));
    command
}

/// Its standard output.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command
        .stderr(Stdio::inherit())
        .output()
        .with_context(|| format!("cannot start {command:?}"))?;
    ensure!(output.status.success(), "{command:?} failed");
    Ok(String::from_utf8(output.stdout)?.trim().into())
}

/// A process that is killed when this is dropped.
pub struct Running(pub Child);

impl Running {
    pub fn start(command: &mut Command) -> Result<Self> {
        command
            .stdout(Stdio::null())
            .spawn()
            .map(Self)
            .with_context(|| format!("cannot start {command:?}"))
    }

    pub fn peak_mebibytes(&self) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let peak = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB"));
        Ok(peak.context("the process has ended")?.parse::<f64>()? / 1024.0)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = (self.0.kill(), self.0.wait());
    }
}

/// Seconds, and peak resident memory in MiB.
fn cost(folder: &Path, words: &str) -> Result<(f64, f64)> {
    let start = Instant::now();
    output(&mut backstitch(
        folder,
        "time --format %M --output peak",
        words,
    ))?;
    Ok((
        start.elapsed().as_secs_f64(),
        fs::read_to_string(folder.join("peak"))?
            .trim()
            .parse::<f64>()?
            / 1024.0,
    ))
}

pub fn hello(figures: &mut Figures) -> Result<()> {
    let folder = scratch()?;
    fs::copy(kit(), folder.path().join("kit.wasm"))?;
    let hello = "{plugins: {kit: kit.wasm}, inputs: {name: string}, steps: {greet: {uses: kit/echo, with: {text: 'Hello, ${{ inputs.name }}!'}}}}";
    fs::write(folder.path().join("hello.yaml"), hello)?;
    for round in 0..=20 {
        let (seconds, mebibytes) = cost(folder.path(), "run hello.yaml -i name=Ada --quiet")?;
        if round > 0 {
            figures.add("hello world, time", "ms", seconds * 1e3);
            figures.add("hello world, peak memory", "MiB", mebibytes);
        }
    }
    Ok(())
}

pub fn pipeline(figures: &mut Figures) -> Result<()> {
    // The first fills the compile cache.
    for (name, workflow, rows, is_killed) in [
        ("", PIPELINE, 1000, false),
        ("map", ROW_BY_ROW, 100_000, false),
        ("map", ROW_BY_ROW, 1_000_000, false),
        ("pipeline", PIPELINE, 100_000, false),
        ("pipeline", PIPELINE, 1_000_000, false),
        ("pipeline", PIPELINE, 1_000_000, true),
    ] {
        let scratch = scratch()?;
        let (folder, run) = (
            scratch.path(),
            "run pipeline.yaml --id one --allow-dir data=data --quiet",
        );
        fs::create_dir(folder.join("data"))?;
        fs::copy(kit(), folder.join("kit.wasm"))?;
        fs::write(folder.join("pipeline.yaml"), workflow)?;
        let mut csv = BufWriter::new(File::create(folder.join("data/in.csv"))?);
        writeln!(csv, "id,name,email")?;
        (0..rows).try_for_each(|id| writeln!(csv, "{id},User {id},user{id}@example.com"))?;
        let size = csv.into_inner()?.metadata()?.len();

        if is_killed {
            let mut running = Running::start(&mut backstitch(folder, "", run))?;
            // The output is about one and a half times as large as the input.
            while fs::metadata(folder.join("data/out.jsonl")).map_or(0, |file| file.len())
                < size * 3 / 4
            {
                ensure!(
                    running.0.try_wait()?.is_none(),
                    "the run ended before it was killed"
                );
                std::thread::sleep(Duration::from_millis(10));
            }
        }
        let (seconds, mebibytes) = cost(folder, run)?;
        if workflow == PIPELINE {
            check_each_row_is_there_once(&folder.join("data/out.jsonl"), rows)?;
        }
        if !name.is_empty() {
            let name = format!(
                "{name} of {rows} rows{}",
                if is_killed { ", resumed half-way" } else { "" }
            );
            figures.add(&format!("{name}, time"), "s", seconds);
            figures.add(&format!("{name}, peak memory"), "MiB", mebibytes);
        }
    }
    Ok(())
}

fn check_each_row_is_there_once(path: &Path, rows: usize) -> Result<()> {
    let mut counts = vec![0; rows];
    for line in BufReader::new(File::open(path)?).lines() {
        let row: serde_json::Value = serde_json::from_str(&line?)?;
        counts[row["id"]
            .as_str()
            .context("a row has no id")?
            .parse::<usize>()?] += 1;
    }
    ensure!(
        counts.iter().all(|count| *count == 1),
        "a row is missing or repeated"
    );
    Ok(())
}
