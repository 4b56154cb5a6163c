use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use backstitch::{Engine, EventKind, Run, Start, Status, Workflow};
use backstitch_core::Json;
use backstitch_core::plan::{Kind, Undo};
use backstitch_machine::find_step;
use clap::Args;
use serde::Serialize;

use super::run::InputFlags;
use crate::data::read_json;
use crate::exit::Exit;
use crate::flags::{Global, GrantFlags, LimitFlags};
use crate::follow::{next_steps, troubles};
use crate::output::{escape, print, print_json, say, table, warn};
use crate::session::Session;
use crate::testing::{self, Payloads, Trail, pattern_of};

/// Rehearse every rollback for real: fail each step in turn, and repeat each run and undo
#[derive(Args)]
#[command(
    after_help = "The steps really run, many times, so point them at a test system.\n\nExample:\n  backstitch drill checkout.yaml -i sku=A1 --allow-http http://127.0.0.1:8080"
)]
pub struct Drill {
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

#[derive(Default, Serialize)]
struct Report {
    rollbacks: Vec<Rollback>,
    not_idempotent: Vec<Difference>,
    cannot_be_undone: Vec<String>,
}

#[derive(Serialize)]
struct Rollback {
    /// `None` for the run in which nothing is made to fail.
    fail_at: Option<String>,
    /// How the run ended, before the drill took back what was left.
    ended: Status,
    undone: Vec<String>,
    /// Steps that had succeeded and have no undo.
    not_undone: Vec<String>,
    run: Run,
}

#[derive(Serialize)]
struct Difference {
    step: String,
    what: String,
}

struct Drilling<'a> {
    session: Session<'a>,
    trail: Trail,
    workflow: Workflow,
    start: Start,
    inputs: Json,
    payloads: Vec<(String, Json)>,
    report: Report,
}

impl Drill {
    pub async fn run(self, global: &Global) -> Result<Exit> {
        let trail = Trail::default();
        let session = Session::with(
            global,
            Engine::builder()
                .store(global.store()?)
                .observer(trail.observer()),
        )
        .await?;
        let workflow = session.load(&self.file).await?;
        let inputs = self.given.inputs(&workflow, &self.limits)?;
        let start = Start::new()
            .inputs(inputs.clone())
            .context(self.given.context()?)
            .grants(self.grants.grants()?)
            .limits(self.limits.limits());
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
        let inputs = workflow
            .plan()
            .check_inputs(&Json::of(&inputs))
            .map_err(backstitch::Error::Inputs)?;

        warn(
            "a drill's effects are real: each step runs many times, and what has no undo stays done",
        );
        let mut drilling = Drilling {
            session,
            trail,
            workflow,
            start,
            inputs,
            payloads,
            report: Report::default(),
        };
        let exit = drilling.drill().await?;
        drilling.session.progress.finish();
        if self.json {
            print_json(&drilling.report)
        } else {
            print(drilling.report.describe().join("\n"))
        }?;
        if let Some(Rollback { run, .. }) = drilling
            .report
            .rollbacks
            .last()
            .filter(|last| exit == Exit::Stuck || last.fail_at.is_none())
        {
            troubles(run)
                .iter()
                .chain(&next_steps(global, run))
                .for_each(say);
        }
        Ok(exit)
    }
}

impl Drilling<'_> {
    async fn drill(&mut self) -> Result<Exit> {
        let first = self.once(None).await?;
        let (id, ended, mut status) = (first.run.id.clone(), first.ended, first.run.status);
        self.report.cannot_be_undone = patterns(&self.report.rollbacks[0].not_undone)
            .map(|(pattern, _)| pattern)
            .collect();
        if ended != Status::Succeeded {
            warn(format!(
                "with nothing made to fail, the run was {ended}, so only the steps that it reached are drilled"
            ));
        }
        // Of a map's elements, the last has the most to undo.
        let mut reached = self.trail.steps(&id, &[EventKind::RunStart]);
        reached.reverse();
        let steps: Vec<_> = patterns(&reached)
            .map(|(_, path)| path)
            .filter(|path| find_step(self.workflow.plan(), path, |_| true).is_some())
            .collect();
        for path in steps.into_iter().rev() {
            if status != Status::Stuck {
                status = self.once(Some(path)).await?.run.status;
            }
        }
        // With no undo, a step may just read something that changes, such as the time.
        let is_harmful =
            |difference: &Difference| !self.report.cannot_be_undone.contains(&difference.step);
        Ok(match status {
            Status::Stuck => Exit::Stuck,
            _ if ended != Status::Succeeded
                || self.report.not_idempotent.iter().any(is_harmful) =>
            {
                Exit::Failed
            }
            _ => Exit::Done,
        })
    }

    /// Runs the workflow, and leaves nothing of it that can be undone.
    async fn once(&mut self, fail_at: Option<&str>) -> Result<&Rollback> {
        let (engine, plan) = (&self.session.engine, self.workflow.plan());
        let watch = Arc::new(testing::drill::Drill::new(
            plan,
            &self.inputs,
            Payloads::new(self.payloads.clone()),
            fail_at.is_none(),
        ));
        let start = fail_at.into_iter().fold(self.start.clone(), Start::fail_at);
        let handle = engine
            .start(&self.workflow, start.rehearsal(watch.clone()))
            .await?;
        self.session.progress.set_subject(handle.id());
        let mut run = handle.wait().await?;
        let ended = run.status;
        if matches!(ended, Status::Succeeded | Status::Halted) {
            run = engine
                .rehearse_undo(&run.id, watch.clone())
                .await?
                .wait()
                .await?;
        }
        watch.payloads.refusals().iter().for_each(warn);

        let has_no_undo = |path: &String| {
            find_step(plan, path, |step| matches!(&step.kind, Kind::Uses(uses) | Kind::Around(uses, _) if matches!(uses.undo, Undo::Never))).is_some()
        };
        self.report.not_idempotent.extend(
            watch
                .differences()
                .into_iter()
                .map(|(step, what)| Difference { step, what }),
        );
        Ok(self.report.rollbacks.push_mut(Rollback {
            fail_at: fail_at.map(Into::into),
            ended,
            undone: self.trail.steps(&run.id, &[EventKind::UndoComplete]),
            not_undone: self
                .trail
                .steps(&run.id, &[EventKind::RunComplete, EventKind::RunHalt])
                .into_iter()
                .filter(has_no_undo)
                .collect(),
            run,
        }))
    }
}

/// The first path of each pattern.
fn patterns(paths: &[String]) -> impl Iterator<Item = (String, &str)> {
    let mut seen = HashSet::new();
    paths
        .iter()
        .map(|path| (pattern_of(path), &**path))
        .filter(move |(pattern, _)| seen.insert(pattern.clone()))
}

impl Report {
    fn describe(&self) -> Vec<String> {
        let listed = |paths: &[String]| {
            escape(
                &patterns(paths)
                    .map(|(pattern, _)| pattern)
                    .collect::<Vec<_>>()
                    .join(", "),
            )
        };
        let rows = self.rollbacks.iter().map(|rollback| {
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
            self.not_idempotent.iter().map(|Difference { step, what }| {
                escape(&format!("not idempotent: {step}: {what}"))
            }),
        );
        lines.extend(
            (!self.cannot_be_undone.is_empty())
                .then(|| format!("cannot be undone: {}", listed(&self.cannot_be_undone))),
        );
        lines
    }
}
