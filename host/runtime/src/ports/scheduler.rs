//! Which threads do a tenant's work, and when it gets a share of the sandbox.

use std::sync::Arc;

use futures::future::BoxFuture;

/// Something in the sandbox of which there is a limited number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Resource {
    /// An instance of a plugin, for one call.
    Instance,
    /// An evaluator, for one expression or template.
    Evaluator,
}

/// What the holder of a resource is doing with it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PermitState {
    /// Using it.
    Busy,
    /// A wrapper keeps its instance while its body runs.
    Idle,
    /// The same, but the instance does not count towards the tenant's quota.
    IdleExempt,
}

/// Spawns tasks and counts resources. Each acquisition is followed by exactly one release.
pub trait Scheduler: Send + Sync {
    /// Starts a task: a driver, or one of its commands.
    fn spawn(&self, task: BoxFuture<'static, ()>);

    /// Acquires the resource, unless that would mean waiting.
    fn try_acquire(&self, resource: Resource) -> bool;

    /// Waits for the resource. If the future is dropped first, nothing is acquired.
    fn acquire(&self, resource: Resource, is_rollback: bool) -> BoxFuture<'_, ()>;

    /// Gives a resource back.
    fn release(&self, resource: Resource, state: PermitState);

    /// Lets a wrapper keep its busy instance while its body runs, if there is room for that.
    /// A `once` wrapper fails if it cannot.
    fn try_idle(&self, is_once: bool) -> Option<PermitState>;

    /// Makes an idle instance busy again.
    fn end_idle(&self, state: PermitState);
}

/// An acquired resource, which is released when this is dropped.
pub(crate) struct Permit {
    scheduler: Arc<dyn Scheduler>,
    resource: Resource,
    state: PermitState,
}

impl Permit {
    pub fn try_acquire(scheduler: &Arc<dyn Scheduler>, resource: Resource) -> Option<Self> {
        let is_acquired = scheduler.try_acquire(resource);
        is_acquired.then(|| Self::acquired(scheduler, resource))
    }

    pub async fn acquire(
        scheduler: &Arc<dyn Scheduler>,
        resource: Resource,
        is_rollback: bool,
    ) -> Self {
        // Trying first saves boxing a future.
        if !scheduler.try_acquire(resource) {
            scheduler.acquire(resource, is_rollback).await;
        }
        Self::acquired(scheduler, resource)
    }

    fn acquired(scheduler: &Arc<dyn Scheduler>, resource: Resource) -> Self {
        Self {
            scheduler: scheduler.clone(),
            resource,
            state: PermitState::Busy,
        }
    }

    /// Returns whether the wrapper may keep its instance.
    pub fn try_idle(&mut self, is_once: bool) -> bool {
        let Some(state) = self.scheduler.try_idle(is_once) else {
            return false;
        };
        self.state = state;
        true
    }

    pub fn end_idle(&mut self) {
        let state = std::mem::replace(&mut self.state, PermitState::Busy);
        self.scheduler.end_idle(state);
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.scheduler.release(self.resource, self.state);
    }
}
