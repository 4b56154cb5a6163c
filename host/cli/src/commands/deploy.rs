use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;

use crate::exit::Exit;
use crate::flags::{GlobalFlags, TrustFlags};
use crate::output::{escape, print, print_json};
use crate::remote::ServerFlag;

/// Put a workflow on a server, as a new version; runs in flight keep theirs
#[derive(Args)]
#[command(
    after_help = "Example:\n  BACKSTITCH_TOKEN=… backstitch deploy checkout.yaml --server http://127.0.0.1:7707"
)]
pub struct DeployCommand {
    /// A workflow file, which is packed with all that it needs, or a bundle
    #[arg(value_name = "FILE|BUNDLE")]
    source: PathBuf,
    /// What to call it there [default: the workflow's or the bundle's name]
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    server: ServerFlag,
    #[command(flatten)]
    trust: TrustFlags,
    /// Print the version as JSON
    #[arg(long)]
    json: bool,
}

impl DeployCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let remote = self.server.connect(global)?.context(
            "there is no server to deploy to; give --server URL, or set BACKSTITCH_SERVER",
        )?;
        let deployed = remote
            .deploy(&self.source, self.name.as_deref(), &self.trust)
            .await?;
        match self.json {
            true => print_json(&deployed)?,
            false => print(format!(
                "deployed {} version {}",
                escape(&deployed.name),
                deployed.version
            ))?,
        }
        Ok(Exit::Done)
    }
}
