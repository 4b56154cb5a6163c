//! The steps that plugins have added to one body.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use backstitch_core::load::EmittedBy;
use backstitch_core::plan::Step;
use backstitch_core::{Failure, Json, Name, code};
use serde::{Deserialize, Serialize};

use super::env::StepEnv;
use super::scope::Scope;
use crate::tags::Tracer;

/// How many steps a run's plugins may add to it, so that one that emits for ever comes to an end.
const MAX_EMITTED: usize = 100_000;

/// Those that have not finished, by their position in the body's scope.
#[derive(Default)]
pub struct EmittedSteps {
    steps: BTreeMap<usize, EmittedStep>,
    /// For each position, those of the emitted steps that wait for it.
    dependants: BTreeMap<usize, Vec<usize>>,
    batches_added: u64,
}

pub struct EmittedStep {
    pub step: Arc<Step>,
    /// How many steps it has replaced.
    pub generation: u64,
    /// Tags the sensitive values in its templates.
    pub tracer: Arc<Tracer>,
    /// How many of the body's steps it still waits for.
    waits: u32,
    batch: Arc<Batch>,
}

/// The steps of one answer, as the plugin gave them. A restore loads them again from this.
#[derive(Serialize, Deserialize)]
struct Batch {
    number: u64,
    steps: Json,
    emitter: EmittedBy,
    /// The steps that they mention.
    needs: Vec<Name>,
}

/// Emitted steps in a snapshot.
#[derive(Serialize, Deserialize)]
pub struct SavedEmitted {
    batches: Vec<SavedBatch>,
    dependants: BTreeMap<usize, Vec<usize>>,
    batches_added: u64,
}

#[derive(Serialize, Deserialize)]
struct SavedBatch {
    batch: Arc<Batch>,
    /// The `generation` and `waits` of each step that has not finished, by position.
    unfinished: BTreeMap<usize, (u64, u32)>,
}

fn invalid(why: String) -> Failure {
    let message = format!("the steps that it adds are invalid: {why}");
    Failure::new(code::INVALID_RESULT, message)
}

impl EmittedSteps {
    pub fn get(&self, position: usize) -> Option<&EmittedStep> {
        self.steps.get(&position)
    }

    /// Adds the steps that `emitter` gave, and puts those that wait for nothing in `ready`. Says
    /// whether one of them replaces it. `env` is the body's.
    pub fn add(
        &mut self,
        env: &StepEnv,
        scope: &Scope,
        (emitter_position, emitter): (usize, &Step),
        steps: &Json,
        ready: &mut Vec<usize>,
    ) -> Result<bool, Failure> {
        count_towards_limit(env, steps)?;
        let emitted_by = EmittedBy::step(emitter).map_err(invalid)?;
        let (tracer, loaded) =
            load(env, steps, &emitted_by, &|name| is_readable(env, name)).map_err(invalid)?;
        let is_taken = |name| env.names.scopes().any(|it| it.position_of(name).is_some());
        if let Some(step) = (loaded.iter()).find(|it| it.name != emitter.name && is_taken(&it.name))
        {
            return Err(invalid(format!(
                "there is already a step named `{}`; give the new one another name",
                step.name
            )));
        }

        self.batches_added += 1;
        let batch = Arc::new(Batch {
            number: self.batches_added,
            steps: steps.clone(),
            emitter: emitted_by,
            needs: loaded.iter().flat_map(|it| &it.needs).cloned().collect(),
        });
        let mut positions = Vec::new();
        for step in loaded {
            let (position, generation) = match scope.position_of(&step.name) {
                Some(position) => (
                    position,
                    self.get(position).map_or(0, |it| it.generation) + 1,
                ),
                None => (scope.add(step.name.clone()), 0),
            };
            let (tracer, batch) = (tracer.clone(), batch.clone());
            let step = EmittedStep {
                step,
                generation,
                tracer,
                waits: 0,
                batch,
            };
            self.steps.insert(position, step);
            positions.push(position);
        }
        let is_replaced = positions.contains(&emitter_position);
        if is_replaced && let Some(other) = self.cycle_through(scope, emitter_position) {
            let name = &emitter.name;
            return Err(invalid(format!(
                "the new `{name}` waits for `{other}`, which waits for `{name}`"
            )));
        }
        for position in positions {
            let needs = self.unfinished_needs(scope, position);
            if needs.is_empty() {
                ready.push(position);
            }
            (self.steps.entry(position)).and_modify(|it| it.waits = needs.len() as u32);
            for need in needs {
                self.dependants.entry(need).or_default().push(position);
            }
        }
        Ok(is_replaced)
    }

