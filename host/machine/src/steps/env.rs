//! A step's environment: its path, its zone, and the names that it can read.

use std::sync::Arc;

use backstitch_core::expression::{Reference, Template};
use backstitch_core::plan::{Level, Plan, Step};
use backstitch_core::{Failure, Json, Name};
use serde::{Deserialize, Serialize};

use super::scope::Scope;
use crate::protocol::{CallSite, EventKind, Phase};
use crate::resolve::{Resolver, Variables, check_value};
use crate::state::{
    EventDetail, Frame, Limiter, OwnContext, SharedState, Stopped, Tracked, ZoneId,
};
use crate::tags::Tracer;

/// Cheap to clone. It is not saved: a restore derives it again from the environment around it.
#[derive(Clone)]
pub struct StepEnv {
    pub shared: SharedState,
    pub site: CallSite,
    pub zone: ZoneId,
    pub workflow: Arc<WorkflowEnv>,
    /// How many bodies lie around it.
    pub depth: usize,
    pub names: Names,
    /// Set if a plugin wrote the step, or one around it. It then reads no secret, even in a result.
    pub emitted: Option<Arc<Tracer>>,
}

/// What the steps of one workflow, top-level or composed, have in common.
pub struct WorkflowEnv {
    pub plan: Arc<Plan>,
    /// The variable `run`.
    pub run: Json,
    /// `None` stands for the run's context.
    pub context: Option<OwnContext>,
    /// Innermost first.
    pub limiters: Vec<Arc<Limiter>>,
    pub max_value: u64,
}

/// The context that a part of a step, such as `(before)`, started with.
#[derive(Serialize, Deserialize)]
pub struct PartContext(Option<Json>);

impl Frame for PartContext {
    const KIND: &'static str = "part";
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

impl Variables for StepEnv {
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

impl StepEnv {
    /// `value` with the secrets in it masked for good.
    pub fn without_marks(&self, value: &Json) -> Json {
        let marks = self.shared.with(|state| state.redactor.marks().cloned());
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
            "run" => self.workflow.run.clone(),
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

    /// For a step of this body. `generation` counts the steps that it has replaced, and `context`
    /// is the [own context](Self::own_context) as it was when the step started.
    pub fn of_step(&self, step: &Step, generation: u64, context: Option<Json>) -> Self {
        let mut env = self.at(
            self.site.path_to(&step.name),
            &step.name,
            generation,
            context,
        );
        env.site.exclusive |= step.exclusive;
        env
    }

    /// For a call that this step makes beside its body, such as `(before)`. Keep the frame for as
    /// long as the call lasts.
    pub fn of_part(&self, part: &str) -> (Self, Tracked<'_, PartContext>) {
        let progress = self.shared.progress(|| PartContext(self.own_context()));
        let env = self.at(self.site.path_to(part), part, 0, progress.0.clone());
        (env, progress)
    }

    /// For one run of this step's body: an element, an iteration or a `run-body`. It makes no call
    /// itself, and so needs no context.
    pub fn of_turn(&self, turn: u64) -> Self {
        self.at(
            format!("{}[{turn}]", self.site.path).into(),
            "/turn",
            turn,
            None,
        )
    }

    /// The same with other idempotency keys, for a body that is run anew.
    pub fn for_attempt(&self, attempt: u32, context: Option<Json>) -> Self {
        self.at(self.site.path.clone(), "/attempt", attempt.into(), context)
    }

    fn at(&self, path: Name, kind: &str, number: u64, context: Option<Json>) -> Self {
        let site = CallSite {
            path,
            key: self.site.key.child(kind, number),
            exclusive: self.site.exclusive,
            watchers: self.site.watchers.clone(),
            context,
        };
        Self {
            shared: self.shared.clone(),
            site,
            zone: self.zone,
            workflow: self.workflow.clone(),
            depth: self.depth,
            names: self.names.clone(),
            emitted: self.emitted.clone(),
        }
    }

    /// The context as it is now, if a composed workflow around the step has one of its own.
    pub fn own_context(&self) -> Option<Json> {
        self.workflow.context.as_ref().map(OwnContext::get)
    }

    pub fn context(&self) -> Json {
        let of_run = || self.shared.with(|state| state.context.clone());
        self.own_context().unwrap_or_else(of_run)
    }

    pub fn resolver(&self) -> Resolver<'_> {
        Resolver {
            shared: &self.shared,
            variables: self,
            limit: self.workflow.max_value,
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
        check_value(what, value, self.workflow.max_value)
    }

    pub fn emit(&self, kind: EventKind, attempt: u32, detail: EventDetail<'_>) {
        self.shared.emit(&self.site, kind, attempt, detail);
    }

    pub fn warn(&self, message: &str) {
        self.shared.log(&self.site.path, Level::Warn, message);
    }

    pub fn is_stopped(&self) -> bool {
        self.shared.with(|state| state.zones.is_stopped(self.zone))
    }

    pub fn fail(&self, failure: Failure) -> Stopped {
        self.shared
            .with(|state| state.fail(self.zone, self.site.error(Phase::Run, failure)))
    }

    pub fn fail_before_start(&self, failure: Failure) -> Stopped {
        self.shared
            .emit_failed_start(&self.site, Phase::Run, 1, &failure);
        self.fail(failure)
    }

    /// Why this step stopped: the first failure in it, or else the one elsewhere that cut it short.
    pub fn why_stopped(&self) -> Failure {
        self.shared
            .with(|state| {
                state
                    .zones
                    .first_failure(self.zone, &self.site.path)
                    .cloned()
            })
            .unwrap_or_else(Failure::stopped)
    }
}
