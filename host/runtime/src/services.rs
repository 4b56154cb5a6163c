//! Which gateway a run's services are behind.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use backstitch_core::Diagnostics;
use backstitch_gateway::{Config, Gateway, Scope, Services};

use crate::hosting::Account;
use crate::setup::Settings;
use crate::{Engine, Error, Grants, locked};

#[derive(Default)]
pub(crate) struct Gateways {
    /// A server's, for all its tenants.
    pub hosted: Gateway,
    /// For other runs, by file and grants, so that no target is checked that no run may call.
    local: Mutex<HashMap<(PathBuf, Vec<String>), Gateway>>,
}

impl Settings {
    pub(crate) fn read_config(
        &self,
        path: &Path,
        services: &[String],
    ) -> Result<Config, Diagnostics> {
        let secret = |name: &str| {
            self.secrets
                .get(name)
                .cloned()
                .or_else(|| std::env::var(name).ok())
        };
        Config::read(path, Scope::Granted(services), &secret)
    }
}

impl Engine {
    /// `None` if none is granted. Off a server, this reads the file anew.
    pub(crate) fn services(&self, grants: &Grants) -> Result<Option<Arc<dyn Services>>, Error> {
        let (settings, gateways) = (&self.shared.settings, &self.shared.gateways);
        let granted = &grants.sandbox.services;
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
            .read_config(path, granted)
            .map_err(|problems| Error::Invalid(backstitch_core::diagnostic::brief(&problems)))?;
        let mut local = locked(&gateways.local);
        let gateway = local.entry((path.clone(), granted.clone())).or_default();
        gateway.apply(config);
        Ok(Some(Arc::new(gateway.clone())))
    }
}
