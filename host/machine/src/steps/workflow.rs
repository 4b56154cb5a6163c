//! What the top-level workflow and composed ones share: inputs, a deadline, a lock and middleware.

use std::sync::Arc;

use backstitch_core::plan::{Middleware, Plan};
use backstitch_core::{Failure, Json, Name, code};
use serde::{Deserialize, Serialize};

use super::body::run_body;
use super::env::{Names, StepEnv, WorkflowEnv};
use super::waits::key_at;
use crate::protocol::{Phase, RollbackAction};
use crate::state::{Frame, Hooks, Limiter, OwnContext, State, Stopped, TimerAction, TimerId};
use crate::tags::Tracer;

#[derive(Serialize, Deserialize)]
struct Composed {
    /// The moment when it started.
    started: u64,
    context: Option<OwnContext>,
    limiter: Option<Arc<Limiter>>,
}

impl Frame for Composed {
    const KIND: &'static str = "compose";
}

pub async fn compose(outer: &StepEnv, plan: &Arc<Plan>, inputs: &Json) -> Result<Json, Stopped> {
    let shared = &outer.shared;
    let mut own = shared.progress(|| {
        let started = shared.with(State::moment);
        let has_context = plan.context.is_truthy() || !plan.middleware.is_empty();
        let context = || OwnContext::new(started, plan.context.under(&outer.context()));
        Composed {
            started,
            context: has_context.then(context),
            limiter: plan.concurrency.map(|limit| Arc::new(Limiter::new(limit))),
        }
    });
    if let Some(context) = &mut own.context {
        shared.share_context(context);
    }
    let around = &outer.workflow;
    let env = StepEnv {
        workflow: Arc::new(WorkflowEnv {
            plan: plan.clone(),
            run: around.run.clone(),
            context: own.context.as_ref().or(around.context.as_ref()).cloned(),
            limiters: own
                .limiter
                .iter()
                .chain(&around.limiters)
                .cloned()
                .collect(),
            max_value: around.max_value,
        }),
        names: Names::default(),
        ..outer.clone()
    };
    let workflow = Workflow::new(env, plan.middleware.clone());
    let result = workflow.run(inputs).await;
    let error_hooks = workflow.hooks.targets(|entry| &entry.error);
    if result.is_err() && !error_hooks.is_empty() {
        let (span, action) = (
            (own.started, own.started),
            RollbackAction::ErrorHooks(error_hooks),
        );
        shared.add_effect(outer.zone, &workflow.hooks.site(), span, action);
    }
    result
}

/// A workflow in progress.
pub struct Workflow {
    env: StepEnv,
    pub hooks: Hooks,
}

#[derive(Serialize, Deserialize)]
struct WorkflowProgress {
    stage: Stage,
    deadline: Option<TimerId>,
    /// The inputs whose `transform` has been applied.
    transformed: Vec<(Name, Json)>,
}

#[derive(Serialize, Deserialize, PartialEq)]
enum Stage {
    Transform,
    LockKey,
    Lock,
    Body,
}

impl Frame for WorkflowProgress {
    const KIND: &'static str = "workflow";
}

/// The stages of a body that has middleware around it.
#[derive(Serialize, Deserialize)]
enum HookStage {
    Init,
    /// With the number of its subscription to halts and resumes.
    Body(u64),
    /// The last step may have halted the run. This and the later stages have the body's result.
    Halt(u64, Json),
    /// The top-level workflow's last events reach their hooks before `complete` is called.
    LastEvents(Json),
    LastHalt(Json),
    Complete(Json),
}

impl Frame for HookStage {
    const KIND: &'static str = "middleware";
}

impl Workflow {
    pub fn new(mut env: StepEnv, middleware: Vec<Middleware>) -> Self {
        let hooks = Hooks {
            middleware,
            site: env.site.clone(),
            context: env.workflow.context.clone(),
        };
        let own_watchers = hooks.targets(|entry| &entry.event);
        if !own_watchers.is_empty() {
            env.site.watchers = env
                .site
                .watchers
                .iter()
                .cloned()
                .chain(own_watchers)
                .collect();
        }
        Self { env, hooks }
    }

    pub async fn run(&self, inputs: &Json) -> Result<Json, Stopped> {
        let shared = &self.env.shared;
        let mut progress = shared.progress(|| WorkflowProgress {
            stage: Stage::Transform,
            deadline: self.set_deadline(),
            transformed: Vec::new(),
        });
        let result = self.run_stages(inputs, &mut progress).await;
        if let Some(timer) = progress.deadline {
            shared.with(|state| state.timers.clear(timer));
        }
        result
    }

