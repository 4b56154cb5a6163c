//! The workflow text and plugins that a run or a deployed version is pinned to.

use std::sync::Arc;

use backstitch_core::Name;

/// Bytes that are known by their digest.
#[derive(Clone, Debug)]
pub struct Blob {
    /// `sha256:` and 64 hexadecimal digits.
    pub digest: Name,
    /// The content.
    pub bytes: Arc<[u8]>,
}

/// What a run is pinned to.
#[derive(Debug)]
pub struct Pin {
    /// Its workflow files and the digests of its plugins.
    pub document: Blob,
    /// Those plugins.
    pub plugins: Vec<Blob>,
}

impl Pin {
    /// Its plugins and its document.
    pub(crate) fn blobs(&self) -> impl Iterator<Item = &Blob> {
        self.plugins.iter().chain([&self.document])
    }

    /// The size of its blobs.
    pub(crate) fn bytes(&self) -> u64 {
        self.blobs().map(|blob| blob.bytes.len() as u64).sum()
    }
}
