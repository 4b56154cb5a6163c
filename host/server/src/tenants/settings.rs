//! What the operator says of a tenant. As JSON, it is part of the store's format.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use backstitch_core::Name;
use backstitch_runtime::local::take_secrets;
use backstitch_runtime::{Error, Grants, Limits};
use backstitch_sandbox::GrantKind;
use backstitch_store::Ceilings;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Vault;
use crate::hosting::Terms;

/// What a tenant is allowed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TenantSettings {
    /// What its plugins may reach.
    pub grants: Grants,
    /// How much each call may use.
    pub limits: Limits,
    /// How much it may use in all.
    pub quotas: Quotas,
    /// Encrypted, by name.
    secrets: BTreeMap<String, String>,
}

/// How much a tenant may use in all. Null is as much as its fair share allows.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Quotas {
    /// Plugin calls in flight on one node.
    pub calls: Option<u64>,
    /// Bytes that those may use together. Each counts as its limit.
    pub total_memory: Option<u64>,
    /// Runs that have not finished.
    pub active_runs: Option<u64>,
    /// Requests a second to one node.
    pub request_rate: Option<u64>,
    /// Bytes of journals, notes and deployed workflows.
    pub stored_bytes: Option<u64>,
    /// How long a finished run is kept, in seconds.
    pub retention_s: Option<u64>,
}

impl TenantSettings {
    /// Those in a tenant's record.
    pub fn read(tenant: &backstitch_store::Tenant) -> Result<Self, Error> {
        serde_json::from_str(&tenant.settings).map_err(|error| {
            Error::Unavailable(format!(
                "the settings of the tenant {} are damaged: {error}",
                tenant.name
            ))
        })
    }

    pub(super) fn to_record(
        &self,
        name: &str,
        created: u64,
    ) -> Result<backstitch_store::Tenant, Error> {
        if let Some(total) = self
            .quotas
            .total_memory
            .filter(|total| *total < self.call_memory())
        {
            return Err(Error::Invalid(format!(
                "a total of {total} bytes has no room for one call of {}; raise --max-total-memory, or lower --max-memory",
                self.call_memory()
            )));
        }
        Ok(backstitch_store::Tenant {
            name: name.into(),
            settings: serde_json::to_string(self).map_err(unstorable)?,
            ceilings: Ceilings {
                active_runs: self.quotas.active_runs,
                stored_bytes: self.quotas.stored_bytes,
            },
            created,
        })
    }

    /// Adds grants, in place of any with the same name. Secrets are read now, and kept encrypted.
    pub fn grant(&mut self, tenant: &str, mut grants: Grants, vault: &Vault) -> Result<(), Error> {
        for (name, value) in take_secrets(&mut grants)? {
            let sealed = vault.seal(tenant, &name, &value).map_err(Error::Invalid)?;
            self.secrets.insert(name, sealed);
        }
        self.grants.by_kind_mut().merge(grants.by_kind());
        Ok(())
    }

    /// Takes away the grants with this name or origin.
    pub fn revoke(&mut self, name: &str) -> Result<(), Error> {
        let names = self.granted();
        if !names.iter().any(|granted| granted == name) {
            return Err(Error::Invalid(format!(
                "`{name}` is not granted; the grants are [{}]",
                names.join(", ")
            )));
        }
        self.secrets.remove(name);
        self.grants.by_kind_mut().revoke(name);
        Ok(())
    }

    /// The name or origin of each grant, sorted by the key of its kind.
    pub fn granted(&self) -> Vec<String> {
        let mut kinds = GrantKind::ALL.to_vec();
        kinds.sort_by_key(|kind| kind.key());
        let grants = self.grants.by_kind();
        kinds
            .into_iter()
            .flat_map(|kind| grants.names(kind))
            .map(String::from)
            .collect()
    }

    pub(crate) fn retention(&self) -> Option<Duration> {
        self.quotas.retention_s.map(Duration::from_secs)
    }

    fn call_memory(&self) -> u64 {
        self.limits.memory_per_call().max(1)
    }

    pub(super) fn terms(&self, tenant: &Name, vault: &Arc<Vault>) -> Terms {
        let Quotas {
            calls,
            total_memory,
            ..
        } = self.quotas;
        // A call that has begun can then always grow to its limit, and never waits or fails for the total.
        let calls = calls
            .into_iter()
            .chain(total_memory.map(|total| total / self.call_memory()))
            .min();
        let (tenant, secrets, vault) = (tenant.clone(), self.secrets.clone(), vault.clone());
        Terms {
            grants: self.grants.clone().into(),
            secret: Box::new(move |name| {
                let sealed = secrets.get(name).map_or("", String::as_str);
                vault.open(&tenant, name, sealed).map_err(|why| {
                    tracing::error!(tenant = &*tenant, secret = name, "{why}");
                    format!("the server cannot decrypt the secret {name}; its log tells the operator why")
                })
            }),
            max_calls: calls
                .and_then(|calls| calls.try_into().ok())
                .unwrap_or(usize::MAX),
            keeps_instances: total_memory.is_none(),
        }
    }
}

fn unstorable(error: serde_json::Error) -> Error {
    Error::Invalid(format!("the grants cannot be stored: {error}"))
}
