//! Tells from how a workflow or a plugin is named whether it comes from a bundle.

use std::path::Path;

use crate::disk::has_extension;

pub(crate) const SCHEME: &str = "oci://";

/// Whether `source` names a bundle: it ends in `.stitch`, or starts with `oci://`.
pub fn is_bundle(source: impl AsRef<Path>) -> bool {
    has_extension(source.as_ref(), "stitch") || as_reference(source.as_ref()).is_some()
}

/// The text of `source`, if it starts with `oci://` and so is a registry reference, not a path.
pub fn as_reference(source: &Path) -> Option<&str> {
    source.to_str().filter(|text| text.starts_with(SCHEME))
}
