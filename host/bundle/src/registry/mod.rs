//! Bundles in OCI registries.

mod cache;
mod connection;
mod credentials;
mod error;
mod reference;
mod session;
mod stall;
mod transport;
mod upload;

use std::path::PathBuf;

pub use reference::Reference;

use crate::disk::MAX_TEXT;
use crate::image::{self, Blobs, Descriptor, Image};
use crate::{Bundle, Error, PublicKey, Result};
use cache::BundleCache;
use connection::{PULL, PUSH, RepositoryClient};

/// Pushes bundles to OCI registries and pulls them, with the passwords that `docker login` stored.
#[derive(Clone, Debug)]
pub struct Registry {
    cache: BundleCache,
}

impl Registry {
    /// What is pulled is kept in the folder `cache`, if there is one.
    pub fn new(cache: Option<PathBuf>) -> Self {
        Self {
            cache: BundleCache(cache),
        }
    }

    /// Sends a bundle and its signature. The tag moves last, once the rest is there.
    pub async fn push(&self, bundle: &Bundle, reference: &Reference) -> Result<()> {
        push(bundle, reference)
            .await
            .map_err(|error| error.at(reference))
    }

    /// Fetches a bundle and its signature. Unless `trusted` is empty, one of those keys must have
    /// signed it. A reference with a digest needs no network once it is in the cache.
    pub async fn pull(&self, reference: &Reference, trusted: &[PublicKey]) -> Result<Bundle> {
        self.fetch(reference, trusted)
            .await
            .map_err(|error| error.at(reference))
    }

    async fn fetch(&self, reference: &Reference, trusted: &[PublicKey]) -> Result<Bundle> {
        let cached = match reference.0.digest() {
            Some(digest) => self.cached(digest).await?,
            None => None,
        };
        let bundle = match cached {
            Some(bundle) => match verified(bundle, trusted).await {
                Ok(bundle) => return Ok(bundle),
                // It may have been signed since.
                Err(untrusted) => self.download(reference).await.map_err(|_| untrusted)?,
            },
            None => self.download(reference).await?,
        };
        let bundle = verified(bundle, trusted).await?;
        let (cache, reference) = (self.cache.clone(), reference.clone());
        blocking(move || {
            cache.put(&reference, &bundle);
            bundle
        })
        .await
    }

    async fn cached(&self, digest: &str) -> Result<Option<Bundle>> {
        let (cache, digest) = (self.cache.clone(), digest.to_owned());
        blocking(move || cache.get(&digest)).await
    }

    async fn download(&self, reference: &Reference) -> Result<Bundle> {
        let client = RepositoryClient::open(reference, PULL).await;
        let client = client.map_err(|error| match self.cache.last_digest(reference) {
            Some(digest) if reference.0.digest().is_none() => Error(format!(
                "{error}; to use what was last pulled, write {}",
                reference.pinned(&digest)
            )),
            _ => error,
        })?;
        let missing = || {
            Error("the registry has no such bundle; check the name and the tag, or push it".into())
        };
        // This has been checked against the digest in the reference, if there is one.
        let image = client.image(reference).await?.ok_or_else(missing)?;
        let digest = image::digest(&image);
        let mut bundle = match self.cached(&digest).await? {
            Some(bundle) => bundle,
            None => {
                let blobs = client
                    .blobs(&Image::parse(&image, image::MANIFEST)?)
                    .await?;
                blocking(move || Bundle::assemble(image, blobs)).await??
            }
        };
        bundle.signature = signature(&client, &reference.signature_of(&digest)).await?;
        Ok(bundle)
    }
}

async fn verified(bundle: Bundle, trusted: &[PublicKey]) -> Result<Bundle> {
    match trusted.to_vec() {
        trusted if trusted.is_empty() => Ok(bundle),
        trusted => blocking(move || bundle.verify(&trusted).map(drop).map(|()| bundle)).await?,
    }
}

async fn signature(client: &RepositoryClient, reference: &Reference) -> Result<Option<String>> {
    let Some(image) = client.image(reference).await? else {
        return Ok(None);
    };
    match Image::parse(&image, image::SIGNATURE)
        .as_ref()
        .map(|image| &image.layers[..])
    {
        Ok([layer]) if layer.size <= MAX_TEXT => Ok(Some(
            String::from_utf8_lossy(&client.blob(layer).await?).into(),
        )),
        _ => Err(Error(format!(
            "{reference} is not a signature; push the signed bundle again"
        ))),
    }
}

async fn push(bundle: &Bundle, reference: &Reference) -> Result<()> {
    if reference
        .0
        .digest()
        .is_some_and(|digest| digest != bundle.digest())
    {
        return Err(Error(format!(
            "the bundle's digest is {}; push it to a tag",
            bundle.digest()
        )));
    }
    if bundle.signature().is_some() {
        bundle.parsed_signature()?;
        let signed = bundle.clone();
        if !blocking(move || signed.is_as_packed()).await? {
            return Err(Error(
                "another tool wrote this tar, so its signature would not match once it is pulled; pack and sign it again".into(),
            ));
        }
    }
    let client = RepositoryClient::open(reference, PUSH).await?;
    if let Some(signature) = bundle.signature() {
        let mut blobs = Blobs::new();
        let config = Descriptor::add(&mut blobs, image::SIGNATURE, "{}".into());
        let layer = Descriptor::add(&mut blobs, image::SIGNATURE, signature.to_owned().into());
        let image = image::json(&Image::new(config, vec![layer]));
        client
            .send(&reference.signature_of(bundle.digest()), image, blobs)
            .await?;
    }
    let mut blobs = bundle.blobs.clone();
    let image = blobs
        .remove(bundle.digest())
        .expect("a bundle holds its image");
    client.send(&reference.by_tag(), image, blobs).await
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| Error(error.to_string()))
}
