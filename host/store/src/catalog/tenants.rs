//! Those who share a server.

use async_trait::async_trait;
use backstitch_core::Name;
use backstitch_machine::Time;

use super::quotas::{Ceilings, Usage};
use crate::Result;

/// Adds, changes and removes tenants.
#[async_trait]
pub trait Tenants: Send + Sync {
    /// Adds the tenant. False if another tenant or any run has its name.
    async fn add_tenant(&self, tenant: &Tenant) -> Result<bool>;

    /// Replaces the tenant's settings and ceilings. False if its settings were not `expected`.
    async fn change_tenant(&self, tenant: &Tenant, expected: &str) -> Result<bool>;

    /// The tenant with this name.
    async fn tenant(&self, name: &str) -> Result<Option<Tenant>>;

    /// Every tenant, by name.
    async fn tenants(&self) -> Result<Vec<Tenant>>;

    /// Removes the tenant with its tokens, workflows and runs, which fences their drivers. Without
    /// `force`, nothing changes while it has an unfinished run.
    async fn remove_tenant(&self, name: &str, force: bool) -> Result<Removal>;

    /// What the tenant has now. Nothing, if there is no such tenant.
    async fn usage(&self, tenant: &str) -> Result<Usage>;
}

/// One of those who share a server.
#[derive(Clone, Debug, PartialEq)]
pub struct Tenant {
    /// What its runs are filed under.
    pub name: Name,
    /// Its grants, limits, quotas and encrypted secrets. The store does not look inside.
    pub settings: String,
    /// The quotas that the store enforces.
    pub ceilings: Ceilings,
    /// When it was added.
    pub created: Time,
}

/// The outcome of [`Tenants::remove_tenant`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Removal {
    /// It is gone.
    Removed,
    /// It has this many unfinished runs, and stays.
    Busy(u64),
    /// No tenant or run has the name.
    Unknown,
}

impl Removal {
    /// Why a tenant with this usage must stay, if it must.
    pub(crate) fn refusal(usage: Usage, force: bool) -> Option<Self> {
        (usage.active_runs > 0 && !force).then_some(Self::Busy(usage.active_runs))
    }
}
