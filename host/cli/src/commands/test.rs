use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use backstitch::{Engine, Error, Start, Update};
use backstitch_core::diagnostic::Problem;
use clap::Args;
use console::style;

use crate::exit::{Exit, report};
use crate::flags::{Global, GrantFlags, LimitFlags};
use crate::follow::troubles;
use crate::output::{escape, indented, print};
use crate::progress::Progress;
use crate::testing::Trail;
use crate::testing::file::{Case, TestFile};
use crate::testing::mocks::Mocks;

const SUFFIXES: [&str; 3] = [".test.yaml", ".test.yml", ".test.json"];

/// Folders of other people's files.
const SKIPPED: [&str; 3] = ["node_modules", "target", "venv"];

/// Run workflow tests: *.test.yaml files with inputs, mocks, and the results and undos to expect
#[derive(Args)]
#[command(
    after_help = "A step that is not mocked runs for real, with only what is granted here.\n\nExample:\n  backstitch test examples/"
)]
pub struct Test {
    /// Test files, or folders to look in
    #[arg(default_value = ".")]
    paths: Vec<PathBuf>,
    /// Only tests whose name holds this text
    #[arg(long, value_name = "TEXT")]
    name: Option<String>,
    #[command(flatten)]
    grants: GrantFlags,
    #[command(flatten)]
    limits: LimitFlags,
}

#[derive(Default)]
struct Tally {
    passed: usize,
    failed: usize,
}

impl Test {
    pub async fn run(self, global: &Global) -> Result<Exit> {
        let mut files = Vec::new();
        self.paths.iter().try_for_each(|path| {
            find(path, &mut files).with_context(|| format!("cannot read {}", path.display()))
        })?;
        let (mut tally, mut refusal) = (Tally::default(), None);
        for path in &files {
            refusal = self
                .run_file(global, path, &mut tally)
                .await
                .err()
                .map(|error| report(&error))
                .or(refusal);
        }
        let Tally { passed, failed } = tally;
        if passed + failed == 0 && refusal.is_none() {
            bail!(
                "found no {}; a test file's name ends in .test.yaml",
                if files.is_empty() {
                    "test files"
                } else {
                    "test with that name"
                }
            );
        }
        print(format!("{passed} passed, {failed} failed"))?;
        Ok(refusal.unwrap_or(if failed == 0 {
            Exit::Done
        } else {
            Exit::Failed
        }))
    }

    async fn run_file(&self, global: &Global, path: &Path, tally: &mut Tally) -> Result<()> {
        let file = TestFile::read(path)?;
        for case in file.tests.iter().filter(|case| {
            self.name
                .as_ref()
                .is_none_or(|name| case.name.contains(name))
        }) {
            let faults = self.run_case(global, &file, case).await?;
            let name = escape(&format!("{}: {}", path.display(), case.name));
            if faults.is_empty() {
                tally.passed += 1;
                (!global.quiet)
                    .then(|| print(format!("{} {name}", style("ok    ").green())))
                    .transpose()?;
            } else {
                tally.failed += 1;
                print(format!(
                    "{} {name}\n       {}",
                    style("FAILED").red().bold(),
                    faults.join("\n       ")
                ))?;
            }
        }
        Ok(())
    }

    /// Gives what is wrong, as escaped lines. Each test has an engine of its own, so none sees another's locks.
    async fn run_case(&self, global: &Global, file: &TestFile, case: &Case) -> Result<Vec<String>> {
        let (trail, progress) = (Trail::default(), Progress::new(global));
        let tell = progress.observer();
        let builder = global
            .set_up(Engine::builder())
            .observer(trail.observer())
            .observer(move |update| {
                if matches!(update, Update::Compiling { .. }) {
                    tell(update);
                }
            });
        let engine = case
            .secrets
            .iter()
            .fold(builder, |builder, (name, value)| {
                builder.secret(name, value)
            })
            .build()
            .await?;
        let workflow = engine.load(&file.workflow).await?;
        progress.finish();

        // A test gives a secret its value, and so cannot name a file to read it from.
        if let Some((name, _)) = case.secrets.iter().find(|(name, _)| name.contains('=')) {
            bail!("{}: `{name}` is not a secret's name", file.document.name());
        }
        let grants = case
            .secrets
            .iter()
            .try_fold(self.grants.grants()?, |grants, (name, _)| {
                grants.secret(name)
            })?;
        let mocks = Arc::new(Mocks::of(case));
        let start = Start::new()
            .inputs(case.inputs.clone())
            .context(case.context.clone())
            .grants(grants)
            .limits(self.limits.limits());
        let handle = match engine
            .start(&workflow, start.rehearsal(mocks.clone()))
            .await
        {
            Err(refusal @ (Error::Inputs(_) | Error::Invalid(_))) => {
                return Ok(vec![indented(&refusal.to_string())]);
            }
            started => started?,
        };
        let Ok(run) = tokio::time::timeout(case.timeout, handle.wait()).await else {
            _ = engine.cancel(handle.id(), None).await;
            return Ok(vec![format!(
                "the run was still going after {:?}; mock what it waits for, or raise `timeout`",
                case.timeout
            )]);
        };
        let run = run?;
        engine.halt_all();
        engine.idle().await;

        let unknown = case.paths.iter().filter(|(path, _)| !mocks.is_known(workflow.plan(), path)).map(|(path, span)| {
            Problem::new(*span, format!("there is no such step at `{path}`"))
                .help("a mock is for a step that calls a plugin, and a payload for an `interrupt`; a path is like `charge` or `ship[*]/label`")
        });
        let unknown: Vec<_> = unknown.collect();
        if !unknown.is_empty() {
            return Err(file.document.diagnose(unknown).into());
        }
        let mut faults: Vec<_> = mocks
            .payloads
            .refusals()
            .iter()
            .map(|why| indented(why))
            .chain(case.expected.mismatches(&run, &trail))
            .collect();
        if !faults.is_empty() && !troubles(&run).is_empty() {
            faults.extend(["the run says:".into()].into_iter().chain(troubles(&run)));
        }
        Ok(faults)
    }
}

/// Links to folders are not followed, so there is no end to worry about.
fn find(path: &Path, files: &mut Vec<PathBuf>) -> std::io::Result<()> {
    if !fs::metadata(path)?.is_dir() {
        files.push(path.into());
        return Ok(());
    }
    let mut entries = fs::read_dir(path)?.collect::<Result<Vec<_>, _>>()?;
    entries.sort_by_key(fs::DirEntry::file_name);
    for entry in entries {
        let (name, path) = (
            entry.file_name().to_string_lossy().into_owned(),
            entry.path(),
        );
        let is_wanted = match entry.file_type()?.is_dir() {
            true => !SKIPPED.contains(&&*name),
            false => SUFFIXES.iter().any(|suffix| name.ends_with(suffix)) && path.is_file(),
        };
        if is_wanted && !name.starts_with('.') {
            find(path.strip_prefix(".").unwrap_or(&path), files)?;
        }
    }
    Ok(())
}
