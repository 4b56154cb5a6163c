//! Runs the steps of a body, each as soon as those it waits for have finished.

use std::collections::HashSet;
use std::sync::Arc;

use super::scope::Scope;
use super::{Finished, Place, run_step};
use crate::Tracer;
use crate::state::{Boxed, Crew, Numbered, Stopped};
use backstitch_core::plan::{Body, Step};
use backstitch_core::{Failure, Json, code};

/// How many steps a run's plugins may add to it, so that one that emits for ever comes to an end.
const MAX_EMITTED: usize = 100_000;

/// Runs `body` at `place`, and gives its result once nothing in it is in progress.
pub fn run_body(place: Place, body: &Arc<Body>) -> Boxed<'_, Result<Json, Stopped>> {
    Box::pin(async move {
        let scope = Arc::new(Scope::new(body));
        let mut graph = Graph::new(place.inside(scope.clone()), body, scope);
        graph.run().await?;
        match &body.result {
            Some(result) => graph.place.resolve(result).await,
            None => Ok(body
                .steps
                .len()
                .checked_sub(1)
                .map(|last| graph.scope.result_at(last))
                .unwrap_or_default()),
        }
    })
}

/// A body's steps, by their position in its scope.
struct Graph<'a> {
    place: Place,
    body: &'a Body,
    scope: Arc<Scope>,
    waits: Vec<u32>,
    ready: Vec<usize>,
    /// Emitted steps, with how many steps each has replaced, and what tags its values.
    emitted: Numbered<usize, (Arc<Step>, u64, Arc<Tracer>)>,
    emitted_dependants: Numbered<usize, Vec<usize>>,
}

impl<'a> Graph<'a> {
    fn new(place: Place, body: &'a Body, scope: Arc<Scope>) -> Self {
        let ready = (0..body.steps.len())
            .filter(|position| body.waits[*position] == 0)
            .collect();
        Self {
            place,
            body,
            scope,
            waits: body.waits.clone(),
            ready,
            emitted: Numbered::default(),
            emitted_dependants: Numbered::default(),
        }
    }

    fn step_at(&self, position: usize) -> (&Arc<Step>, u64) {
        match self.emitted.get(&position) {
            Some((step, generation, _)) => (step, *generation),
            None => (&self.body.steps[position], 0),
        }
    }

    fn place_at(&self, position: usize) -> (Place, &Arc<Step>) {
        let (step, generation) = self.step_at(position);
        let mut place = self.place.of_step(step, generation);
        if let Some((.., tracer)) = self.emitted.get(&position) {
            place.emitted = Some(tracer.clone());
        }
        (place, step)
    }

