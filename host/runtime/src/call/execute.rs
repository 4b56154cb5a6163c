//! Turns a command into the future that gives its reply.
//!
//! An `Err` from such a future is the runtime's failure, never a step's: the driver stops, as in a crash.

use std::sync::Arc;

use backstitch_machine::{Command, EMBEDDER, Invocation, Redactor, Reply, SPAWNER};
use futures::future::BoxFuture;
use tracing::{Instrument, Span};

use super::admission::Admission;
use super::{RunContext, evaluate, native, plugin};
use crate::journal::{fetch_effects, read_undo_log};
use crate::store::retry_transient;
use crate::{Error, spans};

/// The [port](crate::ports) that decides how a run's calls are answered.
pub trait Executor: Send + Sync {
    /// The call's start is durable by now. The future is dropped if the call is cut off.
    fn execute(&self, call: PendingCall) -> BoxFuture<'static, Result<Reply, Error>>;
}

/// Makes each call, once.
pub(crate) struct DirectExecutor;

impl Executor for DirectExecutor {
    fn execute(&self, call: PendingCall) -> BoxFuture<'static, Result<Reply, Error>> {
        Box::pin(call.make())
    }
}

/// A call that has been admitted and journaled, but not made.
pub struct PendingCall {
    context: Arc<RunContext>,
    invocation: Arc<Invocation>,
    admission: Admission,
    redactor: Redactor,
}

impl PendingCall {
    /// What is called, and with what.
    pub fn invocation(&self) -> &Arc<Invocation> {
        &self.invocation
    }

    /// The same call once more. Await this only after the first has ended, since it waits for an
    /// instance of its own.
    pub fn duplicate(&self) -> impl Future<Output = Self> + use<> {
        let (context, invocation) = (self.context.clone(), self.invocation.clone());
        let redactor = self.redactor.clone();
        async move {
            Self {
                admission: Admission::take(&context, &invocation).await,
                context,
                invocation,
                redactor,
            }
        }
    }

    /// Calls the plugin, the middleware or the spawner.
    pub async fn make(self) -> Result<Reply, Error> {
        let (context, invocation, redactor) = (&self.context, &self.invocation, &self.redactor);
        // All but a plugin's call is boxed, so that the usual future stays small.
        let call = async {
            match &*invocation.target.plugin {
                SPAWNER => {
                    let spawner = context.spawner.clone();
                    let call = spawner.call(context, invocation.clone(), redactor.clone());
                    call.await
                }
                EMBEDDER => Box::pin(native::call_hook(context, invocation)).await,
                _ => plugin::call(context, invocation, self.admission, redactor).await,
            }
        };
        // The claim is checked each time that the call wakes, before the call gets any further.
        tokio::select! {
            biased;
            error = context.claim_lost() => Err(error),
            reply = call => {
                spans::end_call(&Span::current(), &reply);
                reply
            }
        }
    }
}

pub(crate) fn execute(
    context: Arc<RunContext>,
    executor: &dyn Executor,
    command: Command,
    admission: Admission,
    redactor: Redactor,
) -> BoxFuture<'static, Result<Reply, Error>> {
    let span = match &command {
        Command::Call(invocation) => spans::of_call(invocation),
        _ => Span::current(),
    };
    let reply = match command {
        Command::Call(invocation) => executor.execute(PendingCall {
            context,
            invocation,
            admission,
            redactor,
        }),
        Command::Evaluate(evaluation, variables) => Box::pin(async move {
            let values = evaluate::evaluate(&context, &evaluation, &variables, &redactor).await?;
            Ok(Reply::Evaluated(values.map_err(Into::into)))
        }),
        Command::Fetch(fetch) => while_claimed(context.clone(), async move {
            let (store, run) = (&*context.env.store, context.claim().run);
            let (effects, more) = fetch_effects(store, run, &fetch).await?;
            Ok(Reply::Fetched(effects, more))
        }),
        Command::List(limit) => while_claimed(context.clone(), async move {
            let mut listed = Vec::new();
            let read = read_undo_log(&*context.env.store, context.claim().run, |effect| {
                listed.extend(effect.step().map(|step| (effect.position, step.clone())));
                listed.len() < limit
            });
            match read.await {
                // A cancel must get through damage. Its report then counts steps that it cannot name.
                Ok(()) | Err(Error::Damaged(_)) => Ok(Reply::Listed(listed)),
                Err(error) => Err(error),
            }
        }),
        Command::Listen(id) => while_claimed(context.clone(), async move {
            let listen = || context.env.store.listen(context.claim(), &id);
            retry_transient(listen).await.map(Reply::Listening)
        }),
    };
    if span.is_disabled() {
        return reply;
    }
    Box::pin(reply.instrument(span))
}

fn while_claimed(
    context: Arc<RunContext>,
    reply: impl Future<Output = Result<Reply, Error>> + Send + 'static,
) -> BoxFuture<'static, Result<Reply, Error>> {
    Box::pin(async move {
        tokio::select! {
            biased;
            error = context.claim_lost() => Err(error),
            reply = reply => reply,
        }
    })
}
