//! From files to a [`Workflow`].

use std::path::Path;
use std::sync::Arc;

use backstitch_bundle::Bundle;
use backstitch_core::document::JsonFiles;
use backstitch_core::load::{Draft, MAX_FILE_SIZE, Plugin, PluginSource};
use backstitch_core::{builder, diagnostic};

use super::bundles::{check_trust, open_bundle, refuse_unsigned};
use super::components::Components;
use super::files::SourceFiles;
use super::pins::Pins;
use crate::workflow::{Code, PinDocument, PinnedPlugin};
use crate::{Error, Settings, Workflow, blocking};

/// Loads, inspects and packs workflows and plugins. No step runs.
#[derive(Clone, Copy)]
pub struct Loader<'a> {
    pub(super) settings: &'a Settings,
    pub(super) pins: &'a Pins,
}

impl<'a> Loader<'a> {
    pub(crate) fn new(settings: &'a Settings, pins: &'a Pins) -> Self {
        Self { settings, pins }
    }

    /// Reads and checks a workflow file, all that it composes or spawns, and their plugins. Every
    /// problem is reported at once, and no step runs.
    ///
    /// `path` may also be a [bundle](Self::open_bundle): a `.stitch` file, or `oci://…`.
    pub async fn load(&self, path: impl AsRef<Path>) -> Result<Workflow, Error> {
        let path = path.as_ref();
        if !backstitch_bundle::source::is_bundle(path) {
            return self.load_at(path, None).await;
        }
        let loaded = self.load_trusted(self.open_bundle(path).await?).await;
        loaded.map_err(|error| in_folder(error, path))
    }

    /// Like [`load`](Self::load), as if the file at `path` held `text`.
    pub async fn load_text(&self, path: impl AsRef<Path>, text: &str) -> Result<Workflow, Error> {
        self.load_at(path.as_ref(), Some(text)).await
    }

    /// Like [`load`](Self::load), for a workflow that was made with the builder.
    pub async fn load_built(&self, workflow: &builder::Workflow) -> Result<Workflow, Error> {
        let built = workflow.files();
        let entry = built[0].0.clone();
        let given = built
            .into_iter()
            .map(|(name, text)| (name, text.into()))
            .collect();
        self.load_files(
            &entry,
            SourceFiles {
                given,
                ..SourceFiles::default()
            },
        )
        .await
    }

    /// Reads a `.stitch` file, or pulls `oci://…`. If there are trusted keys, one must have signed it.
    pub async fn open_bundle(&self, source: impl AsRef<Path>) -> Result<Bundle, Error> {
        open_bundle(self.settings, source.as_ref()).await
    }

    /// Loads a bundle's workflow. It reaches only what the bundle holds, the standard plugins and
    /// the native steps.
    pub async fn load_bundle(&self, bundle: &Bundle) -> Result<Workflow, Error> {
        check_trust(self.settings, bundle).await?;
        self.load_trusted(bundle.clone()).await
    }

    async fn load_trusted(&self, bundle: Bundle) -> Result<Workflow, Error> {
        let entry = bundle.manifest().workflow.clone().ok_or_else(|| {
            Error::invalid("the bundle is a set of plugins, and has no workflow; name it under `plugins` in one")
        })?;
        self.load_files(&entry, SourceFiles::in_bundle(bundle))
            .await
    }

    async fn load_at(&self, path: &Path, text: Option<&str>) -> Result<Workflow, Error> {
        let (Some(folder), Some(entry)) = (
            path.parent(),
            path.file_name().and_then(|name| name.to_str()),
        ) else {
            return Err(Error::Invalid(format!(
                "{} does not name a workflow file",
                path.display()
            )));
        };
        let given = text
            .map(|text| (entry.to_owned(), text.into()))
            .into_iter()
            .collect();
        self.load_files(
            entry,
            SourceFiles {
                given,
                folder: folder.into(),
                bundle: None,
            },
        )
        .await
        .map_err(|error| in_folder(error, folder))
    }

    async fn load_files(&self, entry: &str, files: SourceFiles) -> Result<Workflow, Error> {
        let (entry, files) = (entry.to_owned(), Arc::new(files));
        let reader = files.clone();
        // A bundle that an earlier release packed must still open.
        let json_files = match files.bundle {
            Some(_) => JsonFiles::Lenient,
            None => JsonFiles::Strict,
        };
        let draft = blocking(move || {
            Draft::parse_with(&entry, json_files, |name| reader.read(name, MAX_FILE_SIZE))
        })
        .await??;
        let is_standard = |plugin: &Plugin| plugin.source == PluginSource::Undeclared;
        if files.bundle.is_none() && draft.plugins().iter().all(is_standard) {
            refuse_unsigned(self.settings, draft.entry())?;
        }

        let mut components = Components::new(self.settings, &self.pins.compiler, &files);
        let (mut document, mut code, mut unloadable) =
            (PinDocument::of(&draft), Vec::new(), Vec::new());
        for plugin in draft.plugins() {
            let native = self
                .settings
                .native
                .get(&*plugin.name)
                .filter(|_| plugin.source == PluginSource::Undeclared);
            if let Some(steps) = native {
                document
                    .plugins
                    .insert(plugin.id.clone(), PinnedPlugin::native(steps));
            } else if let Some(compiled) = components.get(plugin).await {
                match compiled {
                    Ok((component, bytes)) => {
                        document
                            .plugins
                            .insert(plugin.id.clone(), PinnedPlugin::component(&component));
                        code.push((plugin.id.clone(), component, bytes));
                    }
                    Err(why) => unloadable.push((plugin.id.clone(), why.to_string())),
                }
            }
        }
        let mut loaded = blocking(move || document.plan(&draft, unloadable)).await??;
        loaded.warnings = diagnostic::in_folder(loaded.warnings, &files.folder);
        _ = loaded.code.set(Code::new(&loaded.document, code));
        Ok(self.pins.remember(loaded))
    }
}

/// Prefixes the file names in diagnostics with `folder`.
fn in_folder(error: Error, folder: &Path) -> Error {
    match error {
        Error::Workflow(diagnostics) => diagnostic::in_folder(diagnostics, folder).into(),
        other => other,
    }
}
