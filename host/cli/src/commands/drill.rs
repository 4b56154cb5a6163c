//! `drill`: runs a drill, and prints its report.

use std::path::PathBuf;

use anyhow::{Context, Result};
use backstitch_authoring::testing::{
    Difference, Drill, DrillNotice, DrillReport, DrillVerdict, EventLog, distinct_patterns,
};
use backstitch_core::Json;
use backstitch_runtime::{Settings, Start, Status};
use clap::Args;

use super::run::InputFlags;
use crate::data::read_json;
use crate::exit::Exit;
use crate::flags::{GlobalFlags, GrantFlags, LimitFlags};
use crate::follow::{next_steps, problem_lines};
use crate::output::{escape, print, print_json, print_stderr, table, warn};
use crate::session::Session;

/// Rehearse every rollback for real: fail each step in turn, and repeat each run and undo
#[derive(Args)]
#[command(
    after_help = "The steps really run, many times, so point them at a test system.\n\nExample:\n  backstitch drill checkout.yaml -i sku=A1 --allow-http http://127.0.0.1:8080"
)]
pub struct DrillCommand {
    /// The workflow
    file: PathBuf,
    #[command(flatten)]
    given: InputFlags,
    /// The answer to an interrupt
    #[arg(long, value_name = "PATH=JSON")]
    payload: Vec<String>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    grants: GrantFlags,
    #[command(flatten)]
    limits: LimitFlags,
}

impl DrillCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let mut settings = Settings::default();
        let events = EventLog::attach(&mut settings);
        let session = Session::with_store(global, settings).await?;
        let workflow = session.load(&self.file).await?;
        let start = Start {
            inputs: self.given.inputs(&workflow, &self.limits)?,
            context: self.given.context()?,
            grants: self.grants.grants()?,
            limits: self.limits.limits(),
            ..Start::default()
        };
        let payload = |text: &String| {
            let (path, payload) = text
                .split_once('=')
                .context("--payload is written PATH=JSON")?;
            Ok((
                path.to_owned(),
                Json::from(&read_json("--payload", payload)?),
            ))
        };
        let payloads = self.payload.iter().map(payload).collect::<Result<_>>()?;
        let drill = Drill::new(&session.runtime, &events, &workflow, start, payloads)?;

        warn(
            "a drill's effects are real: each step runs many times, and what has no undo stays done",
        );
        let show = |notice: DrillNotice<'_>| match notice {
            DrillNotice::Started(id) => session.progress.set_main_run(id),
            DrillNotice::PayloadRejected(why) => warn(why),
            DrillNotice::DidNotSucceed(ended) => warn(format!(
                "with nothing made to fail, the run was {ended}, so only the steps that it reached are drilled"
            )),
        };
        let report = drill.run(show).await?;
        session.progress.finish();
        if self.json {
            print_json(&report)?;
        } else {
            print(describe(&report).join("\n"))?;
        }
        let verdict = report.verdict();
        if let Some(last) = report.rollbacks.last()
            && (verdict == DrillVerdict::Stuck || last.fail_at.is_none())
        {
            for line in problem_lines(&last.run)
                .iter()
                .chain(&next_steps(global, &last.run))
            {
                print_stderr(line);
            }
        }
        Ok(match verdict {
            DrillVerdict::Passed => Exit::Done,
            DrillVerdict::Failed => Exit::Failed,
            DrillVerdict::Stuck => Exit::Stuck,
        })
    }
}

fn describe(report: &DrillReport) -> Vec<String> {
    let listed = |paths: &[String]| {
        escape(
            &distinct_patterns(paths)
                .map(|(pattern, _)| pattern)
                .collect::<Vec<_>>()
                .join(", "),
        )
    };
    let rows = report.rollbacks.iter().map(|rollback| {
        let status = if rollback.run.status == Status::Stuck {
            Status::Stuck
        } else {
            rollback.ended
        };
        [
            escape(rollback.fail_at.as_deref().unwrap_or("(nothing)")),
            status.to_string(),
            listed(&rollback.undone),
            listed(&rollback.not_undone),
        ]
    });
    let mut lines = table(
        &[["FAILING", "THE RUN", "UNDONE", "LEFT DONE"].map(String::from)]
            .into_iter()
            .chain(rows)
            .collect::<Vec<_>>(),
    );
    lines.extend(
        report
            .not_idempotent
            .iter()
            .map(|Difference { step, what }| escape(&format!("not idempotent: {step}: {what}"))),
    );
    if !report.cannot_be_undone.is_empty() {
        lines.push(format!(
            "cannot be undone: {}",
            listed(&report.cannot_be_undone)
        ));
    }
    lines
}
