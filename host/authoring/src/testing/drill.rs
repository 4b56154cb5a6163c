//! A drill tries every rollback for real. It runs the workflow once with each call repeated, and then
//! once for each step that was reached, with that step made to fail.

use std::sync::Arc;

use backstitch_core::Json;
use backstitch_core::plan::{Kind, Step, Undo};
use backstitch_machine::{Redactor, find_step};
use backstitch_runtime::{DriveOptions, Error, EventKind, Run, Runtime, Start, Status, Workflow};
use serde::Serialize;

use super::event_log::EventLog;
use super::paths::distinct_patterns;
use super::repeats::Repeater;
use super::waits::Payloads;

/// What a drill found.
#[derive(Default, Serialize)]
pub struct DrillReport {
    /// One for each run, in order.
    pub rollbacks: Vec<Rollback>,
    /// The steps that behaved otherwise when they were repeated.
    pub not_idempotent: Vec<Difference>,
    /// The patterns of the steps that succeeded and have no undo.
    pub cannot_be_undone: Vec<String>,
}

/// One run of a drill.
#[derive(Serialize)]
pub struct Rollback {
    /// `None` for the run in which nothing is made to fail.
    pub fail_at: Option<String>,
    /// How the run ended, before the drill undid what was left.
    pub ended: Status,
    /// The steps that were undone.
    pub undone: Vec<String>,
    /// The steps that had succeeded and have no undo.
    pub not_undone: Vec<String>,
    /// The run as the drill left it.
    pub run: Run,
}

/// How a repeat of a call differed from the first.
#[derive(Serialize)]
pub struct Difference {
    /// The step's pattern.
    pub step: String,
    /// What the repeat did.
    pub what: String,
}

/// A drill's result in a word.
#[derive(Clone, Copy, PartialEq)]
pub enum DrillVerdict {
    /// Every rollback went through.
    Passed,
    /// The workflow does not succeed, or a step that has an undo is not idempotent.
    Failed,
    /// A rollback got stuck, and the drill stopped there.
    Stuck,
}

/// What a drill reports while it goes.
pub enum DrillNotice<'a> {
    /// The run with this id has started.
    Started(&'a str),
    /// Why the run did not take a payload.
    PayloadRejected(&'a str),
    /// With nothing made to fail the run ended so, and only the steps that it reached are drilled.
    DidNotSucceed(Status),
}

/// A drill that is ready to run.
pub struct Drill<'a> {
    runtime: &'a Runtime,
    events: &'a EventLog,
    workflow: &'a Workflow,
    start: Start,
    payloads: Vec<(String, Json)>,
    /// Hides sensitive inputs in the report.
    redactor: Redactor,
}

impl<'a> Drill<'a> {
    /// `events` must be attached to `runtime`. `payloads` answer interrupts, by pattern.
    /// Fails if the inputs do not fit the workflow.
    pub fn new(
        runtime: &'a Runtime,
        events: &'a EventLog,
        workflow: &'a Workflow,
        start: Start,
        payloads: Vec<(String, Json)>,
    ) -> Result<Self, Error> {
        let inputs = workflow.plan().check_inputs(&Json::of(&start.inputs));
        let mut redactor = Redactor::default();
        redactor.hide_inputs(workflow.plan(), &inputs.map_err(Error::Inputs)?);
        Ok(Self {
            runtime,
            events,
            workflow,
            start,
            payloads,
            redactor,
        })
    }

    /// The steps really run, many times.
    pub async fn run(&self, notify: impl Fn(DrillNotice<'_>)) -> Result<DrillReport, Error> {
        let repeater = Repeater::new(self.workflow.plan(), self.redactor.clone());
        let options = DriveOptions {
            executor: Some(Arc::new(repeater.clone())),
            ..DriveOptions::default()
        };
        let first = self.run_and_undo(None, options, &notify).await?;
        if first.ended != Status::Succeeded {
            notify(DrillNotice::DidNotSucceed(first.ended));
        }
        let paths = self.paths_to_fail(&first.run.id);
        let differences = repeater.differences().into_iter();
        let mut report = DrillReport {
            not_idempotent: differences
                .map(|(step, what)| Difference { step, what })
                .collect(),
            cannot_be_undone: distinct_patterns(&first.not_undone)
                .map(|(pattern, _)| pattern)
                .collect(),
            rollbacks: vec![first],
        };
        for path in paths {
            if report.is_stuck() {
                break;
            }
            let rollback = self.run_and_undo(Some(path), DriveOptions::default(), &notify);
            report.rollbacks.push(rollback.await?);
        }
        Ok(report)
    }

    /// A path for each written step that the run reached. Of a map's elements it is the last, which
    /// has the most to undo.
    fn paths_to_fail(&self, run: &str) -> Vec<String> {
        let mut reached = self.events.steps(run, &[EventKind::RunStart]);
        reached.reverse();
        let mut paths: Vec<_> = distinct_patterns(&reached)
            .map(|(_, path)| path.to_owned())
            .filter(|path| find_step(self.workflow.plan(), path, |_| true).is_some())
            .collect();
        paths.reverse();
        paths
    }

    /// Runs the workflow, and leaves nothing of it that can be undone.
    async fn run_and_undo(
        &self,
        fail_at: Option<String>,
        mut options: DriveOptions,
        notify: &impl Fn(DrillNotice<'_>),
    ) -> Result<Rollback, Error> {
        let payloads = Arc::new(Payloads::new(self.payloads.clone()));
        options.wait_handler = Some(payloads.clone());
        let start = Start {
            fail_at: fail_at.iter().map(|path| path.as_str().into()).collect(),
            options: options.clone(),
            ..self.start.clone()
        };
        let handle = self.runtime.start(self.workflow, start).await?;
        notify(DrillNotice::Started(handle.id()));
        let mut run = handle.wait().await?;
        let ended = run.status;
        if matches!(ended, Status::Succeeded | Status::Halted) {
            let skip: [&str; 0] = [];
            let handle = self.runtime.undo(&run.id, &skip, options).await?;
            run = handle.wait().await?;
        }
        for why in payloads.rejections() {
            notify(DrillNotice::PayloadRejected(&why));
        }

        let has_no_undo = |step: &Step| match &step.kind {
            Kind::Uses(uses) | Kind::Around(uses, _) => matches!(uses.undo, Undo::Never),
            _ => false,
        };
        let succeeded = [EventKind::RunComplete, EventKind::RunHalt];
        let mut not_undone = self.events.steps(&run.id, &succeeded);
        not_undone.retain(|path| find_step(self.workflow.plan(), path, has_no_undo).is_some());
        Ok(Rollback {
            fail_at,
            ended,
            undone: self.events.steps(&run.id, &[EventKind::UndoComplete]),
            not_undone,
            run,
        })
    }
}

impl DrillReport {
    fn is_stuck(&self) -> bool {
        let last = self.rollbacks.last();
        last.is_some_and(|last| last.run.status == Status::Stuck)
    }

    /// Whether the workflow passed.
    pub fn verdict(&self) -> DrillVerdict {
        let first = self.rollbacks.first();
        let has_succeeded = first.is_some_and(|first| first.ended == Status::Succeeded);
        // A step with no undo may just read something that changes, such as the time.
        let is_harmful =
            |difference: &Difference| !self.cannot_be_undone.contains(&difference.step);
        if self.is_stuck() {
            DrillVerdict::Stuck
        } else if !has_succeeded || self.not_idempotent.iter().any(is_harmful) {
            DrillVerdict::Failed
        } else {
            DrillVerdict::Passed
        }
    }
}
