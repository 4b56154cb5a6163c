//! What a plugin says of itself.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::Arc;

use backstitch_bundle::Bundle;
use backstitch_sandbox::MAX_COMPONENT;
use serde::Serialize;
use serde_json::Value;

use super::bundles::{component, refuse_unsigned};
use super::files::{read_at_most, standard_plugin, unreadable};
use super::loader::Loader;
use crate::{Error, blocking};

/// A plugin: what `backstitch inspect` prints.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PluginInfo {
    /// `sha256:` and the hash of the component.
    pub digest: String,
    /// Its size in bytes.
    pub size: u64,
    /// Its steps.
    pub steps: Vec<StepInfo>,
    /// The interfaces that it imports.
    pub imports: Vec<String>,
}

/// One step of a plugin.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct StepInfo {
    /// Its name in the plugin.
    pub name: String,
    /// What it does.
    pub description: String,
    /// A JSON Schema for its arguments.
    pub args_schema: Option<Value>,
    /// Whether it can clean up after its own failure.
    pub can_compensate: bool,
    /// Whether it can take back its success.
    pub can_undo: bool,
}

impl Loader<'_> {
    /// Describes the component at `path`, or the standard plugin with that name.
    pub async fn inspect(&self, path: impl AsRef<Path>) -> Result<PluginInfo, Error> {
        let path = path.as_ref().to_owned();
        let name = path.display().to_string();
        let bytes = match standard_plugin(&name) {
            Some(bytes) => bytes.into(),
            None => {
                refuse_unsigned(self.settings, &name)?;
                let read = move || {
                    read_at_most(&path, MAX_COMPONENT).map_err(|error| unreadable(&path, &error))
                };
                blocking(read).await??.into()
            }
        };
        self.describe(&name, bytes).await
    }

    /// Describes each plugin in a bundle, under the key that it has in the manifest.
    pub async fn inspect_bundle(
        &self,
        bundle: &Bundle,
    ) -> Result<BTreeMap<String, PluginInfo>, Error> {
        let (plugins, mut described) = (&bundle.manifest().plugins, HashMap::new());
        for (key, digest) in plugins {
            if !described.contains_key(digest) {
                described.insert(digest, self.describe(key, component(bundle, digest)).await?);
            }
        }
        Ok(plugins
            .iter()
            .map(|(key, digest)| (key.clone(), described[digest].clone()))
            .collect())
    }

    pub(super) async fn describe(&self, name: &str, bytes: Arc<[u8]>) -> Result<PluginInfo, Error> {
        let (component, bytes) =
            self.pins
                .compiler
                .compile(name, bytes)
                .await
                .map_err(|error| match error {
                    Error::Invalid(why) => Error::Invalid(format!("{name} is not a plugin: {why}")),
                    other => other,
                })?;
        let steps = component.steps().iter().map(|step| StepInfo {
            name: step.name.clone(),
            description: step.description.clone(),
            args_schema: step
                .args_schema
                .as_deref()
                .and_then(|schema| serde_json::from_str(schema).ok()),
            can_compensate: step.can_compensate,
            can_undo: step.can_undo,
        });
        Ok(PluginInfo {
            digest: component.digest().into(),
            size: bytes.len() as u64,
            steps: steps.collect(),
            imports: component.imports().to_vec(),
        })
    }
}
