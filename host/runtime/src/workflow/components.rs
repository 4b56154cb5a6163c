//! Finds and compiles the plugins of one workflow.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use backstitch_bundle::Bundle;
use backstitch_core::load::{Plugin, PluginSource};
use backstitch_sandbox::MAX_COMPONENT;

use super::bundles::{choose, component, split_choice};
use super::load::{Files, standard_plugin, unreadable};
use crate::{Engine, Error, blocking};

/// A component, with its bytes.
pub(super) type Compiled = (backstitch_sandbox::Plugin, Arc<[u8]>);

/// What many files declare is fetched once, so that a tag means one thing throughout a workflow.
pub(super) struct Components<'a> {
    engine: &'a Engine,
    files: &'a Arc<Files>,
    bundles: HashMap<PathBuf, Result<Bundle, Error>>,
    /// Those from bundles, by digest.
    compiled: HashMap<String, Result<Compiled, Error>>,
}

impl<'a> Components<'a> {
    pub fn new(engine: &'a Engine, files: &'a Arc<Files>) -> Self {
        Self {
            engine,
            files,
            bundles: HashMap::new(),
            compiled: HashMap::new(),
        }
    }

    /// `None` for an undeclared plugin that does not exist, which is reported where it is used.
    pub async fn get(&mut self, plugin: &Plugin) -> Option<Result<Compiled, Error>> {
        let files = self.files;
        Some(match (&plugin.source, &files.sealed) {
            (PluginSource::Undeclared, _) => {
                self.engine
                    .compile(&plugin.name, standard_plugin(&plugin.name)?.into())
                    .await
            }
            (_, Some(bundle)) => match bundle.manifest().plugins.get(&*plugin.id) {
                Some(digest) => self.held_by(bundle, digest, plugin).await,
                None => Err(Error::invalid(
                    "the bundle does not hold it, and reaches nothing else; pack it with `backstitch pack`",
                )),
            },
            (PluginSource::Oci(source), None) => self.bundled("".as_ref(), source, plugin).await,
            (PluginSource::Path(source), None)
                if backstitch_bundle::source::is_bundle(split_choice(source).0) =>
            {
                self.bundled(&files.folder, source, plugin).await
            }
            (PluginSource::Path(name), None) => self.loose(name, plugin).await,
        })
    }

    async fn loose(&self, name: &str, plugin: &Plugin) -> Result<Compiled, Error> {
        self.engine.refuse_unsigned(name)?;
        let (files, name) = (self.files.clone(), name.to_owned());
        let read = move || {
            files
                .read(&name, MAX_COMPONENT)
                .map_err(|error| unreadable(&files.folder.join(&name), &error))
        };
        self.engine
            .compile(&plugin.name, blocking(read).await??.into())
            .await
    }

    async fn bundled(
        &mut self,
        folder: &Path,
        source: &str,
        plugin: &Plugin,
    ) -> Result<Compiled, Error> {
        let (source, choice) = split_choice(source);
        let source = folder.join(source);
        if !self.bundles.contains_key(&source) {
            let bundle = self.engine.open_bundle(&source).await;
            self.bundles.insert(source.clone(), bundle);
        }
        let bundle = self.bundles[&source].clone()?;
        self.held_by(&bundle, choose(&bundle, choice, &plugin.name)?, plugin)
            .await
    }

    async fn held_by(
        &mut self,
        bundle: &Bundle,
        digest: &str,
        plugin: &Plugin,
    ) -> Result<Compiled, Error> {
        if !self.compiled.contains_key(digest) {
            let compiled = self
                .engine
                .compile(&plugin.name, component(bundle, digest))
                .await;
            self.compiled.insert(digest.into(), compiled);
        }
        self.compiled[digest].clone()
    }
}

impl Engine {
    /// Fails if the engine has trusted keys, since only a bundle can be signed.
    pub(super) fn refuse_unsigned(&self, name: &str) -> Result<(), Error> {
        if self.shared.settings.trusted.is_empty() {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "{name} is not signed by a trusted key; put it in a bundle with `backstitch pack`, and sign that"
        )))
    }
}