    fn set_deadline(&self) -> Option<TimerId> {
        let plan = &self.env.workflow.plan;
        let deadline = plan.deadline?;
        let message = format!(
            "{} did not finish within its deadline of {deadline:?}",
            plan.name
        );
        let error = (self.env.site).error(Phase::Run, Failure::new(code::DEADLINE, message));
        let action = TimerAction::Deadline(error.into());
        Some((self.env.shared).with(|state| state.set_timer(deadline, action)))
    }

    async fn run_stages(
        &self,
        given: &Json,
        progress: &mut WorkflowProgress,
    ) -> Result<Json, Stopped> {
        let plan = &self.env.workflow.plan;
        if progress.stage == Stage::Transform {
            if plan.inputs.values().any(|input| input.transform.is_some()) {
                Box::pin(self.transform(given, &mut progress.transformed)).await?;
            }
            progress.stage = Stage::LockKey;
        }
        let inputs = match progress.transformed.is_empty() {
            true => given.clone(),
            false => given.with(progress.transformed.iter().cloned()),
        };
        let env = self.env.clone().bind("inputs", inputs);
        if let (Stage::LockKey, Some(lock)) = (&progress.stage, &plan.lock) {
            let (key, value) = key_at(&env, "lock", &Box::pin(env.resolve(lock)).await?)?;
            env.shared.with(|state| state.request_lock(key, value));
            progress.stage = Stage::Lock;
        }
        if progress.stage == Stage::Lock {
            env.shared.wait_for_lock().await?;
        }
        progress.stage = Stage::Body;
        match self.hooks.middleware.is_empty() {
            true => run_body(env, &plan.body).await,
            false => Box::pin(self.run_with_hooks(env)).await,
        }
    }

    async fn run_with_hooks(&self, env: StepEnv) -> Result<Json, Stopped> {
        let (shared, zone, plan) = (&env.shared, env.zone, &env.workflow.plan);
        let unsubscribe = |number| shared.with(|state| state.unsubscribe(number));
        let mut stage = shared.progress(|| HookStage::Init);
        loop {
            *stage = match &*stage {
                HookStage::Init => {
                    self.hooks.init(shared, zone).await?;
                    HookStage::Body(shared.with(|state| state.subscribe(&self.hooks)))
                }
                &HookStage::Body(number) => {
                    let result = run_body(env.clone(), &plan.body).await;
                    HookStage::Halt(number, result.inspect_err(|_| unsubscribe(number))?)
                }
                HookStage::Halt(number, result) => {
                    let resumed = shared.wait_out_halt(zone).await;
                    unsubscribe(*number);
                    resumed?;
                    match env.depth {
                        0 => HookStage::LastEvents(result.clone()),
                        _ => HookStage::Complete(result.clone()),
                    }
                }
                HookStage::LastEvents(result) => {
                    shared.until_control(|state| state.hooks.is_empty()).await;
                    HookStage::LastHalt(result.clone())
                }
                HookStage::LastHalt(result) => {
                    shared.wait_out_halt(zone).await?;
                    HookStage::Complete(result.clone())
                }
                HookStage::Complete(result) => {
                    return self.hooks.complete(shared, zone, result.clone()).await;
                }
            };
        }
    }

    /// Applies the transforms that `transformed` does not have yet.
    async fn transform(
        &self,
        given: &Json,
        transformed: &mut Vec<(Name, Json)>,
    ) -> Result<(), Stopped> {
        let env = self.env.clone().bind("inputs", given.clone());
        let inputs = self.env.workflow.plan.inputs.iter();
        let to_transform: Vec<_> = inputs
            .filter_map(|(name, it)| Some((name, it, it.transform.as_ref()?, given.get(name)?)))
            .skip(transformed.len())
            .collect();
        for (name, input, transform, value) in to_transform {
            let inner = env.clone().bind("value", value.clone());
            let value = inner
                .resolver()
                .resolve(transform)
                .await
                .map_err(|failure| {
                    let message = format!(
                        "the transform of the input `{name}` failed: {}",
                        failure.message
                    );
                    let failure = Failure::new(&failure.code, message);
                    env.fail(Tracer::of_computing(given).failure(failure))
                })?;
            let value = (env.shared).with(|state| state.redactor.hide_input(input, &value));
            transformed.push((name.clone(), value));
        }
        Ok(())
    }
}
