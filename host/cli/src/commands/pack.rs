use std::path::{Path, PathBuf};

use anyhow::Result;
use backstitch_bundle::Bundle;
use backstitch_runtime::Label;
use clap::Args;
use indicatif::HumanBytes;

use crate::exit::Exit;
use crate::flags::{GlobalFlags, TrustFlags};
use crate::output::{escape, print, print_stderr};
use crate::session::Session;

/// Pack a workflow with all it needs, or a set of plugins, into a bundle, and print its digest
#[derive(Args)]
#[command(
    after_help = "Examples:\n  backstitch pack checkout.yaml -o checkout.stitch --version 1.2.0\n  backstitch pack plugins/ -o tools.stitch"
)]
pub struct PackCommand {
    /// A workflow, a component, or a folder of components
    #[arg(value_name = "FILE|DIR")]
    source: PathBuf,
    /// The bundle to write
    #[arg(short, long, value_name = "X.stitch")]
    output: PathBuf,
    /// The bundle's name [default: that of the workflow, the component or the folder]
    #[arg(long)]
    name: Option<String>,
    /// The bundle's version [default: 0.0.0]
    #[arg(long)]
    version: Option<String>,
    #[command(flatten)]
    trust: TrustFlags,
}

impl PackCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let mut label = Label::new();
        if let Some(name) = self.name {
            label = label.name(name);
        }
        if let Some(version) = self.version {
            label = label.version(version);
        }
        let session = Session::without_store(global, self.trust.settings()).await?;
        let bundle = session.runtime.loader().pack(&self.source, label).await;
        session.progress.finish();
        save(&bundle?, &self.output, global)
    }
}

/// Writes a bundle, says so, and prints its digest.
pub fn save(bundle: &Bundle, path: &Path, global: &GlobalFlags) -> Result<Exit> {
    bundle.save(path)?;
    if !global.quiet {
        let signed = if bundle.signature().is_some() {
            " and its signature"
        } else {
            ""
        };
        print_stderr(format!(
            "wrote {} ({}){signed}",
            escape(&path.to_string_lossy()),
            HumanBytes(bundle.as_bytes().len() as u64)
        ));
    }
    print(bundle.digest())?;
    Ok(Exit::Done)
}
