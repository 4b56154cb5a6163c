//! Where a step stands: its path, its zone, and the names that it can read.

use std::sync::Arc;

use super::scope::Scope;
use crate::middleware::OwnContext;
use crate::resolve::{Resolver, Variables, check_value};
use crate::state::{Detail, Limiter, Site, Stopped, World, ZoneId, locked};
use crate::{EventKind, Phase, Tracer};
use backstitch_core::expression::{Reference, Template};
use backstitch_core::plan::{Level, Plan, Step};
use backstitch_core::{Failure, Json, Name};

/// A step's surroundings. Cheap to clone.
#[derive(Clone)]
pub struct Place {
    pub world: World,
    pub site: Site,
    pub zone: ZoneId,
    pub frame: Arc<Frame>,
    /// How many bodies lie around it.
    pub depth: usize,
    pub names: Names,
    /// Set if a plugin wrote the step, or one around it. It then reads no secret, even in a result.
    pub emitted: Option<Arc<Tracer>>,
}

/// What the steps of one workflow, top-level or composed, have in common.
pub struct Frame {
    pub plan: Arc<Plan>,
    /// The variable `run`.
    pub run: Json,
    pub context: OwnContext,
    /// Innermost first.
    pub limiters: Vec<Arc<Limiter>>,
    pub max_value: u64,
}

/// Variables and scopes, nearest first.
#[derive(Clone, Default)]
pub struct Names(Option<Arc<(Binding, Names)>>);

enum Binding {
    Variable(Name, Json),
    Steps(Arc<Scope>),
}

impl Names {
    fn bindings(&self) -> impl Iterator<Item = &Binding> {
        std::iter::successors(self.0.as_deref(), |(_, outer)| outer.0.as_deref())
            .map(|(binding, _)| binding)
    }

    pub fn variables(&self) -> impl Iterator<Item = (&Name, &Json)> {
        self.bindings().filter_map(|binding| match binding {
            Binding::Variable(name, value) => Some((name, value)),
            Binding::Steps(_) => None,
        })
    }

    pub fn scopes(&self) -> impl Iterator<Item = &Scope> {
        self.bindings().filter_map(|binding| match binding {
            Binding::Steps(scope) => Some(&**scope),
            Binding::Variable(..) => None,
        })
    }
}

impl Variables for Place {
    fn tracer(&self) -> Option<&Tracer> {
        self.emitted.as_deref()
    }

    fn start_of(&self, reference: &Reference) -> Option<(Json, usize)> {
        let (value, taken) = self.look_up(reference)?;
        Some((
            if self.emitted.is_some() {
                self.without_marks(&value)
            } else {
                value
            },
            taken,
        ))
    }
}

impl Place {
    /// `value` with the secrets in it masked for good.
    pub fn without_marks(&self, value: &Json) -> Json {
        let marks = self.world.with(|state| state.redactor.marks().cloned());
        marks.map_or_else(|| value.clone(), |marks| marks.mask(value))
    }

    fn look_up(&self, reference: &Reference) -> Option<(Json, usize)> {
        let value = match &*reference.root {
            "steps" => {
                let name = reference.first_key()?;
                return Some((
                    self.names
                        .scopes()
                        .find_map(|scope| scope.result_of(name))?,
                    1,
                ));
            }
            "context" => self.context(),
            "run" => self.frame.run.clone(),
            root => self
                .names
                .variables()
                .find(|(name, _)| &***name == root)?
                .1
                .clone(),
        };
        Some((value, 0))
    }

    pub fn bind(mut self, name: impl Into<Name>, value: Json) -> Self {
        self.names = Names(Some(Arc::new((
            Binding::Variable(name.into(), value),
            self.names,
        ))));
        self
    }

    pub fn inside(mut self, scope: Arc<Scope>) -> Self {
        self.names = Names(Some(Arc::new((Binding::Steps(scope), self.names))));
        self.depth += 1;
        self
    }

    pub fn in_zone(&self, zone: ZoneId) -> Self {
        Self {
            zone,
            ..self.clone()
        }
    }

    /// The place of a step of this body. `generation` counts the steps that it has replaced.
    pub fn of_step(&self, step: &Step, generation: u64) -> Self {
        let mut place = self.at(self.site.path_to(&step.name), &step.name, generation);
        place.site.exclusive |= step.exclusive;
        place
    }

    /// The place of a call that this step makes beside its body, such as `(before)`.
    pub fn of_part(&self, part: &str) -> Self {
        self.at(self.site.path_to(part), part, 0)
    }

    /// The place of one run of this step's body: an element, an iteration or a `run-body`.
    pub fn of_turn(&self, turn: u64) -> Self {
        self.at(format!("{}[{turn}]", self.site.path).into(), "/turn", turn)
    }

    /// The same place with other idempotency keys, for a body that is run anew.
    pub fn for_attempt(&self, attempt: u32) -> Self {
        self.at(self.site.path.clone(), "/attempt", attempt.into())
    }

    fn at(&self, path: Name, kind: &str, number: u64) -> Self {
        let site = Site {
            path,
            key: self.site.key.child(kind, number),
            exclusive: self.site.exclusive,
            watchers: self.site.watchers.clone(),
            context: self
                .frame
                .context
                .as_ref()
                .map(|context| locked(context).clone()),
        };
        Self {
            world: self.world.clone(),
            site,
            zone: self.zone,
            frame: self.frame.clone(),
            depth: self.depth,
            names: self.names.clone(),
            emitted: self.emitted.clone(),
        }
    }

    pub fn context(&self) -> Json {
        match &self.frame.context {
            Some(context) => locked(context).clone(),
            None => self.world.with(|state| state.context.clone()),
        }
    }

    pub fn resolver(&self) -> Resolver<'_> {
        Resolver {
            world: &self.world,
            variables: self,
            limit: self.frame.max_value,
        }
    }

    /// The value of a template, whose failure is this step's.
    pub async fn resolve(&self, template: &Template) -> Result<Json, Stopped> {
        self.resolver()
            .resolve(template)
            .await
            .map_err(|failure| self.fail(failure))
    }

    pub fn check_value(&self, what: &str, value: &Json) -> Result<(), Failure> {
        check_value(what, value, self.frame.max_value)
    }

    pub fn emit(&self, kind: EventKind, attempt: u32, detail: Detail<'_>) {
        self.world.emit(&self.site, kind, attempt, detail);
    }

    pub fn warn(&self, message: &str) {
        self.world.log(&self.site.path, Level::Warn, message);
    }

    pub fn is_stopped(&self) -> bool {
        self.world.with(|state| state.zones.is_stopped(self.zone))
    }

    pub fn fail(&self, failure: Failure) -> Stopped {
        self.world
            .with(|state| state.fail(self.zone, self.site.error(Phase::Run, failure)))
    }

    /// Fails a step that has not started.
    pub fn refuse(&self, failure: Failure) -> Stopped {
        self.world
            .emit_false_start(&self.site, Phase::Run, 1, &failure);
        self.fail(failure)
    }

    /// Why this step stopped: the first failure in it, or else the one elsewhere that cut it short.
    pub fn why_stopped(&self) -> Failure {
        self.world
            .with(|state| {
                state
                    .zones
                    .first_failure(self.zone, &self.site.path)
                    .cloned()
            })
            .unwrap_or_else(Failure::stopped)
    }
}
