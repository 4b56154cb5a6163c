//! Carries out a run's commands.

mod admission;
mod evaluate;
mod host;
mod marks;
mod native;
mod plugin;
mod powers;
mod rehearse;
mod spawn;
mod wire;
mod wrappers;

use std::sync::Arc;

pub(crate) use admission::Admission;
use backstitch_machine::{Command, EMBEDDER, Function, Invocation, Redactor, Reply, SPAWNER};
pub(crate) use evaluate::resolve;
use futures::future::{BoxFuture, Either};
pub(crate) use host::CallHost;
pub(crate) use powers::{BoundPlugins, read_secrets};
use tracing::Span;
pub(crate) use wire::from_wire;
pub(crate) use wrappers::WaitingWrappers;

use crate::Error;
use crate::drive::{Context, is_damage, patiently};

/// What the work of `command` is traced under.
pub(crate) fn span_of(command: &Command) -> Span {
    let Command::Call(invocation) = command else {
        return Span::current();
    };
    let function = match invocation.function {
        Function::Run | Function::Wrap(_) => "run",
        Function::Compensate(_) => "compensate",
        Function::Undo(_) => "undo",
    };
    tracing::info_span!(
        "call",
        step = &*invocation.path,
        plugin = &*invocation.target.plugin,
        uses = &*invocation.target.step,
        function,
        attempt = invocation.attempt,
        otel.status_description = tracing::field::Empty,
        error.type = tracing::field::Empty,
    )
}

/// An error is the engine's, never a step's: the driver stops, as in a crash.
///
/// All but a plugin's call is boxed, so that the usual case stays small.
pub(crate) fn carry_out<'a>(
    context: &'a Arc<Context>,
    command: &'a Command,
    admission: Admission,
    redactor: &'a Redactor,
) -> impl Future<Output = Result<Reply, Error>> {
    let store = || context.engine.store();
    let other: BoxFuture<'a, _> = match command {
        Command::Call(invocation) => match context.driving.rehearsal.clone() {
            Some(rehearsal) => Box::pin(rehearse::call(
                rehearsal,
                context.clone(),
                invocation.clone(),
                admission,
                redactor.clone(),
            )),
            None => return call(context, invocation, admission, redactor),
        },
        Command::Evaluate(evaluation, variables) => Box::pin(async move {
            let values = evaluate::evaluate(context, evaluation, variables, redactor).await?;
            Ok(Reply::Evaluated(values.map_err(Into::into)))
        }),
        Command::Fetch(fetch) => Box::pin(async move {
            let (effects, more) = context
                .engine
                .fetch_effects(context.claim().run, fetch)
                .await?;
            Ok(Reply::Fetched(effects, more))
        }),
        Command::List(limit) => Box::pin(async move {
            let mut listed = Vec::new();
            let read = context.engine.read_undo_log(context.claim().run, |effect| {
                listed.extend(effect.step().map(|step| (effect.position, step.clone())));
                listed.len() < *limit
            });
            match read.await {
                // A cancel must get through, and its report has the count without the names.
                Err(error) if !is_damage(&error) => Err(error),
                _ => Ok(Reply::Listed(listed)),
            }
        }),
        Command::Listen(id) => Box::pin(async move {
            patiently(|| store().listen(context.claim(), id))
                .await
                .map(Reply::Listening)
        }),
    };
    Either::Right(other)
}

fn call<'a>(
    context: &'a Arc<Context>,
    invocation: &'a Arc<Invocation>,
    admission: Admission,
    redactor: &'a Redactor,
) -> Either<impl Future<Output = Result<Reply, Error>>, BoxFuture<'a, Result<Reply, Error>>> {
    Either::Right(match &*invocation.target.plugin {
        SPAWNER => Box::pin(spawn::call(
            context.clone(),
            invocation.clone(),
            redactor.clone(),
        )),
        EMBEDDER => Box::pin(native::call_hook(context.clone(), invocation.clone())),
        _ => return Either::Left(plugin::call(context, invocation, admission, redactor)),
    })
}
