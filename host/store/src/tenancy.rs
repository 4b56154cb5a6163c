//! What a server keeps beside the runs: tenants, their tokens and their deployed workflows.

use std::sync::Arc;

use async_trait::async_trait;
use backstitch_core::Name;
use backstitch_machine::Time;

use crate::{Error, Pin, Result, Schedules, Store};

/// A store that a server can use. Every node sees each change as soon as its method has returned.
///
/// It asks three more things of the [`Store`]:
///
/// - `create` fails with [`Error::OverQuota`] for a new run that has no parent, if its tenant is at
///   a [`Ceilings`]. The check and the write are one step. No other write is ever refused for that.
/// - `prune` also forgets the tenant's versions that are neither current nor any run's.
/// - The blobs of a version stay for as long as it does.
#[async_trait]
pub trait Tenancy: Store + Schedules {
    /// The tenant exists, unless its name belongs to another tenant or to any run.
    async fn add_tenant(&self, tenant: &Tenant) -> Result<bool>;

    /// The tenant's settings and ceilings are these, if its settings were still `expected`.
    async fn change_tenant(&self, tenant: &Tenant, expected: &str) -> Result<bool>;

    /// The tenant with this name.
    async fn tenant(&self, name: &str) -> Result<Option<Tenant>>;

    /// Every tenant, by name.
    async fn tenants(&self) -> Result<Vec<Tenant>>;

    /// The tenant is gone with its tokens, workflows and runs, and whoever drives those is fenced.
    /// Without `force`, nothing changes while it has an unfinished run.
    async fn remove_tenant(&self, name: &str, force: bool) -> Result<Removal>;

    /// What the tenant has now. Nothing, if there is no such tenant.
    async fn usage(&self, tenant: &str) -> Result<Usage>;

    /// The token is valid, unless its tenant does not exist.
    async fn add_token(&self, token: &Token) -> Result<bool>;

    /// The valid token with this hash, and its tenant.
    async fn token(&self, hash: &str) -> Result<Option<(Token, Tenant)>>;

    /// The valid tokens of one tenant or of all, by tenant and then by age.
    async fn tokens(&self, tenant: Option<&str>) -> Result<Vec<Token>>;

    /// The token is forgotten. Says whether there was one.
    async fn revoke_token(&self, id: &str) -> Result<bool>;

    /// The pin is stored as the workflow's current version, which is a new one unless it was current
    /// already. The tenant's versions that are neither current nor any run's are forgotten.
    ///
    /// `None` if there is no such tenant. [`Error::OverQuota`] if it would then store more than
    /// before and more than its ceiling.
    async fn deploy(
        &self,
        tenant: &str,
        workflow: &str,
        pin: &Arc<Pin>,
        time: Time,
    ) -> Result<Option<Version>>;

    /// The workflow has no current version, and those that no run has are forgotten. Says whether it
    /// had one.
    async fn withdraw(&self, tenant: &str, workflow: &str) -> Result<bool>;

    /// The workflow's current version.
    async fn current_version(&self, tenant: &str, workflow: &str) -> Result<Option<Version>>;

    /// The current version of each of the tenant's workflows, by name.
    async fn current_versions(&self, tenant: &str) -> Result<Vec<Version>>;

    /// The workflow's versions that have not been forgotten, newest first.
    async fn versions(&self, tenant: &str, workflow: &str) -> Result<Vec<Version>>;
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

/// The most that a tenant's [`Usage`] may be for it to start a run.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Ceilings {
    /// A run is refused when there are this many.
    pub active_runs: Option<u64>,
    /// A run is refused when there are this many.
    pub stored_bytes: Option<u64>,
}

/// What a tenant has in the store.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Usage {
    /// Runs that have not finished, which includes those that wait or are stuck.
    pub active_runs: u64,
    /// The headers, journals and notes of its runs, and the blobs of its versions.
    pub stored_bytes: u64,
}

/// The outcome of [`Tenancy::remove_tenant`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Removal {
    /// It is gone.
    Removed,
    /// It has this many unfinished runs, and stays.
    Busy(u64),
    /// No tenant or run has the name.
    Unknown,
}

/// The right to act as a tenant.
#[derive(Clone, Debug, PartialEq)]
pub struct Token {
    /// Names it in lists and logs. It is not secret.
    pub id: Name,
    /// The hash of its text, which is never stored.
    pub hash: Name,
    /// Whose it is.
    pub tenant: Name,
    /// What the operator calls it.
    pub label: String,
    /// Whether it can only look.
    pub is_read_only: bool,
    /// When it was made.
    pub created: Time,
}

/// One version of a deployed workflow.
#[derive(Clone, Debug, PartialEq)]
pub struct Version {
    /// The name that it was deployed under, which its runs have as their `workflow`.
    pub workflow: Name,
    /// One more than that of the newest version that there was, or 1.
    pub number: u64,
    /// The digest of its pin's document.
    pub pin: Name,
    /// The size of its pin's blobs.
    pub bytes: u64,
    /// Whether new runs use it.
    pub is_current: bool,
    /// When it was deployed.
    pub created: Time,
}

impl Ceilings {
    /// Refuses a new run if `usage` has reached either.
    pub(crate) fn admit_run(self, usage: Usage) -> Result<()> {
        if let Some(most) = self.active_runs.filter(|most| usage.active_runs >= *most) {
            return Err(Error::OverQuota(format!(
                "the tenant is at its quota of {most} active runs; try again when one has finished"
            )));
        }
        match self.stored_bytes {
            Some(most) if usage.stored_bytes >= most => Err(too_much_stored(most)),
            _ => Ok(()),
        }
    }

    /// Refuses a deployment that takes the stored bytes from `before` to `after`, if that is too many.
    pub(crate) fn admit_version(self, before: u64, after: u64) -> Result<()> {
        match self.stored_bytes {
            Some(most) if after > most.max(before) => Err(too_much_stored(most)),
            _ => Ok(()),
        }
    }
}

pub(crate) fn too_much_stored(most: u64) -> Error {
    Error::OverQuota(format!(
        "the tenant's quota of {most} stored bytes has no room for this; wait for old runs to expire, remove a workflow, or ask the operator for more"
    ))
}

impl Pin {
    /// The size of its blobs.
    pub(crate) fn bytes(&self) -> u64 {
        let blobs = self.plugins.iter().chain([&self.document]);
        blobs.map(|blob| blob.bytes.len() as u64).sum()
    }
}
