//! What a node knows of one tenant, and the port that gives the tenant's runs their grants.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use backstitch_core::Name;
use backstitch_net::services::ServiceRegistry;
use backstitch_runtime::local::StoredGrants;
use backstitch_runtime::ports::{GrantSource, Granted};
use backstitch_runtime::{Error, Grants};

use crate::locked;

/// Gives a secret's value, or says why it has none.
type SecretSource = Box<dyn Fn(&str) -> Result<String, String> + Send + Sync>;

/// What the operator allows a tenant. A run keeps the grants and secrets that its driver first read.
pub struct Terms {
    /// What its plugins may reach.
    pub grants: Arc<Grants>,
    /// The only source of its secrets.
    pub secret: SecretSource,
    /// How many calls it may have in flight on this node.
    pub max_calls: usize,
    /// Whether `reuse` keeps instances, whose memory counts towards no quota.
    pub keeps_instances: bool,
}

pub struct Account {
    pub name: Name,
    /// Identifies the tenant to the schedulers. Unlike the name, it is never used again.
    pub key: u64,
    /// `None` for the operator's own runs, which have no quota.
    terms: Mutex<Option<Arc<Terms>>>,
    is_closed: AtomicBool,
}

impl Account {
    pub fn new(name: Name, key: u64, terms: Option<Terms>) -> Self {
        Self {
            name,
            key,
            terms: Mutex::new(terms.map(Arc::new)),
            is_closed: AtomicBool::new(false),
        }
    }

    pub fn set_terms(&self, terms: Terms) {
        *locked(&self.terms) = Some(terms.into());
    }

    pub fn max_calls(&self) -> usize {
        let terms = locked(&self.terms);
        terms.as_ref().map_or(usize::MAX, |terms| terms.max_calls)
    }

    pub fn keeps_instances(&self) -> bool {
        let terms = locked(&self.terms);
        terms.as_ref().is_none_or(|terms| terms.keeps_instances)
    }

    /// The tenant has been removed.
    pub fn close(&self) {
        self.is_closed.store(true, Ordering::SeqCst);
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::SeqCst)
    }
}

/// Gives each run its tenant's current grants, whatever it was started with.
pub struct TenantGrants {
    pub account: Arc<Account>,
    pub services: ServiceRegistry,
    /// The operator's runs were started by the command, and keep the grants that it gave them.
    pub for_operator: StoredGrants,
}

impl GrantSource for TenantGrants {
    fn resolve(&self, stored: &Grants) -> Result<Granted, Error> {
        let Some(terms) = locked(&self.account.terms).clone() else {
            return self.for_operator.resolve(stored);
        };
        let mut secrets = Vec::new();
        for name in terms.grants.by_kind().secrets() {
            let value = (terms.secret)(name).map_err(Error::Invalid)?;
            secrets.push((name.to_string(), value));
        }
        Ok(Granted {
            replacement: Some(terms.grants.clone()),
            secrets,
            services: match terms.grants.by_kind().services().next().is_none() {
                true => None,
                false => Some(Arc::new(self.services.clone())),
            },
            keeps_instances: terms.keeps_instances,
        })
    }
}
