//! `undo` and `cancel`.

use anyhow::Result;
use backstitch_runtime::DriveOptions;
use backstitch_server::wire::{CancelRun, UndoRun};
use clap::Args;

use crate::exit::Exit;
use crate::flags::{GlobalFlags, ReportFlags};
use crate::follow::Goal;
use crate::remote::ServerFlag;
use crate::session::Session;

/// Roll a run back, even a finished one, or try again what keeps it stuck
#[derive(Args)]
#[command(
    after_help = "Examples:\n  backstitch undo 7f3k2m\n  backstitch undo 7f3k2m --skip 'ship[3]/label'"
)]
pub struct UndoCommand {
    /// The run's id
    run: String,
    /// Record that a person has settled this outstanding step
    #[arg(long, value_name = "PATH")]
    skip: Vec<String>,
    #[command(flatten)]
    reporting: ReportFlags,
    #[command(flatten)]
    server: ServerFlag,
}

impl UndoCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        if let Some(remote) = self.server.connect(global)? {
            let (id, request) = (
                remote.full_id(&self.run).await?,
                UndoRun { skip: self.skip },
            );
            return remote
                .follow(
                    Goal::Undo,
                    &self.reporting,
                    &["runs", &id, "undo"],
                    &request,
                )
                .await;
        }
        let session = Session::open(global).await?;
        let id = session.full_id(&self.run).await?;
        session
            .progress
            .write_events(self.reporting.events.as_deref(), true)?;
        session
            .follow(
                Goal::Undo,
                self.reporting.json,
                session
                    .runtime
                    .undo(&id, &self.skip, DriveOptions::default()),
            )
            .await
    }
}

/// Stop a run, and undo nothing
#[derive(Args)]
#[command(after_help = "Example:\n  backstitch cancel 7f3k2m --reason 'ordered twice'")]
pub struct CancelCommand {
    /// The run's id
    run: String,
    /// Why, for whoever looks at the run later
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
    #[command(flatten)]
    reporting: ReportFlags,
    #[command(flatten)]
    server: ServerFlag,
}

impl CancelCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        if let Some(remote) = self.server.connect(global)? {
            let (id, request) = (
                remote.full_id(&self.run).await?,
                CancelRun {
                    reason: self.reason,
                },
            );
            return remote
                .follow(
                    Goal::Cancel,
                    &self.reporting,
                    &["runs", &id, "cancel"],
                    &request,
                )
                .await;
        }
        let session = Session::open(global).await?;
        let id = session.full_id(&self.run).await?;
        session
            .progress
            .write_events(self.reporting.events.as_deref(), true)?;
        session
            .follow(
                Goal::Cancel,
                self.reporting.json,
                session.runtime.cancel(&id, self.reason.as_deref()),
            )
            .await
    }
}
