use std::path::PathBuf;

use anyhow::Result;
use backstitch_runtime::Error;
use clap::Args;

use crate::exit::{Exit, report};
use crate::flags::{GlobalFlags, TrustFlags};
use crate::output::{escape, print_json, print_stderr};
use crate::session::Session;

/// Report every problem in workflows, without running a step
#[derive(Args)]
#[command(after_help = "Example:\n  backstitch check checkout.yaml refund.yaml")]
pub struct CheckCommand {
    /// The workflows
    #[arg(required = true)]
    files: Vec<PathBuf>,
    /// Print the problems as a JSON list, each with its file, line, column, message and help
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    trust: TrustFlags,
}

impl CheckCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let session = Session::without_store(global, self.trust.settings()).await?;
        let (mut problems, mut exit) = (Vec::new(), Exit::Done);
        for file in &self.files {
            let loaded = session.load(file).await;
            session.progress.finish();
            match loaded {
                Ok(_) if global.quiet => {}
                Ok(_) => print_stderr(format!("{}: ok", escape(&file.to_string_lossy()))),
                Err(Error::Workflow(diagnostics)) if self.json => {
                    problems.extend_from_slice(diagnostics.reported());
                    exit = Exit::Refused;
                }
                Err(error) => exit = report(&error.into()),
            }
        }
        if self.json {
            print_json(&problems)?;
        }
        Ok(exit)
    }
}
