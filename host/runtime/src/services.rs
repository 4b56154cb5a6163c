//! Finds the services that a run is granted.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use backstitch_core::Diagnostics;
use backstitch_net::ServiceRouter;
use backstitch_net::config::{ConfigFile, ConfigScope};
use backstitch_net::services::ServiceRegistry;

use crate::{Error, Grants, Settings, locked};

/// The services of runs, by configuration file and granted names. Only granted services are loaded,
/// so a target that no run may call gets no health checks.
#[derive(Default)]
pub(crate) struct ServiceRegistries {
    registries: Mutex<HashMap<(PathBuf, Vec<String>), ServiceRegistry>>,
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

impl ServiceRegistries {
    /// `None` if no service is granted. Each call reads the file again.
    pub fn router(
        &self,
        settings: &Settings,
        grants: &Grants,
    ) -> Result<Option<Arc<dyn ServiceRouter>>, Error> {
        let granted = Vec::from_iter(grants.sandbox.services().cloned());
        let Some(first) = granted.first() else {
            return Ok(None);
        };
        let path = settings.config.as_ref().or(grants.config.as_ref()).ok_or_else(|| {
            Error::Invalid(format!("nothing says where the service {first} is; give --config a file with `[services.{first}]`"))
        })?;
        let config = settings
            .read_config(path, &granted)
            .map_err(|problems| Error::Invalid(backstitch_core::diagnostic::brief(&problems)))?;
        let mut registries = locked(&self.registries);
        let registry = registries.entry((path.clone(), granted)).or_default();
        registry.apply(config);
        Ok(Some(Arc::new(registry.clone())))
    }
}
