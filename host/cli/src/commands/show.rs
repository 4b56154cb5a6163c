use std::time::Duration;

use anyhow::Result;
use backstitch_core::Json;
use backstitch_runtime::EventKind;
use backstitch_runtime::history::{Details, StepDetails};
use clap::Args;

use crate::exit::Exit;
use crate::flags::GlobalFlags;
use crate::follow::{next_steps, problem_lines};
use crate::output::{duration, escape, indented, json_name, local_time, print, print_json, table};
use crate::remote::ServerFlag;
use crate::session::Session;

/// How much of a result is shown in a row. `--json` has all of it.
const RESULT_WIDTH: usize = 60;

/// Show a run's steps, attempts, timings and logs, and why it is not moving
#[derive(Args)]
#[command(after_help = "Example:\n  backstitch show 7f3k2m")]
pub struct ShowCommand {
    /// The run's id
    run: String,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: ServerFlag,
}

impl ShowCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let remote = self.server.connect(global)?;
        let (details, global) = match &remote {
            Some(remote) => (remote.show(&self.run).await?, &remote.global),
            None => (
                Session::open(global)
                    .await?
                    .runtime
                    .history()
                    .show(&self.run)
                    .await?,
                global,
            ),
        };
        if self.json {
            print_json(&details)
        } else {
            print(describe(global, &details).join("\n"))
        }?;
        Ok(Exit::Done)
    }
}

fn describe(global: &GlobalFlags, details: &Details) -> Vec<String> {
    let run = &details.run;
    let mut lines = vec![
        format!("run       {}", escape(&run.id)),
        format!("workflow  {}", escape(&run.workflow)),
        format!("started   {}", local_time(details.created)),
        format!(
            "status    {}{}",
            run.status,
            details
                .stalled
                .as_ref()
                .map(|why| format!(": {}", escape(why)))
                .unwrap_or_default()
        ),
    ];
    if !run.result.is_null() {
        lines.push(format!(
            "result    {}",
            brief(&Json::from(&run.result).to_json())
        ));
    }
    lines.extend(problem_lines(run));

    let header = ["STEP", "STATE", "ATTEMPTS", "TOOK", "OUTCOME"].map(String::from);
    let rows = table(
        &[header]
            .into_iter()
            .chain(details.steps.iter().map(row))
            .collect::<Vec<_>>(),
    );
    lines.extend([String::new(), rows[0].clone()]);
    for (row, step) in rows[1..].iter().zip(&details.steps) {
        lines.push(row.clone());
        lines.extend(
            step.logs
                .iter()
                .map(|log| format!("    {}: {}", json_name(log.level), indented(&log.message))),
        );
    }
    if details.steps_omitted > 0 {
        lines.push(format!("… and {} more", details.steps_omitted));
    }
    if details.stalled.is_some() {
        lines.extend([String::new()].into_iter().chain(next_steps(global, run)));
    }
    lines
}

fn row(step: &StepDetails) -> [String; 5] {
    use EventKind::*;
    let state = match step.last_event {
        _ if step.settled => "settled by hand",
        RunStart => "started",
        RunComplete | RunHalt => "done",
        RunRetry | CompensateRetry => "retrying",
        CompensateStart => "compensating",
        CompensateComplete => "compensated",
        CompensateContinue => "recovered",
        CompensateError => "compensate failed",
        UndoStart | UndoRetry => "undoing",
        UndoComplete => "undone",
        UndoError => "undo failed",
        Skip => "skipped",
        _ => "failed",
    };
    let outcome = match (&step.error, step.last_event) {
        (_, RunStart) => String::new(),
        (None, _) | (_, RunComplete | RunHalt | CompensateContinue | UndoComplete) => {
            Json::from(&step.result).to_json()
        }
        (Some(error), _) => error.to_string(),
    };
    let took = step
        .duration_ms
        .and_then(|ms| Duration::try_from_secs_f64(ms / 1e3).ok())
        .map(duration);
    [
        escape(&step.step),
        state.into(),
        step.attempts.to_string(),
        took.unwrap_or_default(),
        brief(&outcome),
    ]
}

fn brief(text: &str) -> String {
    console::truncate_str(
        &escape(&format!("{text:.*}", 4 * RESULT_WIDTH)),
        RESULT_WIDTH,
        "…",
    )
    .into()
}
