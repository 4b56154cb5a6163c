//! Middleware: the hooks that a workflow calls as it starts, halts and ends, and with each event.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};

use super::state::{ROOT, Role, Site, State, Stopped, World, ZoneId, locked};
use super::{Arguments, Function, Invocation, Outcome, Phase, StepError, StepEvent};
use backstitch_core::plan::{Level, Middleware, Retry, Target};
use backstitch_core::{Failure, Json, code};

/// How many events may wait for their hooks before steps wait for them.
const MAX_BACKLOG: usize = 256;

/// The context of a composed workflow that has one of its own. `None` stands for the run's.
pub type OwnContext = Option<Arc<Mutex<Json>>>;

/// The middleware of one workflow in progress.
pub struct Hooks {
    pub middleware: Vec<Middleware>,
    pub site: Site,
    pub context: OwnContext,
}

/// Hook calls that no step waits for. One task makes them in turn, which keeps events in order.
#[derive(Default)]
pub struct Chores {
    /// The first is in progress.
    queue: VecDeque<Chore>,
    inits: usize,
    /// Those that hear of a halt or a resume, by the moment when they began.
    listeners: BTreeMap<u64, Arc<Hooks>>,
}

#[derive(Clone)]
enum Chore {
    Init(Arc<Hooks>),
    Halt(Arc<Hooks>),
    Event(Site, Json),
}

impl Chores {
    pub fn are_behind(&self) -> bool {
        self.queue.len() >= MAX_BACKLOG
    }

    pub fn are_done(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn init_is_due(&self) -> bool {
        self.inits > 0
    }
}

impl State {
    fn add_chores(&mut self, chores: impl IntoIterator<Item = Chore>) {
        let was_idle = self.chores.are_done();
        self.chores.queue.extend(chores);
        if was_idle && !self.chores.are_done() {
            self.tell_watchers();
        }
    }

    pub(super) fn call_for_init_hooks(&mut self) {
        let chores: Vec<_> = self
            .chores
            .listeners
            .values()
            .cloned()
            .map(Chore::Init)
            .collect();
        self.chores.inits += chores.len();
        self.add_chores(chores);
    }

    pub(super) fn call_for_halt_hooks(&mut self) {
        let chores: Vec<_> = self
            .chores
            .listeners
            .values()
            .rev()
            .cloned()
            .map(Chore::Halt)
            .collect();
        self.add_chores(chores);
    }

    pub(super) fn call_for_event_hooks(&mut self, site: &Site, event: &StepEvent) {
        self.add_chores([Chore::Event(
            site.clone(),
            Json::object([("event", Json::of(event))]),
        )]);
    }
}

/// The task that works through the chores.
pub async fn do_chores(world: World) {
    loop {
        world.until_told(|state| !state.chores.are_done()).await;
        // Boxed, as is all that most runs never do, so that they need not make room for it.
        Box::pin(do_first_chore(&world)).await;
    }
}

async fn do_first_chore(world: &World) {
    let chore = world.with(|state| state.chores.queue[0].clone());
    match &chore {
        Chore::Init(hooks) => _ = hooks.init(world, ROOT).await,
        Chore::Halt(hooks) => hooks.halt(world).await,
        Chore::Event(site, args) => {
            for target in site.watchers.iter() {
                let outcome = call_hook(world, site, "event", target, args.clone()).await;
                outcome.map_or_else(|error| log_failure(world, &error), drop);
            }
        }
    }
    world.with(|state| {
        state.chores.queue.pop_front();
        state.chores.inits -= usize::from(matches!(chore, Chore::Init(_)));
        if state.chores.are_done() {
            state.tell_watchers();
        }
    });
}

impl Hooks {
    pub fn targets(
        &self,
        hook: fn(&Middleware) -> &Option<Target>,
    ) -> impl Iterator<Item = &Target> {
        self.middleware.iter().flat_map(hook)
    }

    /// Has these hooks called at each halt and resume, until [`leave`](Self::leave) gets the number.
    pub fn join(self: &Arc<Self>, world: &World) -> u64 {
        world.with(|state| {
            let number = state.moment();
            state.chores.listeners.insert(number, self.clone());
            number
        })
    }

    pub fn leave(world: &World, number: u64) {
        world.with(|state| state.chores.listeners.remove(&number));
    }

    /// Calls the `init` hooks. One that fails stops `zone`.
    pub async fn init(&self, world: &World, zone: ZoneId) -> Result<(), Stopped> {
        for target in self.targets(|entry| &entry.init) {
            let outcome = self.replace_context(world, "init", target).await;
            outcome.map_err(|error| world.with(|state| state.fail(zone, error)))?;
        }
        Ok(())
    }

