//! Calls a workflow's middleware: as it starts, halts and ends, and with each event.

use backstitch_core::plan::{Level, Middleware, Retry, Target};
use backstitch_core::{Failure, Json, code};
use serde::{Deserialize, Serialize};

use crate::protocol::{Arguments, CallSite, Function, Invocation, Outcome, Phase, StepError};
use crate::state::{
    Frame, Hooks, OwnContext, QueuedHook, ROOT, Role, SharedState, Stopped, ZoneId,
};

/// How many of a list of hooks have been called.
#[derive(Default, Serialize, Deserialize)]
struct Called(usize);

impl Frame for Called {
    const KIND: &'static str = "hooks";
}

/// The task that calls the queued hooks.
pub async fn drain_queue(shared: SharedState) {
    loop {
        // This task is restored only if it has a frame, which means that it is in a hook.
        if !shared.is_restoring() {
            shared.until_control(|state| !state.hooks.is_empty()).await;
        }
        // Boxed, so that the many runs without middleware have a small task.
        Box::pin(call_first_queued(&shared)).await;
    }
}

async fn call_first_queued(shared: &SharedState) {
    match shared.with(|state| state.hooks.first().cloned()) {
        Some(QueuedHook::Init(hooks)) => _ = hooks.init(shared, ROOT).await,
        Some(QueuedHook::Halt(hooks)) => hooks.halt(shared).await,
        Some(QueuedHook::Event(site, args)) => {
            let mut called = shared.progress(Called::default);
            while let Some(target) = site.watchers.get(called.0) {
                if let Err(error) = call_hook(shared, &site, "event", target, args.clone()).await {
                    log_failure(shared, &error);
                }
                called.0 += 1;
            }
        }
        None => return std::future::pending().await,
    }
    shared.with(|state| state.finish_first_hook());
}

impl Hooks {
    pub fn targets(&self, hook: fn(&Middleware) -> &Option<Target>) -> Vec<Target> {
        self.middleware.iter().flat_map(hook).cloned().collect()
    }

    /// Calls the `init` hooks. One that fails stops `zone`.
    pub async fn init(&self, shared: &SharedState, zone: ZoneId) -> Result<(), Stopped> {
        let targets = self.targets(|entry| &entry.init);
        let mut called = shared.progress(Called::default);
        while let Some(target) = targets.get(called.0) {
            let outcome = self.replace_context(shared, "init", target).await;
            outcome.map_err(|error| shared.with(|state| state.fail(zone, error)))?;
            called.0 += 1;
        }
        Ok(())
    }

    async fn halt(&self, shared: &SharedState) {
        let targets = self.targets(|entry| &entry.halt);
        let mut called = shared.progress(Called::default);
        while let Some(target) = targets.get(called.0) {
            if let Err(error) = self.replace_context(shared, "halt", target).await {
                log_failure(shared, &error);
            }
            called.0 += 1;
        }
    }

    /// Passes `result` through the `complete` hooks. One that fails stops `zone`.
    pub async fn complete(
        &self,
        shared: &SharedState,
        zone: ZoneId,
        mut result: Json,
    ) -> Result<Json, Stopped> {
        let targets = self.targets(|entry| &entry.complete);
        let mut called = shared.progress(Called::default);
        while let Some(target) = targets.get(called.0) {
            let args = Json::object([("result", result)]);
            let outcome = call_hook(shared, &self.site(), "complete", target, args).await;
            result = outcome.map_err(|error| shared.with(|state| state.fail(zone, error)))?;
            called.0 += 1;
        }
        Ok(result)
    }

    /// Where the hooks are called from, with the context as it is now.
    pub fn site(&self) -> CallSite {
        CallSite {
            context: self.context.as_ref().map(OwnContext::get),
            ..self.site.clone()
        }
    }

