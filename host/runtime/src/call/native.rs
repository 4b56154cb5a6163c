//! Calls to the embedder's own code: native steps and middleware.

use std::panic::AssertUnwindSafe;

use backstitch_core::{Json, code};
use backstitch_machine::{Function, Invocation, Outcome, Reply, Returned};
use backstitch_mask::Masker;
use futures::FutureExt;
use futures::future::BoxFuture;
use serde_json::Value;

use super::RunContext;
use super::marks::Marks;
use crate::native::{self, Call, Compensation};
use crate::{Error, Failure, middleware};

/// Secrets are masked in all that it gives but its result.
pub fn call_step(
    context: &RunContext,
    plugin: &str,
    (name, function): (&str, &Function),
    call: Call,
) -> Result<BoxFuture<'static, Outcome>, Error> {
    let missing = |what| {
        Error::Unavailable(format!(
            "the run needs the {what} of the native step `{plugin}/{name}`, which this program has not registered"
        ))
    };
    let step = context
        .env
        .settings
        .native
        .get(plugin)
        .and_then(|steps| steps.get(name))
        .ok_or_else(|| missing("`run`"))?;
    let masker = call.host.masker().clone();
    let for_steps = masker.clone();
    let work: BoxFuture<'static, _> = match function {
        Function::Run | Function::Wrap(_) => {
            let run = step.run.clone();
            Box::pin(async move {
                Ok(match run(call, ()).await? {
                    native::Outcome::Done(value) => Outcome::Done((&value).into()),
                    native::Outcome::Halt(value) => Outcome::Halt((&value).into()),
                    native::Outcome::Expand { value, steps } => {
                        Outcome::Expand((&value).into(), masked(steps, &for_steps))
                    }
                })
            })
        }
        Function::Compensate(reason) => {
            let (compensate, reason) = (
                step.compensate
                    .clone()
                    .ok_or_else(|| missing("`compensate`"))?,
                Failure::of(reason),
            );
            Box::pin(async move {
                Ok(match compensate(call, reason).await? {
                    Compensation::Done => Outcome::Done(Json::Null),
                    Compensation::Recovered(value) => Outcome::Recovered((&value).into()),
                })
            })
        }
        Function::Undo(result) => {
            let (undo, result) = (
                step.undo.clone().ok_or_else(|| missing("`undo`"))?,
                result.into(),
            );
            Box::pin(async move { undo(call, result).await.map(|()| Outcome::Done(Json::Null)) })
        }
    };
    Ok(Box::pin(async move { outcome_of(work, &masker).await }))
}

pub async fn call_hook(context: &RunContext, invocation: &Invocation) -> Result<Reply, Error> {
    let secrets = context
        .bound_plugins()
        .await
        .map(|it| it.operator.masker().clone());
    let marks = Marks::new(&context.header.setup.seed, &secrets.unwrap_or_default());
    let mut returned = Returned::new(invocation, Outcome::Done(Json::Null));
    returned.outcome = match marks.restore(&invocation.arguments.args) {
        Ok(args) => {
            let (middleware, step) = (&context.env.settings.middleware, &invocation.target.step);
            let hook = middleware::call(middleware, step, context.id(), &args);
            let work = async { hook.await.map(Outcome::Done) };
            outcome_of(work, &marks.masker).await
        }
        Err(failure) => Outcome::Refused(failure),
    };
    marks.mark_reply(&mut returned);
    Ok(Reply::Returned(returned))
}

fn masked(value: Value, masker: &Masker) -> Json {
    Json::from(&value).masked(|text| masker.mask(text))
}

async fn outcome_of(
    work: impl Future<Output = Result<Outcome, Failure>>,
    masker: &Masker,
) -> Outcome {
    let failure_of = |code: &str, message: &str, details| backstitch_core::Failure {
        details: masked(details, masker),
        ..backstitch_core::Failure::new(&masker.for_call().mask(code), &*masker.mask_cut(message))
    };
    let outcome = match AssertUnwindSafe(work).catch_unwind().await {
        Ok(Ok(outcome)) => outcome,
        Ok(Err(failure)) => {
            let (retry, failure) = (
                failure.retry_ms(),
                failure_of(&failure.code, &failure.message, *failure.details),
            );
            retry.map_or_else(
                || Outcome::Failed(failure.clone()),
                |wait| Outcome::Retry(Some(failure.clone()), wait),
            )
        }
        Err(panic) => {
            let message = panic
                .downcast_ref::<String>()
                .map(String::as_str)
                .or_else(|| panic.downcast_ref::<&str>().copied());
            Outcome::Unknown(failure_of(
                code::TRAP,
                &format!("it panicked: {}", message.unwrap_or("with no message")),
                Value::Null,
            ))
        }
    };
    if depth_of(&outcome) > backstitch_core::json::MAX_DEPTH {
        return Outcome::Unknown(failure_of(
            code::INVALID_RESULT,
            "what it gave nests too deeply to be journaled; flatten it",
            Value::Null,
        ));
    }
    outcome
}

fn depth_of(outcome: &Outcome) -> usize {
    match outcome {
        Outcome::Done(value) | Outcome::Halt(value) | Outcome::Recovered(value) => value.depth(),
        Outcome::Expand(value, steps) => value.depth().max(steps.depth()),
        Outcome::Failed(failure) | Outcome::Retry(Some(failure), _) => failure.details.depth(),
        _ => 0,
    }
}
