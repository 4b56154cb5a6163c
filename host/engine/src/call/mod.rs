//! Carries out a run's commands.

mod evaluate;
mod host;
mod native;
mod plugin;
mod powers;
mod rehearse;
mod spawn;
mod wire;

use std::sync::Arc;

use backstitch_core::run::{
    Command, EMBEDDER, Evaluation, Function, Invocation, Redactor, Reply, SPAWNER,
};
pub(crate) use evaluate::resolve;
use futures::future::BoxFuture;
pub(crate) use host::CallHost;
pub(crate) use plugin::WaitingWrappers;
pub(crate) use powers::{Powers, read_secrets};
use tracing::Instrument;
pub(crate) use wire::from_wire;

use crate::Error;
use crate::drive::{Context, patiently};

/// An error is the engine's, never a step's: the driver stops, as in a crash.
pub(crate) fn carry_out(
    context: Arc<Context>,
    command: Command,
    redactor: Redactor,
) -> BoxFuture<'static, Result<Reply, Error>> {
    match command {
        Command::Call(invocation) => {
            let function = match invocation.function {
                Function::Run | Function::Wrap(_) => "run",
                Function::Compensate(_) => "compensate",
                Function::Undo(_) => "undo",
            };
            let Invocation {
                path,
                target,
                attempt,
                ..
            } = &*invocation;
            let span = tracing::info_span!(
                "call",
                step = &**path,
                plugin = &*target.plugin,
                uses = &*target.step,
                function,
                attempt
            );
            span.in_scope(|| match context.driving.rehearsal.clone() {
                Some(rehearsal) => Box::pin(
                    rehearse::call(rehearsal, context, invocation, redactor).in_current_span(),
                ),
                None => call(context, invocation, redactor),
            })
        }
        Command::Evaluate(evaluation, variables) => Box::pin(async move {
            let values = match evaluation {
                Evaluation::Expressions(sources) => {
                    evaluate::expressions(
                        &context.engine,
                        context.header.limits,
                        &sources,
                        &variables,
                    )
                    .await?
                }
                Evaluation::Template(text, escape_html) => {
                    evaluate::template(&context, &text, &variables, escape_html).await?
                }
            };
            Ok(Reply::Evaluated(values.map_err(Into::into)))
        }),
        Command::Fetch(fetch) => Box::pin(async move {
            let (effects, more) =
                patiently(|| context.engine.store().effects(context.claim().run, &fetch)).await?;
            Ok(Reply::Fetched(effects, more))
        }),
        Command::Listen(id) => Box::pin(async move {
            patiently(|| context.engine.store().listen(context.claim(), &id))
                .await
                .map(Reply::Listening)
        }),
    }
}

fn call(
    context: Arc<Context>,
    invocation: Box<Invocation>,
    redactor: Redactor,
) -> BoxFuture<'static, Result<Reply, Error>> {
    match &*invocation.target.plugin {
        SPAWNER => Box::pin(spawn::call(context, invocation, redactor).in_current_span()),
        EMBEDDER => Box::pin(native::call_hook(context, invocation).in_current_span()),
        _ => Box::pin(plugin::call(context, invocation, redactor).in_current_span()),
    }
}