    fn start(&self, position: usize) -> Boxed<'static, (usize, Result<Finished, Stopped>)> {
        let (place, step) = self.place_at(position);
        let step = step.clone();
        Box::pin(async move { (position, run_step(&place, &step).await) })
    }

    async fn run(&mut self) -> Result<(), Stopped> {
        let mut crew = Crew::new(&self.place.world);
        let mut outcome = Ok(());
        loop {
            let (position, finished) = if let (&[only], 0) = (&self.ready[..], crew.size()) {
                // A step with nothing beside it needs no task of its own.
                self.ready.clear();
                let (place, step) = self.place_at(only);
                place.world.take_turns().await;
                (only, run_step(&place, step).await)
            } else {
                std::mem::take(&mut self.ready)
                    .into_iter()
                    .for_each(|position| crew.spawn(self.start(position)));
                let Some(next) = crew.next().await else {
                    return outcome;
                };
                next
            };
            outcome = outcome.and(finished.and_then(|finished| self.finish(position, finished)));
        }
    }

    fn finish(&mut self, position: usize, finished: Finished) -> Result<(), Stopped> {
        let is_replaced = match finished.emitted {
            Some(steps) => self.add(position, &steps).map_err(|failure| {
                self.place
                    .of_step(self.step_at(position).0, 0)
                    .fail(failure)
            })?,
            None => false,
        };
        self.scope.set(position, finished.result, !is_replaced);
        if !is_replaced {
            let written = self
                .body
                .dependants
                .get(position)
                .into_iter()
                .flatten()
                .copied();
            let emitted = self.emitted_dependants.remove(&position);
            for dependant in written.chain(emitted.unwrap_or_default()) {
                self.waits[dependant] -= 1;
                self.ready
                    .extend((self.waits[dependant] == 0).then_some(dependant));
            }
        }
        Ok(())
    }

    /// Adds the steps that the one at `emitter` gave. Says whether one of them replaces it.
    fn add(&mut self, emitter: usize, steps: &Json) -> Result<bool, Failure> {
        let invalid = |why: String| {
            Failure::new(
                code::INVALID_RESULT,
                format!("the steps that it adds are invalid: {why}"),
            )
        };
        let total = self.place.world.with(|state| {
            state.emitted_steps += steps.as_map().map_or(0, |steps| steps.len());
            state.emitted_steps
        });
        if total > MAX_EMITTED {
            return Err(Failure::new(
                code::SIZE_LIMIT,
                format!(
                    "plugins may add at most {MAX_EMITTED} steps to a run; use `map` or `recurse`"
                ),
            ));
        }
        let (tracer, steps) = Tracer::of_emitted(steps);
        let tracer = Arc::new(tracer);
        let steps = self.check(emitter, &steps).map_err(invalid)?;

        let mut positions = Vec::new();
        for step in steps {
            let (position, generation) = match self.scope.position_of(&step.name) {
                Some(position) => (position, self.step_at(position).1 + 1),
                None => (self.scope.add(step.name.clone()), 0),
            };
            self.emitted
                .insert(position, (step, generation, tracer.clone()));
            self.waits.resize(self.waits.len().max(position + 1), 0);
            positions.push(position);
        }
        let is_replaced = positions.contains(&emitter);
        if is_replaced && let Some(step) = self.step_between(emitter) {
            let (name, other) = (&self.step_at(emitter).0.name, &self.step_at(step).0.name);
            return Err(invalid(format!(
                "the new `{name}` waits for `{other}`, which waits for `{name}`"
            )));
        }
        for position in positions {
            for need in self.unfinished_needs(position) {
                self.waits[position] += 1;
                self.emitted_dependants
                    .entry(need)
                    .or_default()
                    .push(position);
            }
            self.ready
                .extend((self.waits[position] == 0).then_some(position));
        }
        Ok(is_replaced)
    }

    fn check(&self, emitter: usize, steps: &Json) -> Result<Vec<Arc<Step>>, String> {
        let (emitter, names) = (self.step_at(emitter).0, &self.place.names);
        // The step that holds this body did not know to wait for an outer step, so that must have finished.
        let is_step = |name: &str| {
            let nearest = names
                .scopes()
                .enumerate()
                .find_map(|(distance, scope)| Some((distance, scope, scope.position_of(name)?)));
            nearest.is_some_and(|(distance, scope, position)| {
                distance == 0 || scope.is_finished(position)
            })
        };
        let variables: Vec<_> = names.variables().map(|(name, _)| name.clone()).collect();
        let steps = self.place.frame.plan.check_emitted(
            steps,
            emitter,
            &is_step,
            &variables,
            self.place.depth - 1,
        )?;
        let clashes = |step: &&Arc<Step>| {
            step.name != emitter.name
                && names
                    .scopes()
                    .any(|scope| scope.position_of(&step.name).is_some())
        };
        match steps.iter().find(clashes) {
            Some(step) => Err(format!(
                "there is already a step named `{}`; give the new one another name",
                step.name
            )),
            None => Ok(steps),
        }
    }

    fn unfinished_needs(&self, position: usize) -> Vec<usize> {
        let needs = self
            .step_at(position)
            .0
            .needs
            .iter()
            .filter_map(|name| self.scope.position_of(name));
        needs
            .filter(|need| *need != position && !self.scope.is_finished(*need))
            .collect()
    }

    /// A step that the replacement at `position` waits for, and that waits for it in turn.
    fn step_between(&self, position: usize) -> Option<usize> {
        let (mut unvisited, mut seen) = (vec![position], HashSet::new());
        while let Some(step) = unvisited.pop() {
            for need in self.unfinished_needs(step) {
                if need == position {
                    return Some(step);
                }
                unvisited.extend(seen.insert(need).then_some(need));
            }
        }
        None
    }
}
