use std::path::{Path, PathBuf};

use anyhow::Result;
use backstitch_authoring::{Language, create};
use clap::Args;

use crate::exit::Exit;
use crate::flags::GlobalFlags;
use crate::output::{escape, print_stderr, shell_word};

/// Start a plugin, with a workflow that uses it and tests for both
#[derive(Args)]
#[command(after_help = "Example:\n  backstitch new greeter --lang python")]
pub struct NewCommand {
    /// The project's folder. It may exist, and nothing in it is overwritten
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// rust, python, js (for TypeScript too), c or go
    #[arg(long = "lang", value_name = "LANG")]
    language: Language,
}

impl NewCommand {
    pub fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let files = create(&self.folder, self.language)?;
        if !global.quiet {
            for file in files {
                let path = self.folder.join(file);
                print_stderr(format!("wrote {}", escape(&path.to_string_lossy())));
            }
            print_stderr(format!("\nNext:\n  {}", self.next_steps().join("\n  ")));
        }
        Ok(Exit::Done)
    }

    fn next_steps(&self) -> Vec<String> {
        let enter = format!("cd {}", shell_word(&self.folder.to_string_lossy()));
        let enter = (self.folder != Path::new(".")).then_some(enter);
        let rest = [
            format!("{}    # unit tests", self.language.unit_test_command()),
            "backstitch build".into(),
            "backstitch test".into(),
            "backstitch run workflow.yaml -i name=Ada".into(),
        ];
        enter.into_iter().chain(rest).collect()
    }
}
