//! One call to a plugin, sandboxed or native.

use std::sync::Arc;
use std::time::Duration;

use backstitch_core::{Failure, Json, code};
use backstitch_machine::{Arguments, Function, Invocation, Outcome, Redactor, Reply, Returned};
use backstitch_sandbox::{Access, CallPhase, CallRequest};
use serde_json::{Map, Value};
use tokio::time::Instant;

use super::admission::{Admission, acquire_instance};
use super::evaluate::unseal;
use super::host::CallHost;
use super::marks::Marks;
use super::wire::{read_outcome, to_wire};
use super::wrappers::{self, ActiveCall};
use super::{RunContext, native};
use crate::ports::Permit;
use crate::{Error, spans};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5 * 60);

const ONCE_WRAPPER_LOST: &str = "the wrapper is `once`, and its instance did not outlast the wait for its body, so it is not entered again";
const ONCE_WRAPPER_NOT_KEPT: &str = "the wrapper is `once`, and too many others are waiting for their bodies for it to keep its instance; run fewer at a time";

pub async fn call(
    context: &Arc<RunContext>,
    invocation: &Invocation,
    mut admission: Admission,
    redactor: &Redactor,
) -> Result<Reply, Error> {
    let reply = |outcome| Ok(Reply::Returned(Returned::new(invocation, outcome)));
    let interrupted = |why| Outcome::Unknown(Failure::new(code::INTERRUPTED, why));
    let mut active = match context.wrappers.take(invocation) {
        Some(active) => active,
        None if invocation.once && invocation.continues_wrapper() => {
            return reply(interrupted(ONCE_WRAPPER_LOST));
        }
        None => match begin(context, invocation, admission.instance.take(), redactor).await? {
            Ok(active) => active,
            Err(failure) if invocation.continues_wrapper() => {
                return reply(Outcome::Unknown(failure));
            }
            Err(failure) => return reply(Outcome::Refused(failure)),
        },
    };
    let time_left = active.time_left;
    let began = time_left.map(|_| Instant::now());
    let outcome = tokio::select! {
        biased;
        outcome = &mut active.outcome => outcome,
        paused = active.host.paused() => paused?,
        () = async { tokio::time::sleep(time_left.unwrap_or_default()).await }, if time_left.is_some() => {
            let timeout = invocation.timeout.unwrap_or(DEFAULT_TIMEOUT);
            Outcome::Unknown(Failure::new(code::TIMEOUT, format!("the call took longer than its `timeout` of {timeout:?}")))
        }
    };
    let mut returned = Returned::new(invocation, outcome);
    returned.logs = active.host.take_logs();
    if let Some(marks) = active.host.marks() {
        marks.mark_reply(&mut returned);
    }
    if active.host.is_replaying() {
        returned.outcome = in_doubt(returned.outcome);
    }
    if matches!(returned.outcome, Outcome::RunBody(_)) {
        active.time_left =
            (time_left.zip(began)).map(|(left, began)| left.saturating_sub(began.elapsed()));
        if !wrappers::keep(context, invocation, active) && invocation.once {
            returned.outcome = interrupted(ONCE_WRAPPER_NOT_KEPT);
        }
    }
    Ok(Reply::Returned(returned))
}

/// A wrapper that fails while it replays may have had its effect on its first call, so the outcome is in doubt.
fn in_doubt(outcome: Outcome) -> Outcome {
    match outcome {
        Outcome::Failed(failure) => Outcome::Unknown(failure),
        Outcome::Retry(_, after_ms) => {
            let why =
                "the wrapper was entered again, and asked for a retry before it came to its body";
            Outcome::Retry(Some(Failure::new(code::OUTCOME_UNKNOWN, why)), after_ms)
        }
        other => other,
    }
}

