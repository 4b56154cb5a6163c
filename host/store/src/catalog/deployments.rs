//! The versions of deployed workflows, and the rules for adding and forgetting them.

use std::sync::Arc;

use async_trait::async_trait;
use backstitch_core::Name;
use backstitch_machine::Time;

use super::quotas::{Ceilings, Usage};
use crate::{Pin, Result};

/// Deploys and withdraws workflows. A version's blobs stay for as long as it does.
#[async_trait]
pub trait Deployments: Send + Sync {
    /// Makes the pin the workflow's current version, which is a new one unless it was current already.
    /// The tenant's versions that are neither current nor any run's are forgotten.
    ///
    /// `None` if there is no such tenant. [`Error::OverQuota`](crate::Error::OverQuota) if it would
    /// then store more than before and more than its ceiling.
    async fn deploy(
        &self,
        tenant: &str,
        workflow: &str,
        pin: &Arc<Pin>,
        time: Time,
    ) -> Result<Option<Version>>;

    /// Leaves the workflow with no current version, and forgets those that no run has. False if it
    /// had none.
    async fn withdraw(&self, tenant: &str, workflow: &str) -> Result<bool>;

    /// The workflow's current version.
    async fn current_version(&self, tenant: &str, workflow: &str) -> Result<Option<Version>>;

    /// The current version of each of the tenant's workflows, by name.
    async fn current_versions(&self, tenant: &str) -> Result<Vec<Version>>;

    /// The workflow's versions that have not been forgotten, newest first.
    async fn versions(&self, tenant: &str, workflow: &str) -> Result<Vec<Version>>;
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

/// A version as the rules see it. They need the tenant's retired versions, and the current version of
/// the workflow that is being deployed or withdrawn.
pub(crate) struct StoredVersion {
    pub version: Version,
    /// Whether a run of the tenant has its pin.
    pub has_runs: bool,
}

/// The writes to a tenant's versions.
#[derive(Default)]
pub(crate) struct VersionChanges {
    /// Stops being current.
    pub retired: Option<Version>,
    pub forgotten: Vec<Version>,
    pub added: Option<Version>,
}

impl VersionChanges {
    /// Forgets the versions that are neither current nor any run's.
    pub fn cleanup(stored: &[StoredVersion]) -> Self {
        Self::retiring(stored, None)
    }

    pub fn withdrawal(stored: &[StoredVersion], workflow: &str) -> Self {
        Self::retiring(stored, current_of(stored, workflow))
    }

    /// Also gives the version that is current afterwards.
    pub fn deployment(
        stored: &[StoredVersion],
        workflow: &str,
        pin: &Pin,
        time: Time,
        (ceilings, usage): (Ceilings, Usage),
    ) -> Result<(Self, Version)> {
        let current = current_of(stored, workflow);
        if let Some(current) = current.filter(|current| current.pin == pin.document.digest) {
            return Ok((Self::default(), current.clone()));
        }
        let newest = versions_of(stored, workflow)
            .map(|version| version.number)
            .max();
        let added = Version {
            workflow: workflow.into(),
            number: newest.unwrap_or(0) + 1,
            pin: pin.document.digest.clone(),
            bytes: pin.bytes(),
            is_current: true,
            created: time,
        };
        let changes = Self {
            added: Some(added.clone()),
            ..Self::retiring(stored, current)
        };
        let before = usage.stored_bytes;
        ceilings.admit_version(before, before.saturating_add_signed(changes.added_bytes()))?;
        Ok((changes, added))
    }

    /// The change in the tenant's stored bytes.
    pub fn added_bytes(&self) -> i64 {
        let added = self.added.as_ref().map_or(0, |version| version.bytes);
        let forgotten: u64 = self.forgotten.iter().map(|version| version.bytes).sum();
        added as i64 - forgotten as i64
    }

    fn retiring(stored: &[StoredVersion], retired: Option<&Version>) -> Self {
        let is_unused = |it: &&StoredVersion| {
            !it.has_runs && (!it.version.is_current || Some(&it.version) == retired)
        };
        let unused = stored.iter().filter(is_unused);
        Self {
            retired: retired.cloned(),
            forgotten: unused.map(|it| it.version.clone()).collect(),
            added: None,
        }
    }
}

fn versions_of<'a>(
    stored: &'a [StoredVersion],
    workflow: &str,
) -> impl Iterator<Item = &'a Version> {
    let versions = stored.iter().map(|it| &it.version);
    versions.filter(move |version| &*version.workflow == workflow)
}

fn current_of<'a>(stored: &'a [StoredVersion], workflow: &str) -> Option<&'a Version> {
    versions_of(stored, workflow).find(|version| version.is_current)
}
