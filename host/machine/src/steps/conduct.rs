//! The life of a whole run: forward, and then back as often as it is asked to go.

use std::sync::Arc;

use super::place::{Frame, Names, Place};
use super::workflow::Workflow;
use crate::middleware::call_error_hooks;
use crate::state::{Cause, Key, ROOT, Site, Stopped, World};
use crate::{EMBEDDER, Setup, Status};
use backstitch_core::plan::{Middleware, Target};
use backstitch_core::{Json, Name};

/// The task that every other one descends from.
pub async fn conduct(world: World, setup: Setup) {
    let plan = world.with(|state| state.plan.clone());
    let middleware = plan
        .middleware
        .iter()
        .cloned()
        .chain(setup.embedder_middleware.then(embedder_middleware))
        .collect();
    let frame = Frame {
        plan,
        run: Json::object([("id", Json::String(setup.id))]),
        context: None,
        limiters: Vec::new(),
        max_value: setup.max_value,
    };
    let site = Site {
        path: Name::default(),
        key: Key(setup.seed),
        exclusive: false,
        watchers: Arc::default(),
        context: None,
    };
    let place = Place {
        world: world.clone(),
        site,
        zone: ROOT,
        frame: frame.into(),
        depth: 0,
        names: Names::default(),
        emitted: None,
    };
    let workflow = Workflow::new(place.clone(), middleware);

    let inputs = world.with(|state| state.inputs.clone());
    if let Ok(result) = go_forward(&place, &workflow, &inputs).await {
        world.with(|state| {
            state.result = result;
            state.rest(Status::Succeeded);
        });
        world.until_told(|state| state.control.undo_requested).await;
    }
    Box::pin(go_back(&place, &workflow)).await;
}

async fn go_back(place: &Place, workflow: &Workflow) {
    let world = &place.world;
    let mut error_hooks: Vec<_> = workflow
        .hooks
        .targets(|entry| &entry.error)
        .cloned()
        .collect();
    loop {
        world
            .until_told(|state| state.control.cancelled.is_none())
            .await;
        world.with(|state| state.control.undo_requested = false);
        world.roll_back(ROOT, None).await;
        world.until_told(|state| state.chores.are_done()).await;
        call_error_hooks(world, ROOT, &place.site, &std::mem::take(&mut error_hooks)).await;
        world.with(|state| match state.control.cause {
            _ if state.control.undo_requested => {}
            _ if state.leftovers.has_outstanding() => state.rest(Status::Stuck),
            Some(Cause::Request) => state.rest(Status::Undone),
            _ => state.rest(Status::Failed),
        });
        world.until_told(|state| state.control.undo_requested).await;
    }
}

async fn go_forward(place: &Place, workflow: &Workflow, inputs: &Json) -> Result<Json, Stopped> {
    let result = workflow.run(inputs).await?;
    place
        .check_value("the workflow's result", &result)
        .map_err(|failure| place.fail(failure))?;
    place
        .world
        .until_told(|state| state.chores.are_done())
        .await;
    // The last step may have halted the run.
    place.world.wait_out_halt(ROOT).await?;
    Ok(result)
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
