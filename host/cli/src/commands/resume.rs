use anyhow::Result;
use backstitch_runtime::Resume;
use backstitch_server::wire::ResumeRun;
use clap::Args;

use crate::data::read_json;
use crate::exit::Exit;
use crate::flags::{GlobalFlags, HaltFlags, ReportFlags};
use crate::follow::Goal;
use crate::remote::ServerFlag;
use crate::session::Session;

/// Carry on a run that is halted or whose process died, or answer an interrupt
#[derive(Args)]
#[command(
    after_help = "Examples:\n  backstitch resume 7f3k2m\n  backstitch resume --correlation order-17 --payload '{\"approved\": true}'"
)]
pub struct ResumeCommand {
    /// The run's id; a generated one may be cut to its first or last six characters
    #[arg(required_unless_present = "correlation")]
    run: Option<String>,
    /// Answer the interrupt that waits on this correlation id
    #[arg(long, value_name = "ID", conflicts_with_all = ["run", "step"])]
    correlation: Option<String>,
    /// The interrupt to answer, if more than one waits or it has not been reached
    #[arg(long, value_name = "PATH")]
    step: Option<String>,
    /// The answer, which becomes the interrupt's result
    #[arg(long, value_name = "JSON|@FILE", allow_negative_numbers = true)]
    payload: Option<String>,
    #[command(flatten)]
    reporting: ReportFlags,
    #[command(flatten)]
    server: ServerFlag,
    #[command(flatten)]
    halting: HaltFlags,
}

impl ResumeCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let payload = self
            .payload
            .map(|text| read_json("--payload", &text))
            .transpose()?;
        if let Some(remote) = self.server.connect(global)? {
            self.halting.refuse_on_server()?;
            if let Some(correlation) = &self.correlation {
                return remote
                    .follow(
                        Goal::Result,
                        &self.reporting,
                        &["interrupts", correlation],
                        &payload,
                    )
                    .await;
            }
            let id = remote.full_id(&self.run.unwrap_or_default()).await?;
            let request = ResumeRun {
                step: self.step,
                payload,
            };
            return remote
                .follow(
                    Goal::Result,
                    &self.reporting,
                    &["runs", &id, "resume"],
                    &request,
                )
                .await;
        }
        let resume = Resume {
            step: self.step,
            payload,
            options: self.halting.options(),
        };

        let session = Session::open(global).await?;
        session
            .progress
            .write_events(self.reporting.events.as_deref(), true)?;
        let request = async {
            match self.correlation {
                Some(correlation) => {
                    session
                        .runtime
                        .resume_correlated(&correlation, resume)
                        .await
                }
                None => {
                    session
                        .runtime
                        .resume(
                            &session.full_id(&self.run.unwrap_or_default()).await?,
                            resume,
                        )
                        .await
                }
            }
        };
        session
            .follow(Goal::Result, self.reporting.json, request)
            .await
    }
}
