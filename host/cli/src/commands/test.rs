//! `test`: runs workflow tests, and prints how each that fails differs from what it expects.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use backstitch_authoring::testing::{
    LoadedTest, Mismatch, TestCase, TestFile, TestOutcome, find_test_files,
};
use backstitch_core::Json;
use backstitch_runtime::{Settings, Update};
use clap::Args;
use console::style;
use similar::{ChangeTag, TextDiff};

use crate::data::read_document;
use crate::exit::{Exit, report};
use crate::flags::{GlobalFlags, GrantFlags, LimitFlags};
use crate::follow::problem_lines;
use crate::output::{escape, indented, print};
use crate::progress::Progress;

/// Lines that are the same are shown only this near to one that differs.
const CONTEXT_LINES: usize = 3;

/// Run workflow tests: *.test.yaml files with inputs, mocks, and the results and undos to expect
#[derive(Args)]
#[command(
    after_help = "A step that is not mocked runs for real, with only what is granted here.\n\nExample:\n  backstitch test examples/"
)]
pub struct TestCommand {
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
struct TestCounts {
    passed: usize,
    failed: usize,
}

impl TestCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let mut files = Vec::new();
        for path in &self.paths {
            find_test_files(path, &mut files)
                .with_context(|| format!("cannot read {}", path.display()))?;
        }
        let (mut counts, mut refusal) = (TestCounts::default(), None);
        for path in &files {
            if let Err(error) = self.run_file(global, path, &mut counts).await {
                refusal = Some(report(&error));
            }
        }
        let TestCounts { passed, failed } = counts;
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

    async fn run_file(
        &self,
        global: &GlobalFlags,
        path: &Path,
        counts: &mut TestCounts,
    ) -> Result<()> {
        let file = TestFile::new(path, read_document(path)?)?;
        for case in file.tests.iter().filter(|case| {
            self.name
                .as_ref()
                .is_none_or(|name| case.name.contains(name))
        }) {
            let problems = self.run_case(global, &file, case).await?;
            let name = escape(&format!("{}: {}", path.display(), case.name));
            if problems.is_empty() {
                counts.passed += 1;
                if !global.quiet {
                    print(format!("{} {name}", style("ok    ").green()))?;
                }
            } else {
                counts.failed += 1;
                print(format!(
                    "{} {name}\n       {}",
                    style("FAILED").red().bold(),
                    problems.join("\n       ")
                ))?;
            }
        }
        Ok(())
    }

    /// Returns what is wrong, as escaped lines.
    async fn run_case(
        &self,
        global: &GlobalFlags,
        file: &TestFile,
        case: &TestCase,
    ) -> Result<Vec<String>> {
        let (mut settings, progress) =
            (global.apply_to(Settings::default()), Progress::new(global));
        let show = progress.observer();
        settings.add_observer(move |update| {
            if matches!(update, Update::Compiling { .. }) {
                show(update);
            }
        });
        let test = LoadedTest::load(file, case, settings).await?;
        progress.finish();
        let outcome = test
            .run(self.grants.grants()?, self.limits.limits())
            .await?;
        Ok(describe(outcome))
    }
}

fn describe(outcome: TestOutcome) -> Vec<String> {
    match outcome {
        TestOutcome::Passed => Vec::new(),
        TestOutcome::NotStarted(error) => vec![indented(&error.to_string())],
        TestOutcome::TimedOut(timeout) => vec![format!(
            "the run was still going after {timeout:?}; mock what it waits for, or raise `timeout`"
        )],
        TestOutcome::Failed {
            run,
            rejected_payloads,
            mismatches,
        } => {
            let mut lines: Vec<_> = rejected_payloads.iter().map(|why| indented(why)).collect();
            lines.extend(mismatches.iter().flat_map(diff));
            let problem_lines = problem_lines(&run);
            if !problem_lines.is_empty() {
                lines.push("the run says:".into());
                lines.extend(problem_lines);
            }
            lines
        }
    }
}

fn diff(
    Mismatch {
        what,
        expected,
        actual,
    }: &Mismatch,
) -> Vec<String> {
    let [expected, actual] = [expected, actual].map(|value| {
        let mut value = value.to_exact_value();
        value.sort_all_objects();
        // Without commas, a line does not differ just for being the last.
        let text = serde_json::to_string_pretty(&Json::from(&value)).unwrap_or_default();
        (text + "\n").replace(",\n", "\n")
    });
    let diff = TextDiff::from_lines(&expected, &actual);
    let groups = diff.grouped_ops(CONTEXT_LINES);
    let changes = groups
        .iter()
        .flatten()
        .flat_map(|operation| diff.iter_changes(operation))
        .map(|change| {
            let line = format!("  {} {}", change.tag(), escape(change.value().trim_end()));
            match change.tag() {
                ChangeTag::Delete => style(line).red().to_string(),
                ChangeTag::Insert => style(line).green().to_string(),
                ChangeTag::Equal => line,
            }
        });
    [format!("{what} (- expected, + actual):")]
        .into_iter()
        .chain(changes)
        .collect()
}
