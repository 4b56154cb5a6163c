use std::time::Duration;

use anyhow::Result;
use backstitch_core::units::parse_duration;
use clap::Args;

use crate::exit::Exit;
use crate::flags::GlobalFlags;
use crate::output::{count, print, print_json};
use crate::session::Session;

/// Remove finished runs, which can then no longer be undone, and the plugins that only they held
#[derive(Args)]
#[command(
    after_help = "Stuck runs stay, and so do the children of runs that stay.\n\nExample:\n  backstitch prune --older-than 30d"
)]
pub struct PruneCommand {
    /// How long ago they must have finished
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    older_than: Duration,
    /// Print the counts as JSON
    #[arg(long)]
    json: bool,
}

impl PruneCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let pruned = Session::open(global)
            .await?
            .runtime
            .runs()
            .prune(self.older_than)
            .await?;
        if self.json {
            print_json(&pruned)
        } else {
            print(format!(
                "removed {} and {}",
                count(pruned.runs, "run"),
                count(pruned.plugins, "plugin")
            ))
        }?;
        Ok(Exit::Done)
    }
}
