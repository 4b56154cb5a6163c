//! Wrappers that keep their instance while their body runs.

use std::collections::HashMap;
use std::sync::Mutex;

use backstitch_core::Name;
use backstitch_machine::{Function, Invocation};
use tokio::sync::OwnedSemaphorePermit;

use super::plugin::Ongoing;
use crate::drive::Context;
use crate::locked;

/// By idempotency key. A wrapper that is not here starts again, and is told the outcomes that were
/// recorded, unless it is `once`.
#[derive(Default)]
pub struct WaitingWrappers(Mutex<HashMap<Name, Waiting>>);

struct Waiting {
    call: Ongoing,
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

    pub(super) fn take(&self, invocation: &Invocation) -> Option<Ongoing> {
        let Function::Wrap(bodies) = &invocation.function else {
            return None;
        };
        let mut call = locked(&self.0).remove(&invocation.key)?.call;
        if let Some(slot) = call.slot() {
            slot.stop_idling();
        }
        (call.attempt == invocation.attempt && call.host.carry_on(bodies)).then_some(call)
    }
}

/// Says whether there was room to keep the wrapper.
pub(super) fn keep(context: &Context, invocation: &Invocation, mut call: Ongoing) -> bool {
    let (engine, once) = (&context.engine, invocation.once);
    let Ok(permit) = engine.shared.waiting_wrappers.clone().try_acquire_owned() else {
        return false;
    };
    // Like a warm instance, it counts towards no quota where the tenant may keep those.
    let terms = engine.account().and_then(|account| account.terms());
    let is_exempt = once && terms.is_none_or(|terms| terms.keeps_instances);
    if call.slot().is_some_and(|slot| !slot.try_to_idle(is_exempt)) {
        return false;
    }
    let waiting = Waiting {
        call,
        once,
        _permit: permit,
    };
    locked(&context.wrappers.0).insert(invocation.key.clone(), waiting);
    true
}
