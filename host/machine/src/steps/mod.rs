//! The way forward: what every step goes through, and the kinds that need only a few lines.

mod body;
mod boundary;
mod compensation;
mod emitted;
mod env;
mod flow;
mod map;
mod pages;
mod plugin;
mod root;
mod scope;
mod waits;
mod workflow;
mod wrapper;

use std::sync::Arc;

use backstitch_core::plan::{Call, Kind, Plan, Step, Target, Undo, Uses};
use backstitch_core::{Failure, Json, code};
use env::StepEnv;
use plugin::PluginCall;
pub use root::run_root;
use serde::{Deserialize, Serialize};

use crate::protocol::{Arguments, Evaluation, EventKind, SPAWNER};
use crate::resolve::check_is_map;
use crate::state::{BoxFuture, EventDetail, Frame, Stopped};
use crate::tags::Tracer;

/// What a step gave.
#[derive(Serialize, Deserialize)]
struct Finished {
    result: Json,
    /// The steps that it adds to its scope.
    emitted: Option<Json>,
}

impl From<Json> for Finished {
    fn from(result: Json) -> Self {
        Self {
            result,
            emitted: None,
        }
    }
}

#[derive(Serialize, Deserialize)]
enum StepStage {
    Gate,
    When,
    Else,
    Arguments,
    Running(Arguments),
}

impl Frame for StepStage {
    const KIND: &'static str = "step";
}

/// Runs a step whose dependencies have finished. `env` is the step's own.
///
/// A failure before it is running is neither retried nor compensated.
async fn run_step(env: &StepEnv, step: &Arc<Step>) -> Result<Finished, Stopped> {
    let fail = |failure| env.fail_before_start(failure);
    let resolver = env.resolver();
    let mut stage = env.shared.progress(|| StepStage::Gate);
    let arguments = loop {
        *stage = match &*stage {
            StepStage::Gate => {
                env.shared.pass_gate(env.zone).await?;
                StepStage::When
            }
            StepStage::When => match &step.when {
                Some(when) if !resolver.resolve(when).await.map_err(fail)?.is_truthy() => {
                    StepStage::Else
                }
                _ => StepStage::Arguments,
            },
            StepStage::Else => return Box::pin(skip(env, step)).await.map_err(fail),
            StepStage::Arguments => {
                StepStage::Running(arguments_of(env, step).await.map_err(fail)?)
            }
            StepStage::Running(arguments) => break arguments,
        };
    };
    let spawner;
    let call = match &step.kind {
        Kind::Uses(uses) => PluginCall::of_step(step, uses, None),
        Kind::Around(uses, body) => PluginCall::of_step(step, uses, Some(body)),
        Kind::Spawn(plan) => {
            spawner = Box::new(spawner_of(plan));
            PluginCall::of_step(step, &spawner, None)
        }
        _ => {
            let result = Box::pin(boundary::run(env, step, arguments)).await;
            return result.map(Finished::from);
        }
    };
    call.run(env, arguments).await
}

/// Finishes a step whose `when` is falsy.
async fn skip(env: &StepEnv, step: &Step) -> Result<Finished, Failure> {
    let result = match &step.otherwise {
        Some(otherwise) => env.resolver().resolve(otherwise).await?,
        None => Json::Null,
    };
    env.check_value("`else`", &result)?;
    if matches!(step.kind, Kind::Interrupt(_)) {
        env.shared
            .with(|state| state.interrupts.close(&env.site.path));
    }
    env.emit(EventKind::Skip, 1, EventDetail::Result(&result));
    Ok(result.into())
}

