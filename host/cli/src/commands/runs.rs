use anyhow::Result;
use backstitch_runtime::{RunFilter, RunSummary, Status};
use clap::Args;

use crate::exit::Exit;
use crate::flags::GlobalFlags;
use crate::output::{escape, local_time, print, print_json, print_stderr, table};
use crate::remote::ServerFlag;
use crate::session::Session;

/// How many runs a table shows unless it is told. A program is given them all.
const TABLE_ROWS: usize = 100;

/// List runs, newest first
#[derive(Args)]
#[command(after_help = "Example:\n  backstitch runs --status stuck --workflow checkout")]
pub struct RunsCommand {
    /// queued, running, halted, rolling_back, succeeded, failed, stuck, undone or cancelled
    #[arg(long)]
    status: Option<Status>,
    /// Only runs of the workflow with this name
    #[arg(long, value_name = "NAME")]
    workflow: Option<String>,
    /// At most this many [default: 100, or all with --json]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Print a JSON list
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: ServerFlag,
}

impl RunsCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let limit = self
            .limit
            .unwrap_or(if self.json { usize::MAX } else { TABLE_ROWS });
        let filter = RunFilter {
            status: self.status,
            workflow: self.workflow.as_deref().map(Into::into),
            after: None,
            limit: Some(limit.saturating_add(1)),
        };
        let runs = match self.server.connect(global)? {
            Some(remote) => {
                remote
                    .runs(
                        self.status,
                        self.workflow.as_deref(),
                        limit.saturating_add(1),
                    )
                    .await?
            }
            None => {
                Session::open(global)
                    .await?
                    .runtime
                    .runs()
                    .list(filter)
                    .await?
            }
        };
        let (shown, more) = runs.split_at(runs.len().min(limit));
        match shown {
            _ if self.json => print_json(&shown)?,
            [] => print_stderr("there are no such runs"),
            _ => print_table(shown)?,
        }
        if !more.is_empty() && !global.quiet {
            print_stderr("there are older ones; raise --limit to see them");
        }
        Ok(Exit::Done)
    }
}

fn print_table(runs: &[RunSummary]) -> Result<()> {
    let rows = runs.iter().map(|run| {
        [
            escape(&run.id),
            escape(&run.workflow),
            run.status.to_string(),
            local_time(run.created),
        ]
    });
    let header = ["ID", "WORKFLOW", "STATUS", "STARTED"].map(String::from);
    print(table(&[header].into_iter().chain(rows).collect::<Vec<_>>()).join("\n"))
}
