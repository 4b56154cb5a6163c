//! A run's plugins, each with what it may reach.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use backstitch_core::Name;
use backstitch_core::load::{Allow, Reuse};
use backstitch_sandbox::{Access, Connections, Origin, Secrets, Warm};
use foldhash::fast::RandomState;

use crate::drive::Header;
use crate::hosting::Account;
use crate::{Engine, Error, Grants, Limits, Workflow};

/// A file that is longer is surely the wrong one.
const MAX_SECRET_BYTES: u64 = 1 << 20;

pub struct Powers {
    /// All that the run was granted, before any `allow`.
    pub operator: Access,
    /// By id.
    pub plugins: HashMap<Name, Arc<Empowered>, RandomState>,
}

pub struct Empowered {
    pub name: Name,
    /// `None` for a native plugin.
    pub component: Option<backstitch_sandbox::Plugin>,
    pub warm: Option<Warm>,
    access: Access,
    /// For the `run` of a step that a workflow supplies as an `undo` or `compensate`.
    roomy_access: OnceLock<Option<Access>>,
    ingredients: (Secrets, Connections),
}

impl Empowered {
    pub fn access(&self, is_backward: bool) -> &Access {
        let limits = Limits(*self.access.limits());
        if !is_backward || limits == limits.at_least_default() {
            return &self.access;
        }
        let (secrets, connections) = &self.ingredients;
        let roomy = self.roomy_access.get_or_init(|| {
            Access::new(
                self.access.grants().clone(),
                secrets,
                limits.at_least_default().0,
                connections,
            )
            .ok()
        });
        roomy.as_ref().unwrap_or(&self.access)
    }
}

impl Powers {
    pub async fn new(engine: &Engine, workflow: &Workflow, header: &Header) -> Result<Self, Error> {
        let (equipment, code) = (engine.equipment()?, engine.code(workflow).await?);
        let terms = engine.account().and_then(Account::terms);
        let granted = terms.as_ref().map_or(&header.grants, |terms| &terms.grants);
        let secrets = Secrets::new(match &terms {
            Some(terms) => terms.secrets()?,
            None => read_secrets(&engine.shared.settings.secrets, granted)?,
        });
        let connections = match engine.services(granted)? {
            Some(services) => equipment.connections.with_services(services),
            None => equipment.connections.clone(),
        };
        let open = |grants| {
            Access::new(grants, &secrets, header.limits.0, &connections).map_err(Error::invalid)
        };
        let operator = open(granted.sandbox.clone())?;
        let mut for_the_run = None;

        let mut plugins = HashMap::default();
        for plugin in &workflow.0.declared {
            let access = if plugin.allow == Allow::default() {
                operator.clone()
            } else {
                open(narrow(granted, &plugin.name, &plugin.allow)?)?
            };
            // Better now than half-way through a rollback.
            plugin
                .secrets
                .iter()
                .try_for_each(|name| access.secret(name).map(drop))
                .map_err(Error::invalid)?;
            let component = code.components.get(&plugin.id).cloned();
            if component.is_none() && !engine.shared.settings.native.contains_key(&*plugin.name) {
                return Err(Error::Invalid(format!(
                    "the run uses the native plugin `{}`, so only the program that has it can carry it on",
                    plugin.name
                )));
            }
            let warm = match plugin.reuse {
                _ if terms.as_ref().is_some_and(|terms| !terms.keeps_instances) => None,
                Reuse::Call => None,
                Reuse::Run => Some(
                    for_the_run
                        .get_or_insert_with(|| Warm::new(&equipment.sandbox))
                        .clone(),
                ),
                Reuse::Tenant => Some(equipment.warm.clone()),
            };
            let ingredients = (secrets.clone(), connections.clone());
            let empowered = Empowered {
                name: plugin.name.clone(),
                component,
                warm,
                access,
                roomy_access: OnceLock::new(),
                ingredients,
            };
            plugins.insert(plugin.id.clone(), Arc::new(empowered));
        }
        Ok(Self { operator, plugins })
    }
}

fn narrow(
    grants: &Grants,
    plugin: &str,
    allow: &Allow,
) -> Result<backstitch_sandbox::Grants, Error> {
    let texts = |names: &[Name]| names.iter().map(ToString::to_string).collect::<Vec<_>>();
    let origins = |origins: &[Name]| {
        origins
            .iter()
            .map(|origin| origin.parse())
            .collect::<Result<Vec<Origin>, _>>()
    };
    let origins = allow
        .http
        .as_deref()
        .map(origins)
        .transpose()
        .map_err(|why| Error::Invalid(format!("in the `allow` of the plugin `{plugin}`: {why}")))?;
    Ok(grants.sandbox.narrow(
        allow.dirs.as_deref().map(texts).as_deref(),
        origins.as_deref(),
        allow.services.as_deref().map(texts).as_deref(),
        allow.secrets.as_deref().map(texts).as_deref(),
    ))
}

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
        .secrets
        .iter()
        .map(|name| Ok((name.clone(), read(name).map_err(Error::Invalid)?)))
        .collect()
}

/// Editors add a line break, and some a byte-order mark.
fn read_secret_file(path: &std::path::Path) -> Result<String, String> {
    let bytes =
        crate::workflow::read_at_most(path, MAX_SECRET_BYTES).map_err(|error| error.to_string())?;
    let text = String::from_utf8(bytes)
        .ok()
        .filter(|text| text.len() as u64 <= MAX_SECRET_BYTES)
        .ok_or("it must be UTF-8 text of at most 1MiB")?;
    Ok(text
        .trim_start_matches('\u{feff}')
        .trim_end_matches(['\r', '\n'])
        .to_owned())
}
