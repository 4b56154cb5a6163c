//! What the top-level workflow and composed ones share: inputs, a deadline and middleware.

use std::sync::{Arc, Mutex};

use super::body::run_body;
use super::place::{Frame, Names, Place};
use super::waits::key_at;
use crate::middleware::Hooks;
use crate::rollback::Owed;
use crate::state::{Alarm, Limiter, State, Stopped};
use crate::{Phase, Tracer};
use backstitch_core::plan::{Middleware, Plan};
use backstitch_core::{Failure, Json, code};

pub async fn compose(outer: &Place, plan: &Arc<Plan>, inputs: &Json) -> Result<Json, Stopped> {
    let has_own_context = plan.context.is_truthy() || !plan.middleware.is_empty();
    let own_context = || Some(Arc::new(Mutex::new(plan.context.under(&outer.context()))));
    let own_limiter = plan.concurrency.map(|limit| Arc::new(Limiter::new(limit)));
    let frame = Frame {
        plan: plan.clone(),
        run: outer.frame.run.clone(),
        context: if has_own_context {
            own_context()
        } else {
            outer.frame.context.clone()
        },
        limiters: own_limiter
            .into_iter()
            .chain(outer.frame.limiters.iter().cloned())
            .collect(),
        max_value: outer.frame.max_value,
    };
    let workflow = Workflow::new(
        Place {
            frame: frame.into(),
            names: Names::default(),
            ..outer.clone()
        },
        plan.middleware.clone(),
    );
    let started = outer.world.with(State::moment);
    workflow.run(inputs).await.inspect_err(|_| {
        let targets: Vec<_> = workflow
            .hooks
            .targets(|entry| &entry.error)
            .cloned()
            .collect();
        if !targets.is_empty() {
            outer.world.owe(
                outer.zone,
                &workflow.hooks.site(),
                (started, started),
                Owed::Alarm(targets),
            );
        }
    })
}

/// A workflow in progress.
pub struct Workflow {
    place: Place,
    pub hooks: Arc<Hooks>,
}

impl Workflow {
    /// `place` has the workflow's frame.
    pub fn new(mut place: Place, middleware: Vec<Middleware>) -> Self {
        let hooks = Hooks {
            middleware,
            site: place.site.clone(),
            context: place.frame.context.clone(),
        };
        let watchers = place
            .site
            .watchers
            .iter()
            .chain(hooks.targets(|entry| &entry.event));
        place.site.watchers = watchers.cloned().collect();
        Self {
            place,
            hooks: hooks.into(),
        }
    }

    pub async fn run(&self, inputs: &Json) -> Result<Json, Stopped> {
        let Place {
            world, site, frame, ..
        } = &self.place;
        let deadline = frame.plan.deadline.map(|deadline| {
            let failure = Failure::new(
                code::DEADLINE,
                format!(
                    "{} did not finish within its deadline of {deadline:?}",
                    frame.plan.name
                ),
            );
            world.with(|state| {
                state.set_timer(deadline, Alarm::Deadline(site.error(Phase::Run, failure)))
            })
        });
        let result = self.run_locked(inputs).await;
        deadline.and_then(|timer| world.with(|state| state.timers.clear(timer)));
        result
    }

    async fn run_locked(&self, inputs: &Json) -> Result<Json, Stopped> {
        let plan = &self.place.frame.plan;
        let inputs = match plan.inputs.values().any(|input| input.transform.is_some()) {
            true => Box::pin(self.transform(inputs)).await?,
            false => inputs.clone(),
        };
        let place = self.place.clone().bind("inputs", inputs);
        if let Some(lock) = &plan.lock {
            let (key, value) = key_at(&place, "lock", &Box::pin(place.resolve(lock)).await?)?;
            place.world.take_lock(key, value).await?;
        }
        match self.hooks.middleware.is_empty() {
            true => run_body(place, &plan.body).await,
            false => Box::pin(self.run_with_hooks(place)).await,
        }
    }

    async fn run_with_hooks(&self, place: Place) -> Result<Json, Stopped> {
        let (world, zone, plan) = (&self.place.world, place.zone, &self.place.frame.plan);
        self.hooks.init(world, zone).await?;
        let number = self.hooks.join(world);
        let result = async {
            let result = run_body(place, &plan.body).await?;
            world.wait_out_halt(zone).await?;
            Ok(result)
        };
        let result = result.await;
        Hooks::leave(world, number);
        let result = result?;
        if self.place.depth == 0 {
            // The last events come before the end.
            world.until_told(|state| state.chores.are_done()).await;
            world.wait_out_halt(zone).await?;
        }
        self.hooks.complete(world, zone, result).await
    }

    async fn transform(&self, given: &Json) -> Result<Json, Stopped> {
        let (place, mut transformed) =
            (self.place.clone().bind("inputs", given.clone()), Vec::new());
        for (name, input) in &place.frame.plan.inputs {
            let (Some(transform), Some(value)) = (&input.transform, given.get(name)) else {
                continue;
            };
            let value = place
                .clone()
                .bind("value", value.clone())
                .resolver()
                .resolve(transform)
                .await
                .map_err(|failure| {
                    let message = format!(
                        "the transform of the input `{name}` failed: {}",
                        failure.message
                    );
                    let failure = Failure::new(&failure.code, message);
                    place.fail(Tracer::of_computing(given).failure(failure))
                })?;
            let value = (place.world).with(|state| state.redactor.hide_input(input, &value));
            transformed.push((name.clone(), value));
        }
        Ok(given.with(transformed))
    }
}
