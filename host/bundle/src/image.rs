//! The OCI image and its layout. The order of the fields here is part of the format.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::archive::Entries;
use crate::{Error, MAX_SIZE, Result, quoted};

pub const IMAGE: &str = "application/vnd.oci.image.manifest.v1+json";
pub const MANIFEST: &str = "application/vnd.backstitch.bundle+json";
pub const WORKFLOW: &str = "application/vnd.backstitch.workflow+yaml";
pub const COMPONENT: &str = "application/wasm";
pub const SIGNATURE: &str = "application/vnd.backstitch.minisig";

const INDEX_PATH: &str = "index.json";
const MARKER_PATH: &str = "oci-layout";
const MARKER: &str = r#"{"imageLayoutVersion":"1.0.0"}"#;
const BLOBS: &str = "blobs/sha256/";

/// The most that registries take for an image's manifest.
pub const MAX_JSON: usize = 4 << 20;

/// By digest.
pub type Blobs = BTreeMap<String, Bytes>;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Descriptor {
    pub media_type: String,
    pub digest: String,
    pub size: u64,
}

impl Descriptor {
    /// Adds a blob to `blobs`, and describes it.
    pub fn add(blobs: &mut Blobs, media_type: &str, data: Bytes) -> Self {
        let descriptor = Self {
            media_type: media_type.into(),
            digest: digest(&data),
            size: data.len() as u64,
        };
        blobs.insert(descriptor.digest.clone(), data);
        descriptor
    }

    pub fn find<'a>(&self, blobs: &'a Blobs) -> Result<&'a Bytes> {
        let blob = blobs
            .get(&self.digest)
            .filter(|blob| blob.len() as u64 == self.size);
        blob.ok_or_else(|| {
            Error::damaged(format!(
                "it has no blob {} of {} bytes",
                quoted(&self.digest),
                self.size
            ))
        })
    }
}

/// What OCI calls an image manifest.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Image {
    schema_version: u8,
    #[serde(default)]
    media_type: String,
    pub config: Descriptor,
    pub layers: Vec<Descriptor>,
}

impl Image {
    pub fn new(config: Descriptor, layers: Vec<Descriptor>) -> Self {
        Self {
            schema_version: 2,
            media_type: IMAGE.into(),
            config,
            layers,
        }
    }

    /// Reads an image whose config has this media type, and whose blobs are safe to ask for.
    pub fn parse(bytes: &[u8], media_type: &str) -> Result<Self> {
        let image: Self = parse("its image", bytes)?;
        if image.config.media_type != media_type {
            let found = quoted(&image.config.media_type);
            return Err(Error(format!(
                "this is an OCI image of type {found}, not a bundle; make one with `backstitch pack`"
            )));
        }
        if let Some(blob) = image.blobs().find(|blob| hash_in(&blob.digest).is_none()) {
            return Err(Error::damaged(format!(
                "{} is not a SHA-256 digest",
                quoted(&blob.digest)
            )));
        }
        match image
            .blobs()
            .map(|blob| blob.size)
            .fold(0, u64::saturating_add)
        {
            0..=MAX_SIZE => Ok(image),
            _ => Err(Error::too_large()),
        }
    }

    /// The config, then the layers.
    pub fn blobs(&self) -> impl Iterator<Item = &Descriptor> {
        std::iter::once(&self.config).chain(&self.layers)
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct ImageIndex {
    schema_version: u8,
    manifests: Vec<Descriptor>,
}

/// The files of the layout that holds `image` and the blobs that it lists.
pub fn to_layout(image: Bytes, mut blobs: Blobs) -> Entries {
    let index = ImageIndex {
        schema_version: 2,
        manifests: vec![Descriptor::add(&mut blobs, IMAGE, image)],
    };
    let blobs = blobs
        .into_iter()
        .map(|(digest, data)| (digest.replace("sha256:", BLOBS), data));
    blobs
        .chain([
            (INDEX_PATH.into(), json(&index)),
            (MARKER_PATH.into(), MARKER.into()),
        ])
        .collect()
}

/// The one image in a layout, and all of the blobs, each of which has matched its digest.
pub fn from_layout(mut entries: Entries) -> Result<(Descriptor, Blobs)> {
    let (Some(_), Some(index)) = (entries.remove(MARKER_PATH), entries.remove(INDEX_PATH)) else {
        return Err(Error(format!(
            "this tar lacks `{MARKER_PATH}` or `{INDEX_PATH}`, so it is not a bundle; make one with `backstitch pack`"
        )));
    };
    let [image] = <[_; 1]>::try_from(parse::<ImageIndex>("its index", &index)?.manifests).map_err(
        |images| {
            Error(format!(
                "this layout holds {} images, and a bundle is one; copy one out",
                images.len()
            ))
        },
    )?;
    let blobs = entries.into_iter().map(|(path, data)| {
        let digest = digest(&data);
        match path.strip_prefix(BLOBS) {
            None => Err(Error::damaged(format!(
                "{} does not belong in it",
                quoted(&path)
            ))),
            hash if hash == hash_in(&digest) => Ok((digest, data)),
            _ => Err(Error::damaged(format!(
                "{} does not match its digest",
                quoted(&path)
            ))),
        }
    });
    Ok((image, blobs.collect::<Result<_>>()?))
}

pub fn digest(bytes: &[u8]) -> String {
    format!("sha256:{}", hex::encode(Sha256::digest(bytes)))
}

/// The hexadecimal part of a well-formed SHA-256 digest.
pub fn hash_in(digest: &str) -> Option<&str> {
    let is_hash = |hash: &&str| {
        hash.len() == 64 && hash.bytes().all(|c| matches!(c, b'0'..=b'9' | b'a'..=b'f'))
    };
    digest.strip_prefix("sha256:").filter(is_hash)
}

pub fn json(value: &impl Serialize) -> Bytes {
    serde_json::to_vec(value)
        .expect("its keys are strings")
        .into()
}

pub fn parse<T: DeserializeOwned>(what: &str, bytes: &[u8]) -> Result<T> {
    if bytes.len() > MAX_JSON {
        return Err(Error(format!(
            "{what} is larger than 4MiB; put fewer files and plugins in the bundle"
        )));
    }
    serde_json::from_slice(bytes).map_err(|why| {
        Error::damaged(format!(
            "{what} cannot be read ({})",
            quoted(&why.to_string())
        ))
    })
}
