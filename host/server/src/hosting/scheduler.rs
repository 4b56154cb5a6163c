//! The port that gives a tenant its share of the node's CPU, instances and evaluators.

use std::sync::Arc;

use backstitch_runtime::ports::{PermitState, Resource, Scheduler};
use futures::future::BoxFuture;

use super::account::Account;
use super::cpu::{self, CpuPool};
use super::slots::FairSlots;

/// How many evaluators the sandbox has.
const EVALUATORS: usize = 32;

/// What the tenants of a node compete for.
pub struct Capacity {
    cpu: Arc<CpuPool>,
    pub instances: Arc<FairSlots>,
    evaluators: Arc<FairSlots>,
}

impl Capacity {
    pub fn new(instances: usize) -> std::io::Result<Self> {
        Ok(Self {
            cpu: CpuPool::start()?,
            instances: FairSlots::new(instances),
            evaluators: FairSlots::new(EVALUATORS),
        })
    }
}

pub struct TenantScheduler {
    pub capacity: Arc<Capacity>,
    pub account: Arc<Account>,
}

impl TenantScheduler {
    pub fn spawn_task(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.capacity.cpu.spawn(self.account.key, task);
    }

    /// Whether the tenant has calls that wait for nothing but its own quota.
    pub fn is_past_call_quota(&self) -> bool {
        self.capacity.instances.is_past_quota(self.account.key)
    }

    fn slots(&self, resource: Resource) -> &Arc<FairSlots> {
        match resource {
            Resource::Instance => &self.capacity.instances,
            Resource::Evaluator => &self.capacity.evaluators,
        }
    }

    fn quota(&self, resource: Resource) -> usize {
        match resource {
            Resource::Instance => self.account.max_calls(),
            // An evaluation never blocks, so having more than there are threads would only take memory.
            Resource::Evaluator => self.account.max_calls().min(cpu::thread_count()),
        }
    }
}

impl Scheduler for TenantScheduler {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.spawn_task(task);
    }

    fn try_acquire(&self, resource: Resource) -> bool {
        self.slots(resource)
            .try_acquire(self.account.key, self.quota(resource))
    }

    /// A rollback goes first, so that a tenant's backlog never holds one up.
    fn acquire(&self, resource: Resource, is_rollback: bool) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            let (slots, quota) = (self.slots(resource), self.quota(resource));
            let slot = slots.acquire(self.account.key, quota, is_rollback).await;
            slot.detach();
        })
    }

    fn release(&self, resource: Resource, state: PermitState) {
        self.slots(resource).release(self.account.key, state);
    }

    fn try_idle(&self, is_once: bool) -> Option<PermitState> {
        // Where the tenant may keep warm instances, a `once` wrapper's is exempt from the quota as they are.
        let is_exempt = is_once && self.account.keeps_instances();
        self.capacity
            .instances
            .try_idle(self.account.key, is_exempt)
    }

    fn end_idle(&self, state: PermitState) {
        self.capacity.instances.end_idle(self.account.key, state);
    }
}

impl Drop for TenantScheduler {
    fn drop(&mut self) {
        self.capacity.cpu.forget(self.account.key);
    }
}
