//! Runs the steps of a body, each as soon as those it waits for have finished.

use std::sync::Arc;

use backstitch_core::Json;
use backstitch_core::plan::{Body, Step};
use serde::{Deserialize, Serialize, Serializer};

use super::emitted::{EmittedSteps, SavedEmitted};
use super::env::StepEnv;
use super::scope::{SavedScope, Scope};
use super::{Finished, run_step};
use crate::state::{BoxFuture, Frame, Stopped, TaskGroup};

/// Runs `body` in `env`, and gives its result once nothing in it is in progress.
pub fn run_body(env: StepEnv, body: &Arc<Body>) -> BoxFuture<'_, Result<Json, Stopped>> {
    Box::pin(async move {
        let shared = env.shared.clone();
        let mut graph = shared.track(match shared.saved() {
            None => Graph::new(env, body),
            Some(saved) => Graph::restore(env, body, saved).map_err(|why| {
                shared.fail_restore(why);
                Stopped
            })?,
        });
        graph.run().await?;
        match (&body.result, body.steps.len().checked_sub(1)) {
            (Some(result), _) => graph.env.resolve(result).await,
            (None, Some(last)) => Ok(graph.scope.result_at(last)),
            (None, None) => Ok(Json::Null),
        }
    })
}

/// A body's steps, by their position in its scope.
struct Graph<'a> {
    env: StepEnv,
    body: &'a Body,
    scope: Arc<Scope>,
    /// For each written step, how many it still waits for.
    waits: Vec<u32>,
    emitted: EmittedSteps,
    /// Those about to start. It is empty whenever the body waits.
    ready: Vec<usize>,
    running: Running,
}

#[derive(Serialize, Deserialize)]
struct Running {
    /// A step with nothing beside it runs on the body's own task, which saves making one.
    alone: Option<Started>,
    /// Whether that step has let other tasks go first, as a new task would have.
    has_yielded: bool,
    tasks: TaskGroup<Started, Result<Finished, Stopped>>,
    /// An error once any step has stopped.
    outcome: Result<(), Stopped>,
}

/// A step's position, and the [own context](StepEnv::own_context) that it started with.
#[derive(Clone, Serialize, Deserialize)]
struct Started(usize, Option<Json>);

/// A [`Graph`] in a snapshot.
#[derive(Serialize, Deserialize)]
struct SavedGraph<R = Running> {
    scope: SavedScope,
    emitted: Option<SavedEmitted>,
    running: R,
}

impl Frame for SavedGraph {
    const KIND: &'static str = "body";
}

impl Frame for Graph<'_> {
    const KIND: &'static str = <SavedGraph>::KIND;
}

impl Serialize for Graph<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let keeps_all = self.env.shared.with(|state| state.has_emitted);
        let saved = SavedGraph {
            scope: self.scope.save(keeps_all),
            emitted: self.emitted.save(),
            running: &self.running,
        };
        saved.serialize(serializer)
    }
}

impl<'a> Graph<'a> {
    fn new(env: StepEnv, body: &'a Arc<Body>) -> Self {
        let scope = Arc::new(Scope::new(body));
        let positions = 0..body.steps.len();
        Self {
            running: Running {
                alone: None,
                has_yielded: false,
                tasks: TaskGroup::new(&env.shared),
                outcome: Ok(()),
            },
            env: env.inside(scope.clone()),
            body,
            scope,
            waits: body.waits.clone(),
            emitted: EmittedSteps::default(),
            ready: positions.filter(|it| body.waits[*it] == 0).collect(),
        }
    }

    fn restore(env: StepEnv, body: &'a Arc<Body>, saved: SavedGraph) -> Result<Self, String> {
        let scope = Arc::new(Scope::restore(body, saved.scope).ok_or("a body has other steps")?);
        let env = env.inside(scope.clone());
        (env.shared).with(|state| state.has_dropped_results |= scope.has_dropped_results());
        let mut waits = body.waits.clone();
        for position in (0..body.steps.len()).filter(|it| scope.is_finished(*it)) {
            for dependant in &body.dependants[position] {
                waits[*dependant] -= 1;
            }
        }
        let graph = Self {
            emitted: match saved.emitted {
                Some(emitted) => EmittedSteps::restore(&env, &scope, emitted)?,
                None => EmittedSteps::default(),
            },
            env,
            body,
            scope,
            waits,
            ready: Vec::new(),
            running: saved.running,
        };
        (graph.running.tasks).restore(&graph.env.shared, |started| graph.task_of(started));
        Ok(graph)
    }

    fn step_at(&self, position: usize) -> &Arc<Step> {
        (self.emitted.get(position)).map_or_else(|| &self.body.steps[position], |it| &it.step)
    }

    fn env_of(&self, Started(position, context): &Started) -> StepEnv {
        let emitted = self.emitted.get(*position);
        let generation = emitted.map_or(0, |it| it.generation);
        let mut env = (self.env).of_step(self.step_at(*position), generation, context.clone());
        if let Some(emitted) = emitted {
            env.emitted = Some(emitted.tracer.clone());
        }
        env
    }

    fn task_of(&self, started: &Started) -> BoxFuture<'static, Result<Finished, Stopped>> {
        let (env, step) = (self.env_of(started), self.step_at(started.0).clone());
        Box::pin(async move { run_step(&env, &step).await })
    }

    fn start_ready(&mut self) {
        let context = self.env.own_context();
        if let (&[only], true) = (&self.ready[..], self.running.tasks.is_empty()) {
            self.ready.clear();
            (self.running.alone, self.running.has_yielded) = (Some(Started(only, context)), false);
            return;
        }
        for position in std::mem::take(&mut self.ready) {
            let started = Started(position, context.clone());
            let task = self.task_of(&started);
            self.running.tasks.spawn(&self.env.shared, started, task);
        }
    }

    async fn run(&mut self) -> Result<(), Stopped> {
        loop {
            self.start_ready();
            let (Started(position, _), finished) = match self.running.alone.clone() {
                Some(started) => {
                    if !self.running.has_yielded {
                        self.env.shared.yield_now().await;
                        self.running.has_yielded = true;
                    }
                    let finished = run_step(&self.env_of(&started), self.step_at(started.0)).await;
                    self.running.alone = None;
                    (started, finished)
                }
                None => match self.running.tasks.next(&self.env.shared).await {
                    Some(next) => next,
                    None => return self.running.outcome,
                },
            };
            let outcome = finished.and_then(|finished| self.finish(position, finished));
            self.running.outcome = self.running.outcome.and(outcome);
        }
    }

    fn finish(&mut self, position: usize, finished: Finished) -> Result<(), Stopped> {
        let mut is_replaced = false;
        if let Some(steps) = finished.emitted {
            let emitter = self.step_at(position).clone();
            let (env, ready) = (&self.env, &mut self.ready);
            is_replaced = (self.emitted)
                .add(env, &self.scope, (position, &emitter), &steps, ready)
                .map_err(|failure| env.of_step(&emitter, 0, None).fail(failure))?;
        }
        self.scope.set(position, finished.result, !is_replaced);
        if !is_replaced {
            for &dependant in self.body.dependants.get(position).into_iter().flatten() {
                self.waits[dependant] -= 1;
                if self.waits[dependant] == 0 {
                    self.ready.push(dependant);
                }
            }
            self.emitted.finish(position, &mut self.ready);
        }
        Ok(())
    }
}