async fn arguments_of(env: &StepEnv, step: &Step) -> Result<Arguments, Failure> {
    let resolver = env.resolver();
    if env
        .shared
        .with(|state| state.fail_at.contains(&env.site.path))
    {
        return Err(Failure::new(
            code::INJECTED,
            "the step was made to fail, to rehearse a rollback",
        ));
    }
    let arguments = match (&step.kind, &step.with) {
        (Kind::Uses(uses) | Kind::Around(uses, _), _) => {
            resolver.arguments(&uses.call, None).await?
        }
        (kind, Some(with)) => {
            let before = match kind {
                Kind::Group(group) => group.before.as_ref(),
                _ => None,
            };
            let addresses = before.map_or(&[][..], |before| &before.call.addresses);
            let args = resolver
                .resolve_arguments(with, addresses, |_| false)
                .await?;
            check_is_map(&args)?;
            Arguments::plain(args)
        }
        (_, None) => Arguments::plain(Json::empty_map()),
    };
    env.check_value("`with`", &arguments.args)?;
    env.check_value("`options`", &arguments.options)?;
    let (Kind::Compose(plan) | Kind::Spawn(plan)) = &step.kind else {
        return Ok(arguments);
    };
    let inputs = plan.check_inputs(&arguments.args).map_err(|faults| {
        Failure::new(
            code::INVALID_ARGUMENTS,
            format!(
                "`with` does not fit the inputs of {}: {}",
                plan.file,
                faults.join("; ")
            ),
        )
    })?;
    let inputs = (env.shared).with(|state| state.redactor.hide_inputs(plan, &inputs));
    Ok(Arguments::plain(inputs))
}

/// To the run, `spawn` is a call like any other, which the driver answers.
fn spawner_of(plan: &Plan) -> Uses {
    let target = Target {
        plugin: SPAWNER.into(),
        step: plan.file.clone(),
    };
    Uses {
        call: Call {
            target,
            with: None,
            options: None,
            timeout: None,
            addresses: Arc::default(),
        },
        once: false,
        read_only: None,
        can_compensate: false,
        undo: Undo::Plugin,
        undo_retry: None,
        may_use: Vec::new(),
    }
}

/// Does the work of a step that calls no plugin itself.
fn work<'a>(
    env: &'a StepEnv,
    step: &'a Arc<Step>,
    args: &'a Json,
) -> BoxFuture<'a, Result<Json, Stopped>> {
    match &step.kind {
        Kind::Collect(value) => Box::pin(env.resolve(value)),
        Kind::Template { text, escape_html } => Box::pin(async move {
            let rendered = env
                .resolver()
                .evaluate(
                    Evaluation::Template(text.clone(), *escape_html),
                    args.clone(),
                )
                .await;
            let text = rendered.map_err(|failure| env.fail(failure))?.pop();
            Ok(Tracer::of_computing(args).value(&text.unwrap_or_default()))
        }),
        Kind::Debug(value, level) => Box::pin(async move {
            env.shared.log(
                &env.site.path,
                *level,
                &env.resolve(value).await?.shown().to_text(),
            );
            Ok(Json::Null)
        }),
        Kind::Flunk(message) => Box::pin(async move {
            let details = if step.with.is_some() {
                args.clone()
            } else {
                Json::Null
            };
            let message = env.without_marks(&env.resolve(message).await?);
            Err(env.fail(Failure {
                details: env.without_marks(&details),
                ..Failure::saying(code::FLUNK, &message)
            }))
        }),
        Kind::Sleep(duration) => Box::pin(waits::sleep(env, duration)),
        Kind::Interrupt(interrupt) => Box::pin(waits::interrupt(env, step, interrupt)),
        Kind::Switch(switch) => Box::pin(flow::switch(env, switch)),
        Kind::Recurse(recurse) => Box::pin(flow::recurse(env, recurse, args.clone())),
        Kind::Group(group) => Box::pin(flow::group(env, group, args.clone())),
        Kind::Map(map) => Box::pin(map::run(env, map)),
        Kind::Compose(plan) => Box::pin(workflow::compose(env, plan, args)),
        Kind::Uses(_) | Kind::Around(..) | Kind::Spawn(_) => unreachable!("these call a plugin"),
    }
}
