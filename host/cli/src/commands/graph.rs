use std::path::PathBuf;

use anyhow::Result;
use backstitch_core::draw::{self, draw};
use backstitch_runtime::Settings;
use clap::{Args, ValueEnum};

use crate::exit::Exit;
use crate::flags::Global;
use crate::output::print;
use crate::session::Session;

/// Draw a workflow
#[derive(Args)]
#[command(after_help = "Example:\n  backstitch graph order.yaml --format svg --expand > order.svg")]
pub struct Graph {
    /// The workflow
    file: PathBuf,
    /// How to write the drawing
    #[arg(long, value_enum, default_value = "mermaid")]
    format: Format,
    /// Open composed workflows
    #[arg(long)]
    expand: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Mermaid,
    Dot,
    Svg,
}

impl Graph {
    pub async fn run(self, global: &Global) -> Result<Exit> {
        let workflow = Session::without_store(global, Settings::default())
            .await?
            .runtime
            .loader()
            .load(&self.file)
            .await?;
        let format = match self.format {
            Format::Mermaid => draw::Format::Mermaid,
            Format::Dot => draw::Format::Dot,
            Format::Svg => draw::Format::Svg,
        };
        print(draw(workflow.plan(), format, self.expand)?.trim_end())?;
        Ok(Exit::Done)
    }
}