    async fn replace_context(
        &self,
        shared: &SharedState,
        hook: &str,
        target: &Target,
    ) -> Result<(), StepError> {
        let site = self.site();
        let of_run = || shared.with(|state| state.context.clone());
        let args = Json::object([("context", site.context.clone().unwrap_or_else(of_run))]);
        let answer = call_hook(shared, &site, hook, target, args).await?;
        match (answer, &self.context) {
            (Json::Null, _) => {}
            (context @ Json::Map(_), Some(own)) => own.set(context),
            (context @ Json::Map(_), None) => shared.with(|state| state.context = context),
            (other, _) => {
                let message = format!(
                    "the hook must give the new context, a map, or null to keep it; it gave {}",
                    other.kind()
                );
                return Err(invalid_result(&site, hook, message));
            }
        }
        Ok(())
    }
}

/// Passes the errors that `zone` has from the workflow at `site`, if any, through its `error` hooks.
pub async fn call_error_hooks(
    shared: &SharedState,
    zone: ZoneId,
    site: &CallSite,
    targets: &[Target],
) {
    let mut called = shared.progress(Called::default);
    while let Some(target) = targets.get(called.0) {
        let errors = shared.with(|state| state.shown_errors(zone, &site.path));
        // Another hook may have removed the errors while the restored one was being called.
        if errors.is_empty() && !shared.is_restoring() {
            return;
        }
        let args = Json::object([("errors", Json::of(&errors))]);
        let answer = call_hook(shared, site, "error", target, args).await;
        match answer.and_then(|answer| read_errors(site, &answer)) {
            Ok(Some(errors)) => shared.with(|state| state.replace_errors(zone, &site.path, errors)),
            Ok(None) => {}
            Err(error) => log_failure(shared, &error),
        }
        called.0 += 1;
    }
}

fn read_errors(site: &CallSite, answer: &Json) -> Result<Option<Vec<StepError>>, StepError> {
    serde_json::from_value(answer.shown().to_exact_value()).map_err(|error| {
        let message = format!("the hook must give a list of errors, or null to keep them: {error}");
        invalid_result(site, "error", message)
    })
}

fn invalid_result(site: &CallSite, hook: &str, message: String) -> StepError {
    StepError {
        step: site.path_to(&format!("({hook})")),
        phase: Phase::Run,
        failure: Failure::new(code::INVALID_RESULT, message),
        cured: false,
    }
}

fn log_failure(shared: &SharedState, error: &StepError) {
    let message = error.failure.message_value().shown().to_text();
    let message = format!("the hook failed: {}: {message}", error.failure.code);
    shared.log(&error.step, Level::Warn, &message);
}

/// It holds the site and the arguments, since what the caller made them from can change.
#[derive(Serialize, Deserialize)]
struct HookCall {
    site: CallSite,
    args: Json,
    attempt: u32,
    backoff: Option<std::time::Duration>,
}

impl Frame for HookCall {
    const KIND: &'static str = "hook";
}

/// Calls one hook, with as many attempts as an undo has.
async fn call_hook(
    shared: &SharedState,
    site: &CallSite,
    hook: &str,
    target: &Target,
    args: Json,
) -> Result<Json, StepError> {
    let mut call = shared.progress(|| HookCall {
        site: CallSite {
            path: site.path_to(&format!("({hook})")),
            key: site.key.child("/hook", shared.with(|state| state.moment())),
            ..site.clone()
        },
        args,
        attempt: 1,
        backoff: None,
    });
    loop {
        if let Some(backoff) = call.backoff {
            _ = shared.sleep(backoff, None).await;
            (call.attempt, call.backoff) = (call.attempt + 1, None);
        }
        let (site, attempt) = (&call.site, call.attempt);
        let arguments = Arguments::plain(call.args.clone());
        let invocation = Invocation::new(site, target, Function::Run, arguments, attempt, None);
        let result = shared.call(site, Role::Hook, invocation).await;
        let failed = match result.expect("nothing stops a hook").outcome {
            Outcome::Done(result) => return Ok(result),
            other => other.into_failed_attempt("a hook"),
        };
        match failed.backoff(&Retry::for_undo(), attempt, &site.key, shared.rules()) {
            Some(backoff) => call.backoff = Some(backoff),
            None => return Err(site.error(Phase::Run, failed.failure(None, attempt))),
        }
    }
}
