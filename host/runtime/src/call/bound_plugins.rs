//! Binds each of a run's plugins to its code, its grants and its pool of warm instances.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use backstitch_core::Name;
use backstitch_core::load::{Allow, Reuse};
use backstitch_sandbox::{Access, Connections, Secrets, Warm};
use foldhash::fast::RandomState;

use crate::environment::Environment;
use crate::journal::Header;
use crate::{Error, Grants, Limits, Workflow};

/// A longer file is almost certainly not a secret.
const MAX_SECRET_BYTES: u64 = 1 << 20;

/// A run's plugins, ready to be called.
pub struct BoundPlugins {
    /// All that the run was granted, before any `allow`.
    pub operator: Access,
    /// By plugin id.
    pub plugins: HashMap<Name, Arc<BoundPlugin>, RandomState>,
}

/// One plugin, with what it may reach in this run.
pub struct BoundPlugin {
    pub name: Name,
    /// `None` for a native plugin.
    pub component: Option<backstitch_sandbox::Plugin>,
    /// Where its instances are kept between calls. `None` gives each call a fresh one.
    pub warm: Option<Warm>,
    access: Access,
    /// `access` with at least the default limits, so that a low limit cannot block a rollback. It is
    /// for a step that a workflow supplies as an `undo` or `compensate`, and is opened on first use.
    rollback_access: OnceLock<Option<Access>>,
    secrets: Secrets,
    connections: Connections,
}

impl BoundPlugin {
    pub fn access(&self, is_rollback: bool) -> &Access {
        let limits = Limits(*self.access.limits());
        if !is_rollback || limits == limits.at_least_default() {
            return &self.access;
        }
        let raised = self.rollback_access.get_or_init(|| {
            let grants = self.access.grants().clone();
            Access::new(
                grants,
                &self.secrets,
                limits.at_least_default().0,
                &self.connections,
            )
            .ok()
        });
        raised.as_ref().unwrap_or(&self.access)
    }
}

impl BoundPlugins {
    pub async fn new(
        env: &Environment,
        workflow: &Workflow,
        header: &Header,
    ) -> Result<Self, Error> {
        let (resources, code) = (env.sandbox.resources()?, env.pins.code(workflow).await?);
        let resolved = env.ports.grants.resolve(&header.grants)?;
        let granted = resolved.replacement.as_deref().unwrap_or(&header.grants);
        let secrets = Secrets::new(resolved.secrets);
        let connections = match resolved.services {
            Some(services) => resources.connections.with_services(services),
            None => resources.connections.clone(),
        };
        let open = |grants| {
            Access::new(grants, &secrets, header.limits.0, &connections).map_err(Error::invalid)
        };
        let operator = open(granted.sandbox.clone())?;
        let mut warm_for_run = None;

        let mut plugins = HashMap::default();
        for plugin in &workflow.0.declared {
            let access = if plugin.allow.is_empty() {
                operator.clone()
            } else {
                open(narrow(granted, &plugin.name, &plugin.allow)?)?
            };
            // Report a missing secret at the start, and not halfway through a rollback.
            for name in &plugin.secrets {
                access.secret(name).map_err(Error::invalid)?;
            }
            let component = code.components.get(&plugin.id).cloned();
            if component.is_none() && !env.settings.native.contains_key(&*plugin.name) {
                return Err(Error::Invalid(format!(
                    "the run uses the native plugin `{}`, so only the program that has it can carry it on",
                    plugin.name
                )));
            }
            let warm = match plugin.reuse {
                _ if !resolved.keeps_instances => None,
                Reuse::Call => None,
                Reuse::Run => Some(
                    warm_for_run
                        .get_or_insert_with(|| Warm::new(&resources.sandbox))
                        .clone(),
                ),
                Reuse::Tenant => Some(resources.warm.clone()),
            };
            let bound = BoundPlugin {
                name: plugin.name.clone(),
                component,
                warm,
                access,
                rollback_access: OnceLock::new(),
                secrets: secrets.clone(),
                connections: connections.clone(),
            };
            plugins.insert(plugin.id.clone(), Arc::new(bound));
        }
        Ok(Self { operator, plugins })
    }
}

fn narrow(
    grants: &Grants,
    plugin: &str,
    allow: &Allow,
) -> Result<backstitch_sandbox::Grants, Error> {
    let lists = allow
        .iter()
        .map(|(kind, entries)| (&**kind, entries.iter().map(ToString::to_string).collect()));
    grants
        .sandbox
        .narrow(lists)
        .map_err(|why| Error::Invalid(format!("in the `allow` of the plugin `{plugin}`: {why}")))
}

/// The name and value of each granted secret: from its file, or else `given`, or else the environment.
pub fn read_secrets(
    given: &HashMap<String, String>,
    grants: &Grants,
) -> Result<Vec<(String, String)>, Error> {
    let read = |name: &String| match (grants.secret_files.get(name), given.get(name)) {
        (Some(file), _) => read_secret_file(file).map_err(|why| {
            format!(
                "cannot read the secret {name} from {}: {why}",
                file.display()
            )
        }),
        (None, Some(value)) => Ok(value.clone()),
        (None, None) => std::env::var(name).map_err(|_| {
            format!("the secret {name} has no value; set the environment variable {name}")
        }),
    };
    grants
        .sandbox
        .secrets()
        .map(|name| Ok((name.clone(), read(name).map_err(Error::Invalid)?)))
        .collect()
}

/// Strips the final line break and the byte-order mark that editors add.
fn read_secret_file(path: &std::path::Path) -> Result<String, String> {
    let bytes =
        crate::load::read_at_most(path, MAX_SECRET_BYTES).map_err(|error| error.to_string())?;
    let text = String::from_utf8(bytes)
        .ok()
        .filter(|text| text.len() as u64 <= MAX_SECRET_BYTES)
        .ok_or("it must be UTF-8 text of at most 1MiB")?;
    Ok(text
        .trim_start_matches('\u{feff}')
        .trim_end_matches(['\r', '\n'])
        .to_owned())
}
