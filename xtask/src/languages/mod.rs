//! The stages for the SDKs of other languages, and for building plugins in all five.

mod dashboard;
mod projects;
mod sdks;
mod tools;

use std::path::PathBuf;
use std::process::Command;
use std::sync::Mutex;
use std::time::Instant;
use std::{iter, thread};

use anyhow::{Context, Result};
use serde_json::Value;

pub use self::dashboard::dashboard;
pub use self::projects::projects;
pub use self::sdks::sdks;
use self::tools::Tools;
use crate::packages;
use crate::shell::{cargo, read, run};
use crate::toolchain::Toolchain;

/// The slowest first, so that both workers finish at about the same time.
const LANGUAGES: [&str; 5] = ["python", "js", "go", "rust", "c"];

/// Builds the conformance plugin in every language, and runs the suite against them.
pub fn conformance() -> Result<()> {
    packages::install(&[("nginx", "nginx")])?;
    build_conformance_plugins(Backstitch::program()?)?;
    // With `--workspace` the features are those of the `rust` stage, so nothing is compiled again.
    run(&mut cargo(
        "test --workspace --test conformance -- --ignored",
    ))
}

/// Builds them with the given `backstitch` command.
pub fn build_conformance_plugins(backstitch: PathBuf) -> Result<()> {
    let tools = Tools::install()?;
    two_at_a_time(LANGUAGES, |language| {
        let build = tools.command(&backstitch, &format!("build tests/conformance/{language}"));
        run_build(language, build)
    })
}

/// Most of these tools keep only one core busy. One failure does not stop the rest.
fn two_at_a_time(
    languages: impl IntoIterator<Item = &'static str, IntoIter: Send>,
    work: impl Fn(&str) -> Result<()> + Sync,
) -> Result<()> {
    let queue = Mutex::new(languages.into_iter());
    let next = || queue.lock().expect("taking one does not panic").next();
    let attempt = |language| {
        let start = Instant::now();
        work(language).with_context(|| format!("in {language}"))?;
        eprintln!("{language} passed in {:.0?}", start.elapsed());
        Ok(())
    };
    let worker = || iter::from_fn(next).map(attempt).collect::<Vec<_>>();
    thread::scope(|scope| {
        let other = scope.spawn(worker);
        let mut results = worker();
        results.extend(other.join().expect("the work does not panic"));
        results.into_iter().collect()
    })
}

/// Runs a `backstitch build`. For Rust it reuses the compiler and the build folder of our own
/// plugins.
fn run_build(language: &str, mut build: Command) -> Result<()> {
    if language != "rust" {
        return run(&mut build);
    }
    let toolchain = Toolchain::install()?;
    toolchain.configure(&mut build);
    run(&mut build)
}

/// The `backstitch` command, with every language's tools at hand.
struct Backstitch {
    program: PathBuf,
    tools: Tools,
}

impl Backstitch {
    fn find() -> Result<Self> {
        Ok(Self {
            program: Self::program()?,
            tools: Tools::install()?,
        })
    }

    /// Builds it, unless `BACKSTITCH_TEST_BINARY` names one.
    fn program() -> Result<PathBuf> {
        match std::env::var_os("BACKSTITCH_TEST_BINARY") {
            Some(program) => Ok(std::path::absolute(program)?),
            None => Self::build(),
        }
    }

    /// As the tests build it: `cargo build` would choose other features, and compile it all again.
    fn build() -> Result<PathBuf> {
        let mut build = cargo("test --workspace --no-run --message-format json-render-diagnostics");
        let program = |line: &str| {
            let message: Value = serde_json::from_str(line).ok()?;
            let wanted =
                message["target"]["name"] == "backstitch" && message["profile"]["test"] == false;
            Some(message["executable"].as_str().filter(|_| wanted)?.into())
        };
        let built = read(&mut build)?.lines().find_map(program);
        built.context("cargo built no `backstitch` command")
    }

    fn command(&self, args: &str) -> Command {
        self.tools.command(&self.program, args)
    }
}
