//! The task that every other one descends from. It takes the run forward, and then back as often as
//! it is asked to.

use std::sync::Arc;

use backstitch_core::plan::{Middleware, Target};
use backstitch_core::{Json, Name};
use serde::{Deserialize, Serialize};

use super::env::{Names, StepEnv, WorkflowEnv};
use super::workflow::Workflow;
use crate::hooks::call_error_hooks;
use crate::protocol::{CallSite, EMBEDDER, IdempotencyKey, Setup, Status};
use crate::state::{Cause, Frame, ROOT, SharedState, State, Stopped};

#[derive(Serialize, Deserialize)]
struct Root {
    stage: Stage,
    /// They are called after the first rollback only.
    has_called_error_hooks: bool,
}

#[derive(Serialize, Deserialize)]
enum Stage {
    Forward,
    /// The workflow has given this result, and its last events are with their hooks.
    LastHooks(Json),
    /// The last step may have halted the run.
    LastHalt(Json),
    /// It has succeeded, failed or got stuck, and moves again only for an undo.
    Resting,
    /// A cancel holds the rollback back until an undo.
    BeforeRollback,
    RollBack,
    /// The rollback's events are with their hooks.
    RollbackHooks,
    ErrorHooks,
}

impl Frame for Root {
    const KIND: &'static str = "root";
}

pub async fn run_root(shared: SharedState, setup: Setup) {
    let (plan, inputs) = shared.with(|state| (state.plan.clone(), state.inputs.clone()));
    let own_middleware = plan.middleware.iter().cloned();
    let middleware = own_middleware.chain(setup.embedder_middleware.then(embedder_middleware));
    let middleware = middleware.collect();
    let env = StepEnv {
        shared: shared.clone(),
        site: CallSite {
            path: Name::default(),
            key: IdempotencyKey(setup.seed),
            exclusive: false,
            watchers: Arc::default(),
            context: None,
        },
        zone: ROOT,
        workflow: Arc::new(WorkflowEnv {
            plan,
            run: Json::object([("id", Json::String(setup.id))]),
            context: None,
            limiters: Vec::new(),
            max_value: setup.max_value,
        }),
        depth: 0,
        names: Names::default(),
        emitted: None,
    };
    let workflow = Workflow::new(env.clone(), middleware);

    let mut root = shared.progress(|| Root {
        stage: Stage::Forward,
        has_called_error_hooks: false,
    });
    loop {
        root.stage = match &root.stage {
            Stage::Forward => match run_forward(&env, &workflow, &inputs).await {
                Ok(result) => Stage::LastHooks(result),
                Err(Stopped) => Stage::BeforeRollback,
            },
            Stage::LastHooks(result) => {
                shared.until_control(|state| state.hooks.is_empty()).await;
                Stage::LastHalt(result.clone())
            }
            Stage::LastHalt(result) => match shared.wait_out_halt(ROOT).await {
                Ok(()) => shared.with(|state| {
                    state.result = result.clone();
                    state.rest(Status::Succeeded);
                    Stage::Resting
                }),
                Err(Stopped) => Stage::BeforeRollback,
            },
            Stage::Resting => {
                shared
                    .until_control(|state| state.control.undo_requested)
                    .await;
                Stage::BeforeRollback
            }
            Stage::BeforeRollback => {
                shared
                    .until_control(|state| state.control.cancelled.is_none())
                    .await;
                shared.with(|state| state.control.undo_requested = false);
                Stage::RollBack
            }
            Stage::RollBack => {
                Box::pin(shared.roll_back(ROOT, None)).await;
                Stage::RollbackHooks
            }
            Stage::RollbackHooks => {
                shared.until_control(|state| state.hooks.is_empty()).await;
                Stage::ErrorHooks
            }
            Stage::ErrorHooks => {
                if !root.has_called_error_hooks {
                    let targets = workflow.hooks.targets(|entry| &entry.error);
                    Box::pin(call_error_hooks(&shared, ROOT, &env.site, &targets)).await;
                    root.has_called_error_hooks = true;
                }
                shared.with(rest_after_rollback);
                Stage::Resting
            }
        };
    }
}

async fn run_forward(env: &StepEnv, workflow: &Workflow, inputs: &Json) -> Result<Json, Stopped> {
    let result = workflow.run(inputs).await?;
    env.check_value("the workflow's result", &result)
        .map_err(|failure| env.fail(failure))?;
    Ok(result)
}

fn rest_after_rollback(state: &mut State) {
    match state.control.cause {
        _ if state.control.undo_requested => {}
        _ if state.leftovers.has_outstanding() => state.rest(Status::Stuck),
        Some(Cause::Request) => state.rest(Status::Undone),
        _ => state.rest(Status::Failed),
    }
}

fn embedder_middleware() -> Middleware {
    let hook = |name: &str| {
        Some(Target {
            plugin: EMBEDDER.into(),
            step: name.into(),
        })
    };
    Middleware {
        init: hook("init"),
        complete: hook("complete"),
        error: hook("error"),
        halt: hook("halt"),
        event: hook("event"),
    }
}