/// The invocation with its secrets resolved and restored.
async fn reveal(
    context: &RunContext,
    access: &Access,
    marks: &Marks,
    call: &Invocation,
) -> Result<Result<Invocation, Failure>, Error> {
    let arguments = unseal(context, access, marks, &call.arguments).await?;
    Ok(arguments.and_then(|[args, options]| {
        Ok(Invocation {
            arguments: Arguments {
                args,
                options,
                sealed: None,
            },
            context: marks.restore(&call.context)?,
            function: match &call.function {
                Function::Undo(result) => Function::Undo(marks.restore(result)?),
                function => function.clone(),
            },
            ..call.clone()
        })
    }))
}

async fn begin(
    context: &Arc<RunContext>,
    invocation: &Invocation,
    permit: Option<Permit>,
    redactor: &Redactor,
) -> Result<Result<ActiveCall, Failure>, Error> {
    let bound_plugins = match context.bound_plugins().await {
        Ok(bound_plugins) => bound_plugins,
        // Only the hooks of a run that is being cancelled get this far without them.
        Err(error @ (Error::Invalid(_) | Error::Damaged(_))) => {
            return Ok(Err(Failure::new(
                code::INVALID_ARGUMENTS,
                error.to_string(),
            )));
        }
        Err(error) => return Err(error),
    };
    let Invocation {
        target,
        path,
        attempt,
        ..
    } = invocation;
    let plugin = bound_plugins.plugins.get(&target.plugin).ok_or_else(|| {
        Error::Unavailable(format!(
            "the plugin {} is not in the run's pin",
            target.plugin
        ))
    })?;
    let access = plugin.access(invocation.is_backward);
    let has_secrets = !access.masker().is_empty() || redactor.marks().is_some();
    let marks = (has_secrets || invocation.arguments.sealed.is_some()).then(|| {
        let marks = Marks::new(&context.header.setup.seed, access.masker());
        // An undo must get all that its step gave, whichever plugin it is.
        match invocation.is_backward {
            true => marks,
            false => marks.only(access.secrets().map(|(_, value)| value.into()).collect()),
        }
    });
    let tagged = invocation;
    let revealed;
    let invocation = match &marks {
        None => invocation,
        Some(marks) => match Box::pin(reveal(context, access, marks, invocation)).await? {
            Ok(call) => {
                revealed = call;
                &revealed
            }
            Err(failure) => return Ok(Err(failure)),
        },
    };
    let (Arguments { args, options, .. }, function) = (&invocation.arguments, &invocation.function);
    let options = Some(options).filter(|options| !options.is_null());
    let host = Arc::new(CallHost::new(context, tagged, redactor.clone(), marks));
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
        let outcome = native::call_step(context, &plugin.name, (&target.step, function), call)?;
        return Ok(Ok(ActiveCall {
            outcome,
            host,
            attempt: *attempt,
            time_left: Some(timeout),
            permit: None,
        }));
    }
    let permit = match permit {
        Some(permit) => permit,
        // Only a wrapper whose instance turned out to be of no use comes without one.
        None => Box::pin(acquire_instance(context, invocation)).await,
    };
    let (monitor, header) = (&*context.env.ports.monitor, &context.header);
    let meta = spans::meta(
        monitor,
        header.traceparent.as_deref(),
        header.tracestate.as_deref(),
    );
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
    let phase = match function {
        Function::Run | Function::Wrap(_) => CallPhase::Run,
        Function::Compensate(reason) => CallPhase::Compensate(to_wire(reason)),
        Function::Undo(result) => CallPhase::Undo(result.to_json()),
    };
    let request = CallRequest {
        call,
        phase,
        timeout,
    };
    let (plugin, is_backward, guest_host) = (plugin.clone(), invocation.is_backward, host.clone());
    let outcome = Box::pin(async move {
        let (access, warm) = (plugin.access(is_backward), plugin.warm.as_ref());
        let component = plugin.component.as_ref().expect("it is not native");
        let reply = component
            .call(access, warm, request, guest_host.clone())
            .await;
        read_outcome(reply.outcome, guest_host.masker())
    });
    Ok(Ok(ActiveCall {
        outcome,
        host,
        attempt: *attempt,
        time_left: None,
        permit: Some(permit),
    }))
}
