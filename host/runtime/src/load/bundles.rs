//! Opens bundles, checks their signatures, and picks plugins out of them.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use backstitch_bundle::{Bundle, Registry};

use crate::{Error, Settings, blocking};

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

/// Reads a `.stitch` file, or pulls `oci://…`. If there are trusted keys, one must have signed it.
pub(super) async fn open_bundle(settings: &Settings, source: &Path) -> Result<Bundle, Error> {
    if let Some(reference) = backstitch_bundle::source::as_reference(source) {
        let cache = settings.sandbox.cache_dir.as_ref();
        let registry = Registry::new(cache.map(|cache| cache.join("bundles")));
        return Ok(registry
            .pull(&reference.parse()?, &settings.trusted)
            .await?);
    }
    let path = source.to_owned();
    let bundle = blocking(move || Bundle::open(path)).await??;
    let trust = check_trust(settings, &bundle).await;
    trust.map_err(|why| Error::Invalid(format!("{}: {why}", source.display())))?;
    Ok(bundle)
}

pub(super) async fn check_trust(settings: &Settings, bundle: &Bundle) -> Result<(), Error> {
    let (bundle, trusted) = (bundle.clone(), settings.trusted.clone());
    if !trusted.is_empty() {
        blocking(move || bundle.verify(&trusted).map(drop)).await??;
    }
    Ok(())
}

/// Refuses a file that is in no bundle if there are trusted keys, since only a bundle can be signed.
pub(super) fn refuse_unsigned(settings: &Settings, name: &str) -> Result<(), Error> {
    if settings.trusted.is_empty() {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "{name} is not signed by a trusted key; put it in a bundle with `backstitch pack`, and sign that"
    )))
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
