//! What the store holds, as it is listed and administered: runs, tenants, tokens, deployed workflows
//! and their schedules.

mod deployments;
mod prune;
mod quotas;
mod schedules;
mod tenants;
mod tokens;

use async_trait::async_trait;
use backstitch_core::Name;
use backstitch_machine::{Status, Time};
pub use deployments::*;
pub use prune::*;
pub use quotas::*;
pub use schedules::*;
pub use tenants::*;
pub use tokens::*;

use crate::{Result, RunKey};

/// Finds, lists and prunes runs.
#[async_trait]
pub trait Catalog: Send + Sync {
    /// The run with this key.
    async fn run(&self, run: RunKey) -> Result<Option<RunRow>>;

    /// The tenant's run with this id.
    async fn find(&self, tenant: &str, id: &str) -> Result<Option<RunRow>>;

    /// Up to `limit` of the tenant's runs whose generated id starts or ends with `part`.
    async fn find_by_part(&self, tenant: &str, part: &str, limit: usize) -> Result<Vec<RunRow>>;

    /// The runs that match, newest first.
    async fn list(&self, filter: &Filter) -> Result<Vec<RunRow>>;

    /// A pin's document, or one of its plugins.
    async fn blob(&self, digest: &str) -> Result<Option<Vec<u8>>>;

    /// Removes the tenant's runs that finished before `cutoff`, its versions that are neither current
    /// nor any run's, and the blobs that only those held. A run that is claimed stays, and so does the
    /// child of one that stays.
    async fn prune(&self, tenant: &Name, cutoff: Time) -> Result<Pruned>;
}

/// A run, as lists show it.
#[derive(Clone, Debug, PartialEq)]
pub struct RunRow {
    /// Its key.
    pub key: RunKey,
    /// Whose it is.
    pub tenant: Name,
    /// Its id.
    pub id: Name,
    /// Its workflow's name.
    pub workflow: Name,
    /// Where it stands.
    pub status: Status,
    /// The digest of its pin's document.
    pub pin: Name,
    /// The run that spawned it, which may have been pruned.
    pub parent: Option<RunKey>,
    /// When it was created.
    pub created: Time,
    /// When its report last changed.
    pub updated: Time,
}

/// Which of a tenant's runs to list.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    /// Whose.
    pub tenant: Name,
    /// Only those with this status.
    pub status: Option<Status>,
    /// Only those of this workflow.
    pub workflow: Option<Name>,
    /// Only those that this run spawned.
    pub parent: Option<RunKey>,
    /// Only those older than this one.
    pub before: Option<RunKey>,
    /// At most this many.
    pub limit: usize,
}
