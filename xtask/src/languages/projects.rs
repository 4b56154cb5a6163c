//! Does what a new user does, in each language and outside the checkout. The five projects then
//! serve as the plugins of the polyglot example.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::{Backstitch, LANGUAGES, run_build, two_at_a_time};
use crate::shell::{root, run};

pub fn projects() -> Result<()> {
    let home = tempfile::Builder::new().prefix("new prøjects ").tempdir()?;
    let user = User {
        backstitch: Backstitch::find()?,
        home: home.path(),
    };
    two_at_a_time(LANGUAGES, |language| user.start_project(language))?;
    user.run_polyglot_example()
}

struct User<'a> {
    backstitch: Backstitch,
    home: &'a Path,
}

impl User<'_> {
    fn command(&self, folder: &str, args: &str) -> Command {
        let mut command = self.backstitch.command(args);
        command
            .current_dir(self.home.join(folder))
            .env("BACKSTITCH_STORE", self.home.join(folder).join("store.db"))
            .env("BACKSTITCH_CACHE", self.home.join("cache"));
        command
    }

    fn start_project(&self, language: &str) -> Result<()> {
        let mut new = self.command(".", &format!("new {language} --lang {language}"));
        let advice = stderr(&mut new, 0)?;
        let backstitch = |args| self.command(language, args);

        let said = stderr(backstitch("build").env("PATH", ""), 2)?;
        ensure!(
            said.contains("install it with `"),
            "no way to install was named:\n{said}"
        );

        let project = self.home.join(language);
        if language == "rust" {
            // The same versions as the other plugins, so that their dependencies are reused.
            fs::copy(root().join("Cargo.lock"), project.join("Cargo.lock"))?;
        }
        let unit_tests = advice.lines().find(|line| line.ends_with("# unit tests"));
        let unit_tests = unit_tests.context("`new` did not say how to run the unit tests")?;
        let shell = |line| self.backstitch.tools.shell(&project, line);
        shell(unit_tests)?;
        match language {
            "js" => shell("tsc")?,
            "go" => shell("go vet")?,
            _ => {}
        }

        run_build(language, backstitch("build"))?;
        let said = stderr(&mut backstitch("run workflow.yaml -i name=Ada"), 0)?;
        let is_large = matches!(language, "python" | "js");
        ensure!(
            said.contains("compiling greeter") || !is_large,
            "a long first load was silent:\n{said}"
        );
        run(&mut backstitch("test"))
    }

    fn run_polyglot_example(&self) -> Result<()> {
        for file in ["workflow.yaml", "workflow.test.yaml"] {
            let example = root().join("examples/polyglot");
            fs::copy(example.join(file), self.home.join(file))?;
        }
        let backstitch = |args| self.command(".", args);
        let said = stderr(&mut backstitch("run workflow.yaml -i name=Ada"), 0)?;
        ensure!(
            !said.contains("compiling"),
            "a second load missed the cache:\n{said}"
        );

        let mut regret = backstitch("run workflow.yaml -i name=Ada -i regret=true");
        let said = stderr(&mut regret, 1)?;
        // Each plugin's own undo logs the greeting that it gave, and each greeting is longer.
        let taken_back = said.lines().filter(|line| line.contains("Taking back"));
        let lengths = taken_back.map(|line| line.matches("Hello").count());
        ensure!(
            lengths.eq([5, 4, 3, 2, 1]),
            "the five were not undone in reverse:\n{said}"
        );
        run(&mut backstitch("test workflow.test.yaml"))
    }
}

/// Runs a command, checks its exit code, and returns its stderr.
fn stderr(command: &mut Command, expected: i32) -> Result<String> {
    let output = command.output()?;
    let said = String::from_utf8_lossy(&output.stderr).into_owned();
    let (args, status) = (command.get_args().collect::<Vec<_>>(), output.status);
    ensure!(
        status.code() == Some(expected),
        "{args:?} ended with {status}, not {expected}:\n{said}"
    );
    Ok(said)
}
