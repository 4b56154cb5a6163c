//! From files to a bundle.

use std::path::Path;

use backstitch_bundle::{Bundle, Contents};
use backstitch_core::load::PluginSource;
use backstitch_sandbox::MAX_COMPONENT;

use super::bundles::refuse_unsigned;
use super::files::{read_at_most, unreadable};
use super::loader::Loader;
use crate::workflow::{PinDocument, needs};
use crate::{Error, blocking};

/// Stands for each folder between a workflow and the outermost one that it reaches with `..`. The
/// real names would make the bundle depend on where it was packed.
const FOLDER: &str = "_";

/// What a bundle is called.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Label {
    name: Option<String>,
    version: Option<String>,
}

impl Label {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Default: the name of the workflow, the component or the folder.
    pub fn name(self, name: impl Into<String>) -> Self {
        Self {
            name: Some(name.into()),
            ..self
        }
    }

    /// Any text. Default: `0.0.0`.
    pub fn version(self, version: impl Into<String>) -> Self {
        Self {
            version: Some(version.into()),
            ..self
        }
    }
}

impl Loader<'_> {
    /// Packs a workflow file with all that it composes, spawns and declares; or a `.wasm` file, or
    /// those in a folder, as a set of plugins. Everything is checked first, and the same files
    /// always give the same bytes.
    pub async fn pack(&self, path: impl AsRef<Path>, label: Label) -> Result<Bundle, Error> {
        let path = path.as_ref();
        let mut contents = if path.is_dir() || path.extension().is_some_and(|it| it == "wasm") {
            self.plugin_set(path).await?
        } else {
            self.workflow_contents(path).await?
        };
        contents.name = label.name.unwrap_or(contents.name);
        contents.version = label.version.unwrap_or("0.0.0".into());
        Ok(blocking(move || backstitch_bundle::pack(contents)).await??)
    }

    async fn plugin_set(&self, path: &Path) -> Result<Contents, Error> {
        let shown = path.display().to_string();
        refuse_unsigned(self.settings, &shown)?;
        let path = path.to_owned();
        let contents = blocking(move || read_plugins(&path)).await??;
        if contents.plugins.is_empty() {
            return Err(Error::Invalid(format!(
                "there is no `.wasm` file in {shown}; build the plugins, or give a workflow file"
            )));
        }
        for (name, bytes) in &contents.plugins {
            self.describe(name, bytes[..].into()).await?;
        }
        Ok(contents)
    }

    async fn workflow_contents(&self, path: &Path) -> Result<Contents, Error> {
        let workflow = self.load(path).await?;
        let (loaded, code) = (&workflow.0, self.pins.code(&workflow).await?);
        let document: PinDocument =
            serde_json::from_slice(&loaded.document.bytes).map_err(Error::invalid)?;
        let depth = document
            .files
            .keys()
            .map(|name| split_parent_dirs(name).0)
            .max()
            .unwrap_or(0);
        let inside = |name: &str| {
            let (up, rest) = split_parent_dirs(name);
            format!("{FOLDER}/").repeat(depth - up) + rest
        };

        let mut contents = Contents {
            name: workflow.name().into(),
            description: workflow.description().map(Into::into),
            workflow: Some(inside(&document.entry)),
            grants: needs::of(loaded),
            ..Contents::default()
        };
        for (name, text) in document.files {
            if Path::new(&name).has_root() {
                return Err(Error::Invalid(format!(
                    "cannot pack {name}, which is named by its full path; make the path relative"
                )));
            }
            if contents.files.insert(inside(&name), text.into()).is_some() {
                return Err(Error::Invalid(format!(
                    "cannot pack {name}: a bundle needs the folder name `{FOLDER}` for itself; rename that folder"
                )));
            }
        }
        for plugin in loaded
            .declared
            .iter()
            .filter(|plugin| plugin.source != PluginSource::Undeclared)
        {
            let blob = code
                .pin
                .plugins
                .iter()
                .find(|blob| Some(&blob.digest) == loaded.digests.get(&plugin.id));
            contents.plugins.extend(blob.map(|blob| {
                (
                    inside(&plugin.id),
                    bytes::Bytes::from_owner(blob.bytes.clone()),
                )
            }));
        }
        Ok(contents)
    }
}

/// How many `../` a name starts with, and the rest of it.
fn split_parent_dirs(name: &str) -> (usize, &str) {
    let rest = name.trim_start_matches("../");
    ((name.len() - rest.len()) / "../".len(), rest)
}

fn read_plugins(path: &Path) -> Result<Contents, Error> {
    let mut contents = Contents::default();
    if path.is_dir() {
        let whole = path
            .canonicalize()
            .map_err(|error| unreadable(path, &error))?;
        contents.name = whole
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into();
        contents.add_plugins_in(path)?;
    } else {
        let bytes = read_at_most(path, MAX_COMPONENT).map_err(|error| unreadable(path, &error))?;
        contents.name = path
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy()
            .into();
        contents.plugins.insert(contents.name.clone(), bytes.into());
    }
    Ok(contents)
}
