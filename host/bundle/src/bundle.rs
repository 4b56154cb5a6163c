//! A bundle in memory: packing one, and reading one with every check.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use crate::image::{self, Blobs, Descriptor, Image};
use crate::{Error, FORMAT, MAX_SIZE, Manifest, Needs, Result, archive, quoted};

/// What goes into a bundle. The fields are those of its [`Manifest`], with bytes for digests.
#[derive(Clone, Default)]
pub struct Contents {
    /// The bundle's name.
    pub name: String,
    /// Its version, which is any text.
    pub version: String,
    /// What it is for.
    pub description: Option<String>,
    /// The file that runs. A set of plugins has none.
    pub workflow: Option<String>,
    /// The text of each workflow file, by path.
    pub files: BTreeMap<String, Bytes>,
    /// Each component, by `NAME`, or by `FILE#NAME` if a workflow file declares it.
    pub plugins: BTreeMap<String, Bytes>,
    /// The grants that it asks for.
    pub grants: Needs,
}

/// A bundle whose every digest has been checked, and its signature if it has one. Clones share its bytes.
#[derive(Clone)]
pub struct Bundle {
    bytes: Bytes,
    digest: String,
    manifest: Manifest,
    pub(crate) image: Image,
    pub(crate) blobs: Blobs,
    pub(crate) signature: Option<String>,
}

/// Makes a bundle. The same contents always give the same bytes.
pub fn pack(contents: Contents) -> Result<Bundle> {
    let (mut blobs, mut layers) = (Blobs::new(), BTreeMap::new());
    let mut add = |media_type, parts: BTreeMap<String, Bytes>| {
        let digests = parts.into_iter().map(|(name, data)| {
            let layer = Descriptor::add(&mut blobs, media_type, data);
            layers.insert(layer.digest.clone(), layer.clone());
            (name, layer.digest)
        });
        digests.collect()
    };
    let manifest = Manifest {
        format: FORMAT,
        name: contents.name,
        version: contents.version,
        description: contents.description,
        workflow: contents.workflow,
        files: add(image::WORKFLOW, contents.files),
        plugins: add(image::COMPONENT, contents.plugins),
        grants: contents.grants,
    };
    let config = Descriptor::add(&mut blobs, image::MANIFEST, image::json(&manifest));
    Bundle::assemble(
        image::json(&Image::new(config, layers.into_values().collect())),
        blobs,
    )
}

impl Bundle {
    pub(crate) fn assemble(image: Bytes, blobs: Blobs) -> Result<Self> {
        if blobs.values().map(|blob| blob.len() as u64).sum::<u64>() > MAX_SIZE {
            return Err(Error::too_large());
        }
        Self::from_bytes(archive::write(&image::to_layout(image, blobs)))
    }

    /// Reads the bytes of a `.stitch` file. It hashes them all, so keep it off an async thread.
    pub fn from_bytes(bytes: impl Into<Bytes>) -> Result<Self> {
        let bytes = bytes.into();
        let (root, blobs) = image::from_layout(archive::read(&bytes)?)?;
        let image = Image::parse(root.find(&blobs)?, image::MANIFEST)?;
        let manifest = Manifest::parse(image.config.find(&blobs)?)?;
        image
            .layers
            .iter()
            .try_for_each(|layer| layer.find(&blobs).map(drop))?;
        let bundle = Self {
            bytes,
            digest: root.digest,
            manifest,
            image,
            blobs,
            signature: None,
        };
        bundle.check_lists().map(|()| bundle)
    }

    /// The tar, the image and the manifest must agree on what is in the bundle.
    fn check_lists(&self) -> Result<()> {
        let Manifest { files, plugins, .. } = &self.manifest;
        let named: BTreeSet<_> = files.values().chain(plugins.values()).collect();
        let layers: BTreeSet<_> = self
            .image
            .layers
            .iter()
            .map(|layer| &layer.digest)
            .collect();
        let is_listed = |digest| {
            layers.contains(digest) || [&self.digest, &self.image.config.digest].contains(&digest)
        };
        let unlisted = self.blobs.keys().filter(|digest| !is_listed(digest));
        if let Some(digest) = named
            .symmetric_difference(&layers)
            .copied()
            .chain(unlisted)
            .next()
        {
            return Err(Error::damaged(format!(
                "its manifest and its blobs disagree about {}",
                quoted(digest)
            )));
        }
        // A file is parsed once for each name that it has, but a component is loaded only once.
        let unpacked = files.values().chain(BTreeSet::from_iter(plugins.values()));
        match unpacked.map(|digest| self.blobs[digest].len() as u64).sum() {
            0..=MAX_SIZE => Ok(()),
            _ => Err(Error::too_large()),
        }
    }

    /// The bytes of its `.stitch` file.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// `sha256:` and a hash of all that it holds. A registry knows it by this.
    pub fn digest(&self) -> &str {
        &self.digest
    }

    /// What it says of itself.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// The workflow file or the component with a digest that the manifest lists.
    pub fn blob(&self, digest: &str) -> Option<&[u8]> {
        self.blobs.get(digest).map(|blob| &blob[..])
    }

    /// Whether pulling it from a registry would give these very bytes.
    pub(crate) fn is_as_packed(&self) -> bool {
        let image = self.blobs[&self.digest].clone();
        archive::write(&image::to_layout(image, self.blobs.clone())) == self.bytes
    }
}

impl std::fmt::Debug for Bundle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Bundle")
            .field(&self.manifest.name)
            .field(&self.digest)
            .finish()
    }
}
