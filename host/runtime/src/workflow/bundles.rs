//! Bundles as a source of workflows and plugins.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use backstitch_bundle::{Bundle, Registry};

use super::Workflow;
use super::load::Files;
use crate::{Engine, Error, blocking};

/// Splits `SOURCE#NAME`, if SOURCE is a bundle.
pub(super) fn split_choice(source: &str) -> (&str, Option<&str>) {
    match source.rsplit_once('#') {
        Some((bundle, name))
            if backstitch_bundle::source::is_bundle(bundle) && !name.contains('/') =>
        {
            (bundle, Some(name))
        }
        _ => (source, None),
    }
}

impl Engine {
    /// Reads a `.stitch` file, or pulls `oci://…`. If the engine has [trusted
    /// keys](crate::EngineBuilder::trust), one of them must have signed it.
    pub async fn open_bundle(&self, source: impl AsRef<Path>) -> Result<Bundle, Error> {
        let (source, settings) = (source.as_ref(), &self.shared.settings);
        if let Some(reference) = backstitch_bundle::source::as_reference(source) {
            let cache = settings
                .sandbox
                .cache_dir
                .as_ref()
                .map(|cache| cache.join("bundles"));
            return Ok(Registry::new(cache)
                .pull(&reference.parse()?, &settings.trusted)
                .await?);
        }
        let path = source.to_owned();
        let bundle = blocking(move || Bundle::open(path)).await??;
        let trust = self.check_trust(&bundle).await;
        trust.map_err(|why| Error::Invalid(format!("{}: {why}", source.display())))?;
        Ok(bundle)
    }

    /// Loads a bundle's workflow. It reaches only what the bundle holds, the standard plugins and
    /// this engine's native steps: no path and no registry, whatever its text says.
    ///
    /// ```
    /// use backstitch::Engine;
    /// use backstitch::bundle::Bundle;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let folder = tempfile::tempdir()?;
    /// # let file = folder.path().join("hello.yaml");
    /// # std::fs::write(&file, "steps: {greet: {collect: Hello}}")?;
    /// let engine = Engine::builder().build().await?;
    /// let bytes = engine.pack(&file, Default::default()).await?.as_bytes().to_vec();
    ///
    /// let workflow = engine.load_bundle(&Bundle::from_bytes(bytes)?).await?;
    /// assert_eq!(workflow.name(), "hello");
    /// # Ok(()) }
    /// ```
    pub async fn load_bundle(&self, bundle: &Bundle) -> Result<Workflow, Error> {
        self.check_trust(bundle).await?;
        self.load_sealed(bundle.clone()).await
    }

    pub(super) async fn load_sealed(&self, bundle: Bundle) -> Result<Workflow, Error> {
        let entry = bundle.manifest().workflow.clone().ok_or_else(|| {
            Error::invalid("the bundle is a set of plugins, and has no workflow; name it under `plugins` in one")
        })?;
        self.load_files(&entry, Files::sealed(bundle)).await
    }

    async fn check_trust(&self, bundle: &Bundle) -> Result<(), Error> {
        let (bundle, trusted) = (bundle.clone(), self.shared.settings.trusted.clone());
        if !trusted.is_empty() {
            blocking(move || bundle.verify(&trusted).map(drop)).await??;
        }
        Ok(())
    }
}

/// The name in a key of a manifest's `plugins`.
fn plugin_name(key: &str) -> &str {
    key.rsplit('#').next().unwrap_or(key)
}

/// The digest of the plugin that was chosen, or else of the one with the declared name, or else of the only one.
pub(super) fn choose<'a>(
    bundle: &'a Bundle,
    choice: Option<&str>,
    declared: &str,
) -> Result<&'a str, Error> {
    let plugins = &bundle.manifest().plugins;
    let name = choice.unwrap_or(declared);
    let named = plugins.iter().filter(|(key, _)| plugin_name(key) == name);
    let mut digests: BTreeSet<_> = named.map(|(_, digest)| digest).collect();
    if digests.is_empty() && choice.is_none() {
        digests = plugins.values().collect();
    }
    if let (Some(digest), 1) = (digests.first(), digests.len()) {
        return Ok(digest);
    }
    let names: BTreeSet<_> = plugins.keys().map(|key| plugin_name(key)).collect();
    Err(Error::Invalid(if names.is_empty() {
        "the bundle holds no plugin; to run its workflow, use `backstitch run`".into()
    } else if names.contains(name) {
        format!(
            "the bundle's files mean different plugins by `{name}`; pack the one that is wanted by itself"
        )
    } else {
        format!(
            "the bundle holds no plugin `{name}`; end the source with one of #{}",
            Vec::from_iter(names).join(", #")
        )
    }))
}

/// A component that the bundle's manifest lists.
pub(super) fn component(bundle: &Bundle, digest: &str) -> Arc<[u8]> {
    bundle.blob(digest).unwrap_or_default().into()
}
