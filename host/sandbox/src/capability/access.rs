//! Grants, secrets and limits, opened for calls.

use std::fmt;
use std::sync::Arc;

use super::Opened;
use super::grants::Grants;
use crate::{Connections, GrantError, Limits, Masker, Secrets};

/// Everything a call may reach, and how much it may use. Clones share it.
#[derive(Clone)]
pub struct Access(Arc<Inner>);

/// The comparison is derived, so that it covers every field and every capability.
#[derive(PartialEq)]
struct Inner {
    grants: Grants,
    secrets: Secrets,
    limits: Limits,
    opened: Opened,
}

impl Access {
    /// Opens what is granted, such as folders. A plugin can read only those `secrets` that `grants`
    /// names, but all of them are masked.
    pub fn new(
        grants: Grants,
        secrets: &Secrets,
        limits: Limits,
        connections: &Connections,
    ) -> Result<Self, GrantError> {
        Ok(Self(Arc::new(Inner {
            opened: Opened::new(&grants, connections)?,
            grants,
            secrets: secrets.clone(),
            limits,
        })))
    }

    /// Access to nothing, under these limits.
    pub(crate) fn nothing(limits: Limits) -> Self {
        Self(Arc::new(Inner {
            grants: Grants::default(),
            secrets: Secrets::default(),
            limits,
            opened: Opened::default(),
        }))
    }

    /// What is granted.
    pub fn grants(&self) -> &Grants {
        &self.0.grants
    }

    /// How much one call may use.
    pub fn limits(&self) -> &Limits {
        &self.0.limits
    }

    /// Masks every secret's value. Each call needs [its own copy](Masker::for_call).
    pub fn masker(&self) -> &Masker {
        self.0.secrets.masker()
    }

    /// All of the run's secrets, including those that this plugin is not granted.
    pub(super) fn run_secrets(&self) -> &Secrets {
        &self.0.secrets
    }

    pub(super) fn opened(&self) -> &Opened {
        &self.0.opened
    }
}

/// Two are equal only if an instance that was used under one may be reused under the other.
impl PartialEq for Access {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0 == other.0
    }
}

impl fmt::Debug for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Access")
            .field("grants", self.grants())
            .field("limits", self.limits())
            .finish_non_exhaustive()
    }
}
