//! Runs one workflow test.

use std::sync::Arc;
use std::time::Duration;

use backstitch_core::diagnostic::Problem;
use backstitch_core::plan::{Kind, Step};
use backstitch_machine::find_step;
use backstitch_runtime::{
    DriveOptions, Error, Grants, Limits, Run, Runtime, Settings, Start, Workflow,
};

use super::event_log::EventLog;
use super::expect::Mismatch;
use super::file::{TestCase, TestFile};
use super::mocks::Mocks;
use super::waits::{FastForward, Payloads};

/// A test whose workflow is loaded. It has a runtime of its own, so it sees no other test's locks.
pub struct LoadedTest<'a> {
    file: &'a TestFile,
    case: &'a TestCase,
    runtime: Runtime,
    workflow: Workflow,
    events: EventLog,
}

/// How a test ended.
pub enum TestOutcome {
    /// The run was as expected.
    Passed,
    /// The run could not be started with the test's inputs or grants.
    NotStarted(Error),
    /// The run was still going after this long.
    TimedOut(Duration),
    /// The run came to rest, but not as expected.
    Failed {
        /// The run.
        run: Box<Run>,
        /// Why each payload that the run did not take was rejected.
        rejected_payloads: Vec<String>,
        /// Each expectation that it did not meet.
        mismatches: Vec<Mismatch>,
    },
}

impl<'a> LoadedTest<'a> {
    /// Loads the file's workflow, on a store in memory.
    pub async fn load(
        file: &'a TestFile,
        case: &'a TestCase,
        mut settings: Settings,
    ) -> Result<Self, Error> {
        let events = EventLog::attach(&mut settings);
        settings.secrets.extend(case.secrets.iter().cloned());
        let runtime = Runtime::open("memory", settings).await?;
        Ok(Self {
            workflow: runtime.loader().load(&file.workflow).await?,
            file,
            case,
            runtime,
            events,
        })
    }

    /// Steps that are not mocked run for real, with `grants` and the test's own secrets.
    /// An error means that the test could not be judged.
    pub async fn run(self, grants: Grants, limits: Limits) -> Result<TestOutcome, Error> {
        let (runtime, case) = (&self.runtime, self.case);
        let mocks = Arc::new(Mocks::new(case.mocks.clone()));
        let payloads = Payloads::new(case.payloads.clone());
        let waits = Arc::new(FastForward::new(payloads, case.skip));
        let start = Start {
            inputs: case.inputs.clone(),
            context: case.context.clone(),
            grants: self.grant_secrets(grants)?,
            limits,
            options: DriveOptions {
                executor: Some(mocks.clone()),
                clock: Some(waits.clone()),
                wait_handler: Some(waits.clone()),
                ..DriveOptions::default()
            },
            ..Start::default()
        };
        let handle = match runtime.start(&self.workflow, start).await {
            Err(error @ (Error::Inputs(_) | Error::Invalid(_))) => {
                return Ok(TestOutcome::NotStarted(error));
            }
            started => started?,
        };
        let Ok(run) = tokio::time::timeout(case.timeout, handle.wait()).await else {
            _ = runtime.cancel(handle.id(), None).await;
            return Ok(TestOutcome::TimedOut(case.timeout));
        };
        let run = run?;
        runtime.halt_all();
        runtime.idle().await;

        self.check_patterns(&mocks, &waits.payloads)?;
        let rejected_payloads = waits.payloads.rejections();
        let mismatches = case.expected.mismatches(&run, &self.events);
        if rejected_payloads.is_empty() && mismatches.is_empty() {
            return Ok(TestOutcome::Passed);
        }
        Ok(TestOutcome::Failed {
            run: run.into(),
            rejected_payloads,
            mismatches,
        })
    }

    fn grant_secrets(&self, mut grants: Grants) -> Result<Grants, Error> {
        for (name, _) in &self.case.secrets {
            // As a grant, `NAME=@FILE` would read a file, which a test must not be able to do.
            if name.contains('=') {
                let file = self.file.document.name();
                return Err(Error::Invalid(format!(
                    "{file}: `{name}` is not a secret's name"
                )));
            }
            grants = grants.secret(name)?;
        }
        Ok(grants)
    }

    /// Fails if a mock or a payload is for no step. This is checked after the run, because a step
    /// that a plugin emits is known only once it has been reached.
    fn check_patterns(&self, mocks: &Mocks, payloads: &Payloads) -> Result<(), Error> {
        let mut problems = Vec::new();
        for (pattern, span) in &self.case.patterns {
            if !self.is_in_plan(pattern)
                && !mocks.has_reached(pattern)
                && !payloads.has_reached(pattern)
            {
                let problem = Problem::new(*span, format!("there is no such step at `{pattern}`"));
                problems.push(problem.help("a mock is for a step that calls a plugin, and a payload for an `interrupt`; a path is like `charge` or `ship[*]/label`"));
            }
        }
        match problems.is_empty() {
            true => Ok(()),
            false => Err(self.file.document.diagnose(problems).into()),
        }
    }

    /// Whether the workflow has a step at `pattern` that can be mocked, or else answered.
    fn is_in_plan(&self, pattern: &str) -> bool {
        let (plan, path) = (self.workflow.plan(), pattern.replace("[*]", "[0]"));
        let is_mock = self.case.mocks.iter().any(|(mocked, _)| mocked == pattern);
        let fits: fn(&Step) -> bool = match is_mock {
            true => |step| matches!(step.kind, Kind::Uses(_) | Kind::Around(..) | Kind::Spawn(_)),
            false => |step| matches!(step.kind, Kind::Interrupt(_)),
        };
        match path.rsplit_once("/(") {
            // A last part in brackets is one of a step's own calls, such as a group's `before`.
            Some((step, _)) => find_step(plan, step, |_| true).is_some(),
            None => find_step(plan, &path, fits).is_some(),
        }
    }
}
