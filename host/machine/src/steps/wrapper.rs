//! One attempt of an `around` step: calls to the wrapper, with a run of the body between each two.
//!
//! No call is in progress while the body runs, so a wrapper holds no slot and survives a crash.

use std::sync::Arc;

use backstitch_core::plan::{Body, Retry};
use backstitch_core::{Failure, Json, code};
use serde::{Deserialize, Serialize};

use super::body::run_body;
use super::boundary::Caught;
use super::env::StepEnv;
use crate::protocol::{
    BodyRun, EventKind, Function, Hazard, Invocation, NextAction, Outcome, StepError,
};
use crate::state::{CallResult, Catch, EventDetail, Frame, Role, Stopped};

/// Every outcome is kept, in case the wrapper must be called again from its beginning.
const MAX_BODY_RUNS: usize = 10_000;

pub enum WrapperOutcome {
    Returned {
        /// That of its last call, with the start of its first.
        answer: CallResult,
        /// The failure of its last body, if that failed.
        body_failure: Option<Failure>,
        /// The errors behind that failure.
        body_errors: Vec<StepError>,
    },
    /// The run stopped while the wrapper waited. It is told once its body has been rolled back.
    Waiting { next: NextAction, started: u64 },
}

#[derive(Default, Serialize, Deserialize)]
struct Wrapping {
    /// The arguments of the body in progress. `None` while the wrapper is being called.
    running: Option<Json>,
    bodies: Arc<Vec<BodyRun>>,
    /// The bytes of their arguments and outcomes.
    size: u64,
    /// The moment when the first call started.
    started: Option<u64>,
    /// Whether an earlier attempt may have had its effect.
    in_doubt: bool,
    /// Those of the last body, if it failed.
    body_errors: Vec<StepError>,
    /// That of the last body, if it failed and the wrapper has not asked for another since.
    hazard: Option<Hazard>,
    /// What each `run-body` is answered with, after a failed body that must not be run again.
    refusal: Option<Failure>,
}

impl Frame for Wrapping {
    const KIND: &'static str = "wrapper";
}

/// Gives `Stopped` if the wrapper was never called. `in_doubt` tells of its earlier attempts.
pub async fn attempt(
    env: &StepEnv,
    body: &Arc<Body>,
    role: Role<'_>,
    invocation: Arc<Invocation>,
    in_doubt: bool,
) -> Result<WrapperOutcome, Stopped> {
    let mut progress = env.shared.progress(|| Wrapping {
        in_doubt,
        ..Wrapping::default()
    });
    let turns = env.for_attempt(invocation.attempt, None);
    loop {
        if let Some(args) = progress.running.clone() {
            let turn = turns.of_turn(progress.bodies.len() as u64);
            let turn = turn.bind("args", args.clone());
            let ran = turn.isolate(Catch::Everything, |inner| run_body(inner, body));
            let Ok(ran) = ran.await else {
                Arc::make_mut(&mut progress.bodies).push(BodyRun::refused(args));
                break;
            };
            progress.finish_body(args, ran);
        }
        let call = Arc::new(Invocation {
            function: Function::Wrap(progress.bodies.clone()),
            ..Invocation::clone(&invocation)
        });
        let Ok(mut answer) = env.shared.call(&env.site, role, call).await else {
            progress.refuse_last_success();
            break;
        };
        answer.started = *progress.started.get_or_insert(answer.started);
        if let Outcome::RunBody(args) = &answer.outcome {
            match progress.start_body(env, args.clone()) {
                Ok(()) => continue,
                Err(failure) => answer.outcome = Outcome::Unknown(failure),
            }
        }
        return Ok(WrapperOutcome::Returned {
            answer,
            body_failure: BodyRun::last_failure(&progress.bodies).cloned(),
            body_errors: std::mem::take(&mut progress.body_errors),
        });
    }
    let started = progress.started.ok_or(Stopped)?;
    let stopped = Failure::stopped();
    env.emit(
        EventKind::RunError,
        invocation.attempt,
        EventDetail::Error(&stopped),
    );
    let next = NextAction::FinishWrapper {
        target: invocation.target.clone(),
        timeout: invocation.timeout,
        attempt: invocation.attempt,
        bodies: progress.bodies.to_vec(),
        in_doubt: progress.in_doubt,
    };
    Ok(WrapperOutcome::Waiting { next, started })
}

impl Wrapping {
    /// Takes up a `run-body`: the body is run next, or it is refused at once.
    fn start_body(&mut self, env: &StepEnv, args: Json) -> Result<(), Failure> {
        if self.bodies.len() >= MAX_BODY_RUNS || self.size + args.size() > env.workflow.max_value {
            let message = format!(
                "a wrapper may run its body {MAX_BODY_RUNS} times, with --max-value bytes of arguments and results in all"
            );
            return Err(Failure::new(code::SIZE_LIMIT, message));
        }
        if let Some(hazard) = self.hazard.take()
            && let Some(cause) = BodyRun::last_failure(&self.bodies)
            && let Some(why) = hazard.forbids(&Retry::ON_REQUEST, &cause.code, env.shared.rules())
        {
            self.refusal = Some(Failure {
                message: format!("{why}: {}", cause.message).into(),
                ..cause.clone()
            });
        }
        match self.refusal.clone() {
            Some(refusal) => self.add(args, Err(refusal)),
            None => (self.running, self.body_errors) = (Some(args), Vec::new()),
        }
        Ok(())
    }

    fn finish_body(&mut self, args: Json, ran: Result<Json, Caught>) {
        let outcome = ran.map_err(|Caught { errors, hazard }| {
            (self.body_errors, self.hazard) = (errors, Some(hazard));
            Caught::cause(&self.body_errors)
        });
        self.running = None;
        self.add(args, outcome);
    }

    fn add(&mut self, args: Json, outcome: Result<Json, Failure>) {
        self.size += args.size();
        self.size +=
            (outcome.as_ref()).map_or_else(|failure| failure.to_value().size(), Json::size);
        Arc::make_mut(&mut self.bodies).push(BodyRun { args, outcome });
    }

    /// The wrapper has not heard of this success, and by the time that it does, that will be undone.
    fn refuse_last_success(&mut self) {
        if let Some(last) = Arc::make_mut(&mut self.bodies).last_mut()
            && last.outcome.is_ok()
        {
            *last = BodyRun::refused(last.args.clone());
        }
    }
}