    /// Takes note that the step at `position` has finished, and adds to `ready` the emitted steps
    /// that were waiting only for it.
    pub fn finish(&mut self, position: usize, ready: &mut Vec<usize>) {
        self.steps.remove(&position);
        for dependant in self.dependants.remove(&position).unwrap_or_default() {
            if let Some(step) = self.steps.get_mut(&dependant) {
                step.waits -= 1;
                if step.waits == 0 {
                    ready.push(dependant);
                }
            }
        }
    }

    fn step_at<'a>(&'a self, scope: &'a Scope, position: usize) -> &'a Step {
        (self.get(position)).map_or_else(|| &scope.body().steps[position], |it| &it.step)
    }

    fn unfinished_needs(&self, scope: &Scope, position: usize) -> Vec<usize> {
        let needs = self.step_at(scope, position).needs.iter();
        needs
            .filter_map(|name| scope.position_of(name))
            .filter(|need| *need != position && !scope.is_finished(*need))
            .collect()
    }

    /// A step that the replacement at `position` waits for, and that waits for it in turn.
    fn cycle_through(&self, scope: &Scope, position: usize) -> Option<Name> {
        let (mut unvisited, mut seen) = (vec![position], HashSet::new());
        while let Some(step) = unvisited.pop() {
            for need in self.unfinished_needs(scope, step) {
                if need == position {
                    return Some(self.step_at(scope, step).name.clone());
                }
                if seen.insert(need) {
                    unvisited.push(need);
                }
            }
        }
        None
    }

    /// `None` if no plugin has added to this body.
    pub fn save(&self) -> Option<SavedEmitted> {
        let mut batches = BTreeMap::new();
        for (position, step) in &self.steps {
            let saved = batches
                .entry(step.batch.number)
                .or_insert_with(|| SavedBatch {
                    batch: step.batch.clone(),
                    unfinished: BTreeMap::new(),
                });
            saved
                .unfinished
                .insert(*position, (step.generation, step.waits));
        }
        (self.batches_added > 0).then(|| SavedEmitted {
            batches: batches.into_values().collect(),
            dependants: self.dependants.clone(),
            batches_added: self.batches_added,
        })
    }

    pub fn restore(env: &StepEnv, scope: &Scope, saved: SavedEmitted) -> Result<Self, String> {
        let mut steps = BTreeMap::new();
        for SavedBatch { batch, unfinished } in saved.batches {
            let needs: HashSet<&str> = batch.needs.iter().map(|name| &**name).collect();
            let (tracer, loaded) =
                load(env, &batch.steps, &batch.emitter, &|it| needs.contains(it))?;
            for step in loaded {
                let position = scope.position_of(&step.name);
                if let Some((position, &(generation, waits))) =
                    position.and_then(|position| unfinished.get_key_value(&position))
                {
                    let (tracer, batch) = (tracer.clone(), batch.clone());
                    let step = EmittedStep {
                        step,
                        generation,
                        tracer,
                        waits,
                        batch,
                    };
                    steps.insert(*position, step);
                }
            }
        }
        Ok(Self {
            steps,
            dependants: saved.dependants,
            batches_added: saved.batches_added,
        })
    }
}

fn count_towards_limit(env: &StepEnv, steps: &Json) -> Result<(), Failure> {
    let total = env.shared.with(|state| {
        state.emitted_steps += steps.as_map().map_or(0, |steps| steps.len());
        state.emitted_steps
    });
    if total <= MAX_EMITTED {
        return Ok(());
    }
    let message =
        format!("plugins may add at most {MAX_EMITTED} steps to a run; use `map` or `recurse`");
    Err(Failure::new(code::SIZE_LIMIT, message))
}

/// Whether emitted steps may mention the step `name`. One outside their body must have finished,
/// since the step that holds the body did not know to wait for it.
fn is_readable(env: &StepEnv, name: &str) -> bool {
    let mut scopes = env.names.scopes().enumerate();
    let nearest =
        scopes.find_map(|(distance, scope)| Some((distance, scope, scope.position_of(name)?)));
    nearest.is_some_and(|(distance, scope, position)| distance == 0 || scope.is_finished(position))
}

fn load(
    env: &StepEnv,
    steps: &Json,
    emitter: &EmittedBy,
    is_step: &dyn Fn(&str) -> bool,
) -> Result<(Arc<Tracer>, Vec<Arc<Step>>), String> {
    let (tracer, steps) = Tracer::of_emitted(steps);
    let variables: Vec<_> = env
        .names
        .variables()
        .map(|(name, _)| name.clone())
        .collect();
    let plan = &env.workflow.plan;
    let steps = plan.check_emitted(&steps, emitter, is_step, &variables, env.depth - 1)?;
    Ok((Arc::new(tracer), steps))
}
