use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use backstitch_authoring::Language;
use clap::Args;
use indicatif::HumanBytes;

use crate::exit::Exit;
use crate::flags::GlobalFlags;
use crate::output::{duration, escape, print_stderr};

/// Build a plugin into plugin.wasm, with its language's own tool
#[derive(Args)]
#[command(
    after_help = "The tool is looked for in the project's .venv and node_modules, then on PATH. \
                  It may run the project's code, outside the sandbox.\n\n\
                  Example:\n  backstitch build greeter"
)]
pub struct BuildCommand {
    /// The project's folder
    #[arg(value_name = "DIR", default_value = ".")]
    folder: PathBuf,
}

impl BuildCommand {
    pub fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let tell = |line: String| {
            if !global.quiet {
                print_stderr(escape(&line));
            }
        };
        let (language, start) = (Language::of(&self.folder)?, Instant::now());
        // Some tools say nothing for many seconds.
        tell(format!("building the {language} plugin"));
        let built = backstitch_authoring::build(&self.folder)?;
        tell(format!(
            "wrote {} ({}) in {}",
            built.component.display(),
            HumanBytes(built.size as u64),
            duration(start.elapsed())
        ));
        Ok(Exit::Done)
    }
}
