//! What a call must hold before it begins: a turn in its run's pool, and an instance.
//!
//! The driver takes these before it stores the call's start. So the journal knows which calls were
//! only waiting, and a crash or a rollback leaves those unstarted.

use backstitch_machine::{EMBEDDER, Invocation, SPAWNER};
use tokio::sync::OwnedSemaphorePermit;

use crate::Pool;
use crate::drive::Context;
use crate::hosting::Slot;

#[derive(Default)]
pub struct Admission {
    _turn: Option<OwnedSemaphorePermit>,
    pub(super) instance: Option<InstancePermit>,
}

/// The right to one instance, so that the sandbox has one ready.
pub enum InstancePermit {
    Hosted(Slot),
    Local { _permit: OwnedSemaphorePermit },
}

fn pool_of<'a>(context: &'a Context, call: &Invocation) -> Option<&'a Pool> {
    let is_plugin = || !matches!(&*call.target.plugin, SPAWNER | EMBEDDER);
    context.driving.pool.as_ref().filter(|_| is_plugin())
}

/// A wrapper that waited for its body has its instance, and a `once` one never gets another.
fn needs_instance(context: &Context, call: &Invocation) -> bool {
    let has_had_one = call.continues_wrapper() && (call.once || context.wrappers.has(call));
    !has_had_one && context.workflow.0.is_sandboxed(&call.target.plugin)
}

impl Admission {
    /// Gives `None` if the call would have to wait.
    pub fn try_take(context: &Context, call: &Invocation) -> Option<Self> {
        let turn = match pool_of(context, call) {
            Some(pool) => Some(pool.try_turn()?),
            None => None,
        };
        let instance = match needs_instance(context, call) {
            true => Some(InstancePermit::try_take(context)?),
            false => None,
        };
        Some(Self {
            _turn: turn,
            instance,
        })
    }

    pub async fn take(context: &Context, call: &Invocation) -> Self {
        let turn = match pool_of(context, call) {
            Some(pool) => Some(pool.turn().await),
            None => None,
        };
        let instance = match needs_instance(context, call) {
            true => Some(InstancePermit::take(context, call).await),
            false => None,
        };
        Self {
            _turn: turn,
            instance,
        }
    }
}

impl InstancePermit {
    fn try_take(context: &Context) -> Option<Self> {
        let engine = &context.engine;
        Some(match engine.account() {
            Some(account) => Self::Hosted(account.try_call_slot()?),
            None => Self::Local {
                _permit: engine.shared.instances.clone().try_acquire_owned().ok()?,
            },
        })
    }

    pub(super) async fn take(context: &Context, call: &Invocation) -> Self {
        let engine = &context.engine;
        match engine.account() {
            Some(account) => Self::Hosted(account.call_slot(call.is_backward).await),
            None => {
                let permit = engine.shared.instances.clone().acquire_owned().await;
                Self::Local {
                    _permit: permit.expect("the semaphore is never closed"),
                }
            }
        }
    }

    /// The tenant's slot, on a server.
    pub(super) fn slot(&mut self) -> Option<&mut Slot> {
        match self {
            Self::Hosted(slot) => Some(slot),
            Self::Local { .. } => None,
        }
    }
}
