//! Finds the services that a run is granted.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use backstitch_core::Diagnostics;
use backstitch_net::ServiceRouter;
use backstitch_net::config::{ConfigFile, ConfigScope};
use backstitch_net::services::ServiceRegistry;

use crate::hosting::Account;
use crate::setup::Settings;
use crate::{Engine, Error, Grants, locked};

#[derive(Default)]
pub(crate) struct Gateways {
    /// The services of a server, which all its tenants share.
    pub hosted: ServiceRegistry,
    /// The services of other runs, by configuration file and granted names. Only granted services
    /// are loaded, so a target that no run may call gets no health checks.
    local: Mutex<HashMap<(PathBuf, Vec<String>), ServiceRegistry>>,
}

impl Settings {
    pub(crate) fn read_config(
        &self,
        path: &Path,
        services: &[String],
    ) -> Result<ConfigFile, Diagnostics> {
        let secret = |name: &str| {
            self.secrets
                .get(name)
                .cloned()
                .or_else(|| std::env::var(name).ok())
        };
        ConfigFile::read(path, ConfigScope::Granted(services), &secret)
    }
}

impl Engine {
    /// `None` if no service is granted. Except for a server's tenant, each call reads the file again.
    pub(crate) fn services(
        &self,
        grants: &Grants,
    ) -> Result<Option<Arc<dyn ServiceRouter>>, Error> {
        let (settings, gateways) = (&self.shared.settings, &self.shared.gateways);
        let granted = Vec::from_iter(grants.sandbox.services().cloned());
        let Some(first) = granted.first() else {
            return Ok(None);
        };
        if self.account().and_then(Account::terms).is_some() {
            return Ok(Some(Arc::new(gateways.hosted.clone())));
        }
        let path = settings.config.as_ref().or(grants.config.as_ref()).ok_or_else(|| {
            Error::Invalid(format!("nothing says where the service {first} is; give --config a file with `[services.{first}]`"))
        })?;
        let config = settings
            .read_config(path, &granted)
            .map_err(|problems| Error::Invalid(backstitch_core::diagnostic::brief(&problems)))?;
        let mut local = locked(&gateways.local);
        let registry = local.entry((path.clone(), granted)).or_default();
        registry.apply(config);
        Ok(Some(Arc::new(registry.clone())))
    }
}
