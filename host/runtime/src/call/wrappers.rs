//! The calls of `around` wrappers, which keep their instance while their body runs.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use backstitch_core::Name;
use backstitch_machine::{Function, Invocation, Outcome};
use futures::future::BoxFuture;
use tokio::sync::OwnedSemaphorePermit;

use super::RunContext;
use super::host::CallHost;
use crate::locked;
use crate::ports::Permit;

/// A call that has begun.
pub(super) struct ActiveCall {
    /// A result in it still holds any secrets.
    pub outcome: BoxFuture<'static, Outcome>,
    pub host: Arc<CallHost>,
    pub attempt: u32,
    /// What is left of a native step's timeout. The sandbox times its own calls.
    pub time_left: Option<Duration>,
    /// Declared after `outcome`, so that the instance is dropped before its permit is released.
    pub permit: Option<Permit>,
}

/// By idempotency key. A wrapper that is not here is called again and is told the recorded outcomes
/// of its body, unless it is `once`.
#[derive(Default)]
pub struct WaitingWrappers(Mutex<HashMap<Name, WaitingWrapper>>);

struct WaitingWrapper {
    call: ActiveCall,
    once: bool,
    _permit: OwnedSemaphorePermit,
}

impl WaitingWrappers {
    pub(super) fn has(&self, invocation: &Invocation) -> bool {
        locked(&self.0).contains_key(&invocation.key)
    }

    /// Whether one of them would fail if the run left this process.
    pub fn has_once(&self) -> bool {
        locked(&self.0).values().any(|waiting| waiting.once)
    }

    /// The waiting call that `invocation` continues.
    pub(super) fn take(&self, invocation: &Invocation) -> Option<ActiveCall> {
        let Function::Wrap(bodies) = &invocation.function else {
            return None;
        };
        let mut call = locked(&self.0).remove(&invocation.key)?.call;
        if let Some(permit) = &mut call.permit {
            permit.end_idle();
        }
        let can_continue = call.attempt == invocation.attempt && call.host.resume(bodies);
        can_continue.then_some(call)
    }
}

/// Keeps the wrapper while its body runs. Returns false if there is no room for it.
pub(super) fn keep(context: &RunContext, invocation: &Invocation, mut call: ActiveCall) -> bool {
    let Ok(permit) = context.env.waiting_wrappers.clone().try_acquire_owned() else {
        return false;
    };
    if let Some(instance) = &mut call.permit
        && !instance.try_idle(invocation.once)
    {
        return false;
    }
    let waiting = WaitingWrapper {
        call,
        once: invocation.once,
        _permit: permit,
    };
    locked(&context.wrappers.0).insert(invocation.key.clone(), waiting);
    true
}
