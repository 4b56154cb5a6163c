use std::path::PathBuf;

use anyhow::Result;
use backstitch_core::draw::{self, draw};
use backstitch_runtime::Settings;
use clap::{Args, ValueEnum};

use crate::exit::Exit;
use crate::flags::GlobalFlags;
use crate::output::print;
use crate::session::Session;

/// Draw a workflow
#[derive(Args)]
#[command(after_help = "Example:\n  backstitch graph order.yaml --format svg --expand > order.svg")]
pub struct GraphCommand {
    /// The workflow
    file: PathBuf,
    /// How to write the drawing
    #[arg(long, value_enum, default_value = "mermaid")]
    format: FormatFlag,
    /// Open composed workflows
    #[arg(long)]
    expand: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum FormatFlag {
    Mermaid,
    Dot,
    Svg,
}

impl GraphCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let workflow = Session::without_store(global, Settings::default())
            .await?
            .runtime
            .loader()
            .load(&self.file)
            .await?;
        let format = match self.format {
            FormatFlag::Mermaid => draw::Format::Mermaid,
            FormatFlag::Dot => draw::Format::Dot,
            FormatFlag::Svg => draw::Format::Svg,
        };
        print(draw(workflow.plan(), format, self.expand)?.trim_end())?;
        Ok(Exit::Done)
    }
}
