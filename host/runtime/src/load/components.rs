//! Finds and compiles the plugins of one workflow.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use backstitch_bundle::Bundle;
use backstitch_core::load::{Plugin, PluginSource};
use backstitch_sandbox::MAX_COMPONENT;

use super::bundles::{choose, component, open_bundle, refuse_unsigned, split_choice};
use super::compile::PluginCompiler;
use super::files::{SourceFiles, standard_plugin, unreadable};
use crate::ports::Compiled;
use crate::{Error, Settings, blocking};

/// What many files declare is fetched once, so that a tag means one thing throughout a workflow.
pub(super) struct Components<'a> {
    settings: &'a Settings,
    compiler: &'a PluginCompiler,
    files: &'a Arc<SourceFiles>,
    bundles: HashMap<PathBuf, Result<Bundle, Error>>,
    /// Those from bundles, by digest.
    compiled: HashMap<String, Result<Compiled, Error>>,
}

impl<'a> Components<'a> {
    pub fn new(
        settings: &'a Settings,
        compiler: &'a PluginCompiler,
        files: &'a Arc<SourceFiles>,
    ) -> Self {
        Self {
            settings,
            compiler,
            files,
            bundles: HashMap::new(),
            compiled: HashMap::new(),
        }
    }

    /// `None` for an undeclared plugin that does not exist, which is reported where it is used.
    pub async fn get(&mut self, plugin: &Plugin) -> Option<Result<Compiled, Error>> {
        let files = self.files;
        Some(match (&plugin.source, &files.bundle) {
            (PluginSource::Undeclared, _) => {
                self.compiler
                    .compile(&plugin.name, standard_plugin(&plugin.name)?.into())
                    .await
            }
            (_, Some(bundle)) => match bundle.manifest().plugins.get(&*plugin.id) {
                Some(digest) => self.compile_from(bundle, digest, plugin).await,
                None => Err(Error::invalid(
                    "the bundle does not hold it, and reaches nothing else; pack it with `backstitch pack`",
                )),
            },
            (PluginSource::Oci(source), None) => {
                self.compile_bundled("".as_ref(), source, plugin).await
            }
            (PluginSource::Path(source), None)
                if backstitch_bundle::source::is_bundle(split_choice(source).0) =>
            {
                self.compile_bundled(&files.folder, source, plugin).await
            }
            (PluginSource::Path(name), None) => self.compile_file(name, plugin).await,
        })
    }

    async fn compile_file(&self, name: &str, plugin: &Plugin) -> Result<Compiled, Error> {
        refuse_unsigned(self.settings, name)?;
        let (files, name) = (self.files.clone(), name.to_owned());
        let read = move || {
            files
                .read(&name, MAX_COMPONENT)
                .map_err(|error| unreadable(&files.folder.join(&name), &error))
        };
        self.compiler
            .compile(&plugin.name, blocking(read).await??.into())
            .await
    }

    async fn compile_bundled(
        &mut self,
        folder: &Path,
        source: &str,
        plugin: &Plugin,
    ) -> Result<Compiled, Error> {
        let (source, choice) = split_choice(source);
        let source = folder.join(source);
        if !self.bundles.contains_key(&source) {
            let bundle = open_bundle(self.settings, &source).await;
            self.bundles.insert(source.clone(), bundle);
        }
        let bundle = self.bundles[&source].clone()?;
        self.compile_from(&bundle, choose(&bundle, choice, &plugin.name)?, plugin)
            .await
    }

    async fn compile_from(
        &mut self,
        bundle: &Bundle,
        digest: &str,
        plugin: &Plugin,
    ) -> Result<Compiled, Error> {
        if !self.compiled.contains_key(digest) {
            let compiled = self
                .compiler
                .compile(&plugin.name, component(bundle, digest))
                .await;
            self.compiled.insert(digest.into(), compiled);
        }
        self.compiled[digest].clone()
    }
}
