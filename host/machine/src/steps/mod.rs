//! The way forward: what every step goes through, and the kinds that need only a few lines.

mod body;
mod boundary;
mod compensation;
mod conduct;
mod flow;
mod lookup;
mod map;
mod pages;
mod perform;
mod place;
mod scope;
mod waits;
mod workflow;
mod wrapper;

use std::sync::Arc;

pub(super) use conduct::conduct;
pub use lookup::{find_spawned, find_step};
use perform::Performance;
use place::Place;

use super::resolve::check_is_map;
use super::state::{Boxed, Detail, Stopped};
use super::{Arguments, Evaluation, EventKind, SPAWNER, Tracer};
use backstitch_core::plan::{Call, Kind, Plan, Step, Target, Undo, Uses};
use backstitch_core::{Failure, Json, code};

/// What a step gave.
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

/// Runs a step whose dependencies have finished. `place` is the step's own.
async fn run_step(place: &Place, step: &Arc<Step>) -> Result<Finished, Stopped> {
    place.world.pass_gate(place.zone).await?;
    let arguments = match prepare(place, step)
        .await
        .map_err(|failure| place.refuse(failure))?
    {
        Prepared::Run(arguments) => arguments,
        Prepared::Skip(result) => {
            if matches!(step.kind, Kind::Interrupt(_)) {
                place
                    .world
                    .with(|state| state.interrupts.close(&place.site.path));
            }
            place.emit(EventKind::Skip, 1, Detail::Result(&result));
            return Ok(result.into());
        }
    };
    let (spawner, performance);
    match &step.kind {
        Kind::Uses(uses) => performance = Performance::of_step(place, step, uses, arguments),
        Kind::Around(uses, body) => {
            performance = Performance::of_step(place, step, uses, arguments).wrapping(body)
        }
        Kind::Spawn(plan) => {
            spawner = Box::new(spawner_of(plan));
            performance = Performance::of_step(place, step, &spawner, arguments);
        }
        _ => {
            return Box::pin(boundary::run(place, step, arguments))
                .await
                .map(Finished::from);
        }
    }
    performance.run().await
}

enum Prepared {
    Run(Arguments),
    Skip(Json),
}

/// All that comes before a step starts. A failure here is neither retried nor compensated.
async fn prepare(place: &Place, step: &Step) -> Result<Prepared, Failure> {
    let resolver = place.resolver();
    if let Some(when) = &step.when
        && !resolver.resolve(when).await?.is_truthy()
    {
        let result = match &step.otherwise {
            Some(otherwise) => resolver.resolve(otherwise).await?,
            None => Json::Null,
        };
        place.check_value("`else`", &result)?;
        return Ok(Prepared::Skip(result));
    }
    if place
        .world
        .with(|state| state.fail_at.contains(&place.site.path))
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
    place.check_value("`with`", &arguments.args)?;
    place.check_value("`options`", &arguments.options)?;
    let (Kind::Compose(plan) | Kind::Spawn(plan)) = &step.kind else {
        return Ok(Prepared::Run(arguments));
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
    let inputs = (place.world).with(|state| state.redactor.hide_inputs(plan, &inputs));
    Ok(Prepared::Run(Arguments::plain(inputs)))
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
    place: &'a Place,
    step: &'a Arc<Step>,
    args: &'a Json,
) -> Boxed<'a, Result<Json, Stopped>> {
    match &step.kind {
        Kind::Collect(value) => Box::pin(place.resolve(value)),
        Kind::Template { text, escape_html } => Box::pin(async move {
            let rendered = place
                .resolver()
                .evaluate(
                    Evaluation::Template(text.clone(), *escape_html),
                    args.clone(),
                )
                .await;
            let text = rendered.map_err(|failure| place.fail(failure))?.pop();
            Ok(Tracer::of_computing(args).value(&text.unwrap_or_default()))
        }),
        Kind::Debug(value, level) => Box::pin(async move {
            place.world.log(
                &place.site.path,
                *level,
                &place.resolve(value).await?.shown().to_text(),
            );
            Ok(Json::Null)
        }),
        Kind::Flunk(message) => Box::pin(async move {
            let details = if step.with.is_some() {
                args.clone()
            } else {
                Json::Null
            };
            let message = place.without_marks(&place.resolve(message).await?);
            Err(place.fail(Failure {
                details: place.without_marks(&details),
                ..Failure::saying(code::FLUNK, &message)
            }))
        }),
        Kind::Sleep(duration) => Box::pin(waits::sleep(place, duration)),
        Kind::Interrupt(interrupt) => Box::pin(waits::interrupt(place, step, interrupt)),
        Kind::Switch(switch) => Box::pin(flow::switch(place, switch)),
        Kind::Recurse(recurse) => Box::pin(flow::recurse(place, recurse, args.clone())),
        Kind::Group(group) => Box::pin(flow::group(place, group, args.clone())),
        Kind::Map(map) => Box::pin(map::run(place, map)),
        Kind::Compose(plan) => Box::pin(workflow::compose(place, plan, args)),
        Kind::Uses(_) | Kind::Around(..) | Kind::Spawn(_) => unreachable!("these are performed"),
    }
}