    async fn halt(&self, world: &World) {
        for target in self.targets(|entry| &entry.halt) {
            let outcome = self.replace_context(world, "halt", target).await;
            outcome.unwrap_or_else(|error| log_failure(world, &error));
        }
    }

    /// Passes `result` through the `complete` hooks. One that fails stops `zone`.
    pub async fn complete(
        &self,
        world: &World,
        zone: ZoneId,
        mut result: Json,
    ) -> Result<Json, Stopped> {
        for target in self.targets(|entry| &entry.complete) {
            let outcome = call_hook(
                world,
                &self.site(),
                "complete",
                target,
                Json::object([("result", result)]),
            )
            .await;
            result = outcome.map_err(|error| world.with(|state| state.fail(zone, error)))?;
        }
        Ok(result)
    }

    /// Where the hooks are called from, with the context as it is now.
    pub fn site(&self) -> Site {
        Site {
            context: self.context.as_ref().map(|context| locked(context).clone()),
            ..self.site.clone()
        }
    }

    async fn replace_context(
        &self,
        world: &World,
        hook: &str,
        target: &Target,
    ) -> Result<(), StepError> {
        let site = self.site();
        let context = site
            .context
            .clone()
            .unwrap_or_else(|| world.with(|state| state.context.clone()));
        match (
            call_hook(
                world,
                &site,
                hook,
                target,
                Json::object([("context", context)]),
            )
            .await?,
            &self.context,
        ) {
            (Json::Null, _) => {}
            (context @ Json::Map(_), Some(own)) => *locked(own) = context,
            (context @ Json::Map(_), None) => world.with(|state| state.context = context),
            (other, _) => {
                let message = format!(
                    "the hook must give the new context, a map, or null to keep it; it gave {}",
                    other.kind()
                );
                return Err(hook_error(
                    &site,
                    hook,
                    Failure::new(code::INVALID_RESULT, message),
                ));
            }
        }
        Ok(())
    }
}

/// Passes the errors that `zone` has from the workflow at `site`, if any, through its `error` hooks.
pub async fn call_error_hooks(world: &World, zone: ZoneId, site: &Site, targets: &[Target]) {
    for target in targets {
        let errors = world.with(|state| state.shown_errors(zone, &site.path));
        if errors.is_empty() {
            return;
        }
        let replaced = call_hook(
            world,
            site,
            "error",
            target,
            Json::object([("errors", Json::of(&errors))]),
        )
        .await
        .and_then(|result| {
            serde_json::from_value::<Option<Vec<StepError>>>(result.shown().to_exact_value())
                .map_err(|error| {
                    let message = format!(
                        "the hook must give a list of errors, or null to keep them: {error}"
                    );
                    hook_error(site, "error", Failure::new(code::INVALID_RESULT, message))
                })
        });
        match replaced {
            Ok(Some(errors)) => world.with(|state| state.replace_errors(zone, &site.path, errors)),
            Ok(None) => {}
            Err(error) => log_failure(world, &error),
        }
    }
}

fn hook_error(site: &Site, hook: &str, failure: Failure) -> StepError {
    StepError {
        step: site.path_to(&format!("({hook})")),
        phase: Phase::Run,
        failure,
        cured: false,
    }
}

fn log_failure(world: &World, error: &StepError) {
    world.log(
        &error.step,
        Level::Warn,
        &format!(
            "the hook failed: {}: {}",
            error.failure.code,
            error.failure.message_value().shown().to_text()
        ),
    );
}

async fn call_hook(
    world: &World,
    site: &Site,
    hook: &str,
    target: &Target,
    args: Json,
) -> Result<Json, StepError> {
    let key = site.key.child("/hook", world.with(State::moment));
    let site = Site {
        path: site.path_to(&format!("({hook})")),
        key,
        ..site.clone()
    };
    let retry = Retry::for_undo();
    for attempt in 1.. {
        let invocation = Invocation::new(
            &site,
            target,
            Function::Run,
            Arguments::plain(args.clone()),
            attempt,
            None,
        );
        let Ok(answer) = world.call(&site, Role::Hook, invocation).await else {
            break;
        };
        let setback = match answer.outcome {
            Outcome::Done(result) => return Ok(result),
            other => other.into_setback("a hook"),
        };
        match setback.wait(&retry, attempt, &site.key, world.rules()) {
            Some(wait) => _ = world.sleep(wait, None).await,
            None => return Err(site.error(Phase::Run, setback.failure(None, attempt))),
        }
    }
    unreachable!("nothing stops a hook, and its attempts are limited")
}
