//! A node and its tenants.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use backstitch_core::Name;
use backstitch_runtime::{Error, Settings};
use backstitch_store::Tenancy;
use prometheus_client::registry::Registry;
use tokio_util::sync::CancellationToken;

use crate::activity::RunActivity;
use crate::hosting::{CompilerCommand, NodeRuntime};
use crate::node::{NodeState, Options};
use crate::{Problem, Tenant, locked};

/// One node. Clones share it.
#[derive(Clone)]
pub struct Server {
    pub(crate) node: Arc<NodeState>,
    /// Those that have been active here. The store says whether each still exists, and on what terms.
    pub(crate) tenants: Arc<Mutex<HashMap<Name, Arc<Tenant>>>>,
}

impl Server {
    /// Starts the sandbox. Nothing moves until [`serve`](Self::serve).
    pub fn new(
        store: Arc<dyn Tenancy>,
        settings: Settings,
        compiler: CompilerCommand,
        options: Options,
    ) -> Result<Self, Error> {
        let activity = Arc::new(RunActivity::new());
        let node = NodeState {
            options,
            host: NodeRuntime::new(store.clone(), settings, compiler, activity.clone())?,
            store,
            activity,
            draining: CancellationToken::new(),
            stopping: CancellationToken::new(),
        };
        Ok(Self {
            node: node.into(),
            tenants: Arc::default(),
        })
    }

    /// The tenant with this name, as the store has it now.
    pub async fn tenant(&self, name: &str) -> Result<Arc<Tenant>, Problem> {
        let record = self.node.store.tenant(name).await?;
        Ok(self.sync_tenant(
            &record.ok_or_else(|| Problem::not_found(format!("there is no tenant `{name}`")))?,
        )?)
    }

    /// Adds to what `/metrics` shows.
    pub fn register_metrics(&self, register: impl FnOnce(&mut Registry)) {
        register(&mut locked(&self.node.activity.metrics.registry));
    }

    /// Brings this node's copy of a tenant up to date with a record that has just been read.
    pub(crate) fn sync_tenant(
        &self,
        record: &backstitch_store::Tenant,
    ) -> Result<Arc<Tenant>, Error> {
        let mut tenants = locked(&self.tenants);
        if let Some(tenant) = tenants
            .get(&record.name)
            .filter(|tenant| tenant.created == record.created)
        {
            return tenant.update(record).map(|()| tenant.clone());
        }
        let tenant = Arc::new(Tenant::new(&self.node, record)?);
        if let Some(removed) = tenants.insert(record.name.clone(), tenant.clone()) {
            self.node.host.close(&removed.runtime);
        }
        Ok(tenant)
    }
}
