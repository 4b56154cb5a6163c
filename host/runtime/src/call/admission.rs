//! What a call must hold before it begins: a place in its run's pool, and an instance.
//!
//! The driver takes these before it stores the call's start. So the journal knows which calls were
//! only waiting, and a crash or a rollback leaves those unstarted.

use backstitch_machine::{EMBEDDER, Invocation, SPAWNER};
use tokio::sync::OwnedSemaphorePermit;

use super::RunContext;
use crate::Pool;
use crate::ports::{Permit, Resource};

#[derive(Default)]
pub struct Admission {
    _pool_permit: Option<OwnedSemaphorePermit>,
    pub(super) instance: Option<Permit>,
}

fn pool_of<'a>(context: &'a RunContext, call: &Invocation) -> Option<&'a Pool> {
    let is_plugin = || !matches!(&*call.target.plugin, SPAWNER | EMBEDDER);
    context.inherited.pool.as_ref().filter(|_| is_plugin())
}

/// A wrapper that waited for its body still has its instance, and a `once` wrapper never gets another.
fn needs_instance(context: &RunContext, call: &Invocation) -> bool {
    let has_had_one = call.continues_wrapper() && (call.once || context.wrappers.has(call));
    !has_had_one && context.workflow.0.is_sandboxed(&call.target.plugin)
}

pub(super) async fn acquire_instance(context: &RunContext, call: &Invocation) -> Permit {
    let scheduler = &context.env.ports.scheduler;
    Permit::acquire(scheduler, Resource::Instance, call.is_backward).await
}

impl Admission {
    /// Returns `None` if the call would have to wait.
    pub fn try_take(context: &RunContext, call: &Invocation) -> Option<Self> {
        let pool_permit = match pool_of(context, call) {
            Some(pool) => Some(pool.try_acquire()?),
            None => None,
        };
        let scheduler = &context.env.ports.scheduler;
        let instance = match needs_instance(context, call) {
            true => Some(Permit::try_acquire(scheduler, Resource::Instance)?),
            false => None,
        };
        Some(Self {
            _pool_permit: pool_permit,
            instance,
        })
    }

    pub async fn take(context: &RunContext, call: &Invocation) -> Self {
        let pool_permit = match pool_of(context, call) {
            Some(pool) => Some(pool.acquire().await),
            None => None,
        };
        let instance = match needs_instance(context, call) {
            true => Some(acquire_instance(context, call).await),
            false => None,
        };
        Self {
            _pool_permit: pool_permit,
            instance,
        }
    }
}
