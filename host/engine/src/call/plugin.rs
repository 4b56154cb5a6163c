//! One call to a plugin, sandboxed or native.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use backstitch_core::run::{Arguments, Function, Invocation, Outcome, Redactor, Reply};
use backstitch_core::{Failure, Json, Name, code};
use backstitch_sandbox::{Phase, Request};
use futures::future::{BoxFuture, OptionFuture};
use serde_json::{Map, Value};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

use super::evaluate::unseal;
use super::wire::{read_outcome, to_wire};
use super::{CallHost, native};
use crate::drive::Context;
use crate::hosting::Slot;
use crate::{Error, locked};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5 * 60);

/// A call that has begun.
struct Ongoing {
    answer: BoxFuture<'static, Outcome>,
    host: Arc<CallHost>,
    attempt: u32,
    /// What is left of a native step's timeout. The sandbox keeps its own.
    time_left: Option<Duration>,
    /// On a server. After `answer`, whose instance must go first.
    slot: Option<Slot>,
}

/// Wrappers that wait in `run-body`, by idempotency key. One that is not here starts again, and is
/// told the outcomes that were recorded.
#[derive(Default)]
pub struct WaitingWrappers(Mutex<HashMap<Name, (Ongoing, OwnedSemaphorePermit)>>);

impl WaitingWrappers {
    fn take(&self, invocation: &Invocation) -> Option<Ongoing> {
        let Function::Wrap(bodies) = &invocation.function else {
            return None;
        };
        let (mut ongoing, _) = locked(&self.0).remove(&invocation.key)?;
        ongoing.slot.iter_mut().for_each(Slot::stop_idling);
        (ongoing.attempt == invocation.attempt && ongoing.host.carry_on(bodies)).then_some(ongoing)
    }
}

pub async fn call(
    context: &Arc<Context>,
    invocation: &Invocation,
    redactor: &Redactor,
) -> Result<Reply, Error> {
    let _turn = match &context.driving.pool {
        Some(pool) => pool.turn().await,
        None => None,
    };
    let mut ongoing = match context.wrappers.take(invocation) {
        Some(ongoing) => ongoing,
        None => match begin(context, invocation, redactor).await? {
            Ok(ongoing) => ongoing,
            Err(failure) => return Ok(Reply::Returned(Outcome::Refused(failure), Vec::new())),
        },
    };
    let time_left = ongoing.time_left;
    let began = time_left.map(|_| Instant::now());
    let outcome = tokio::select! {
        biased;
        outcome = &mut ongoing.answer => outcome,
        paused = ongoing.host.paused() => paused?,
        () = async { tokio::time::sleep(time_left.unwrap_or_default()).await }, if time_left.is_some() => {
            let timeout = invocation.timeout.unwrap_or(DEFAULT_TIMEOUT);
            Outcome::Unknown(Failure::new(code::TIMEOUT, format!("the call took longer than its `timeout` of {timeout:?}")))
        }
    };
    let logs = ongoing.host.take_logs();
    if matches!(outcome, Outcome::RunBody(_))
        && let Ok(permit) = context
            .engine
            .shared
            .waiting_wrappers
            .clone()
            .try_acquire_owned()
        && ongoing.slot.as_mut().is_none_or(Slot::try_to_idle)
    {
        ongoing.time_left =
            (time_left.zip(began)).map(|(left, began)| left.saturating_sub(began.elapsed()));
        locked(&context.wrappers.0).insert(invocation.key.clone(), (ongoing, permit));
    }
    Ok(Reply::Returned(outcome, logs))
}

async fn begin(
    context: &Arc<Context>,
    invocation: &Invocation,
    redactor: &Redactor,
) -> Result<Result<Ongoing, Failure>, Error> {
    let powers = match context.powers().await {
        Ok(powers) => powers,
        // Only the hooks of a run that is being cancelled get this far without them.
        Err(Error::Invalid(why)) => return Ok(Err(Failure::new(code::INVALID_ARGUMENTS, why))),
        Err(error) => return Err(error),
    };
    let Invocation {
        target,
        path,
        attempt,
        ..
    } = invocation;
    let plugin = powers.plugins.get(&target.plugin).ok_or_else(|| {
        Error::Unavailable(format!(
            "the plugin {} is not in the run's pin",
            target.plugin
        ))
    })?;
    let access = plugin.access(invocation.is_backward);
    let unsealed;
    let (args, options) = match &invocation.arguments {
        Arguments {
            args,
            options,
            sealed: None,
        } => (args, options),
        sealed => {
            unsealed = match Box::pin(unseal(context, access, sealed)).await? {
                Ok(both) => both,
                Err(failure) => return Ok(Err(failure)),
            };
            (&unsealed[0], &unsealed[1])
        }
    };
    let options = Some(options).filter(|options| !options.is_null());
    let host = Arc::new(CallHost::new(
        context,
        invocation,
        redactor.clone(),
        access.masker().clone(),
    ));
    let timeout = invocation.timeout.unwrap_or(DEFAULT_TIMEOUT);

    if plugin.component.is_none() {
        let call = crate::native::Call {
            args: args.into(),
            options: options.map_or_else(|| Value::Object(Map::new()), Value::from),
            context: (&invocation.context).into(),
            run_id: context.id().to_string(),
            path: path.to_string(),
            attempt: *attempt,
            idempotency_key: invocation.key.to_string(),
            host: host.clone(),
            access: access.clone(),
        };
        let answer = native::call_step(context, &plugin.name, invocation, call)?;
        return Ok(Ok(Ongoing {
            answer,
            host,
            attempt: *attempt,
            time_left: Some(timeout),
            slot: None,
        }));
    }
    let account = context.engine.account();
    let is_rollback = invocation.is_backward
        || matches!(
            invocation.function,
            Function::Compensate(_) | Function::Undo(_)
        );
    let slot = OptionFuture::from(account.map(|account| account.call_slot(is_rollback))).await;
    let traceparent = account.and_then(|account| account.watcher().traceparent());
    let traceparent = traceparent.or_else(|| context.header.traceparent.clone());
    let meta = traceparent.map(|text| Json::object([("traceparent", text.into())]));
    let or_empty = |map: Option<&Json>| map.map_or_else(|| "{}".into(), Json::to_json);
    let call = backstitch_sandbox::Call {
        step: (*target.step).into(),
        args: args.to_json(),
        options: or_empty(options),
        context: invocation.context.to_json(),
        run_id: (**context.id()).into(),
        path: (**path).into(),
        attempt: *attempt,
        idempotency_key: (*invocation.key).into(),
        meta: or_empty(meta.as_ref()),
    };
    let phase = match &invocation.function {
        Function::Run | Function::Wrap(_) => Phase::Run,
        Function::Compensate(reason) => Phase::Compensate(to_wire(reason)),
        Function::Undo(result) => Phase::Undo(result.to_json()),
    };
    let request = Request {
        call,
        phase,
        timeout,
    };
    let (plugin, is_backward, guest_host) = (plugin.clone(), invocation.is_backward, host.clone());
    let answer = Box::pin(async move {
        let (access, warm) = (plugin.access(is_backward), plugin.warm.as_ref());
        let component = plugin.component.as_ref().expect("it is not native");
        let reply = component.call(access, warm, request, guest_host).await;
        read_outcome(reply.outcome, access.masker())
    });
    Ok(Ok(Ongoing {
        answer,
        host,
        attempt: *attempt,
        time_left: None,
        slot,
    }))
}
