//! Requests to one repository of a registry.

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use reqwest::header::ACCEPT;
use reqwest::{Method, Url};

use super::error::{RequestError, root_cause};
use super::session::AuthSession;
use super::transport::{RegistryRequest, Transport, header_text, read};
use super::upload::upload;
use super::{Reference, blocking, credentials};
use crate::image::{self, Blobs, Descriptor, Image, hash_in};
use crate::{Error, Result};

/// Hosts, with commas between them, that may be reached without TLS, as loopback always may.
const INSECURE: &str = "BACKSTITCH_INSECURE_REGISTRIES";

const DOCKER_IMAGE: &str = "application/vnd.docker.distribution.manifest.v2+json";
const PARALLEL_BLOBS: usize = 4;

/// What a client may do, as a token's scope names it.
pub const PULL: &str = "pull";
pub const PUSH: &str = "pull,push";

pub struct RepositoryClient {
    session: AuthSession,
    repository: Reference,
    /// Why there is no password, if there is none.
    no_password: Option<String>,
}

impl RepositoryClient {
    pub async fn open(reference: &Reference, actions: &str) -> Result<Self> {
        let repository = reference.clone();
        let (login, transport) = blocking(move || {
            let login = credentials::find(&repository.0);
            (login, Transport::new(repository.is_loopback()))
        })
        .await?;
        let host = reference.0.resolve_registry();
        let unusable = |why: &(dyn std::error::Error + 'static)| {
            Error(format!(
                "cannot reach the registry {host}: {}",
                root_cause(why)
            ))
        };
        let transport = transport.map_err(|error| unusable(&error))?;
        let base = Url::parse(&format!("https://{host}/v2/")).map_err(|error| unusable(&error))?;
        let scope = format!("repository:{}:{actions}", reference.0.repository());
        let mut client = Self {
            session: AuthSession::new(transport, base, scope, login.as_ref().ok()),
            repository: reference.clone(),
            no_password: login.err(),
        };
        let begun = match client.session.begin().await {
            // A registry that does speak TLS is never asked again without it.
            Err(secure @ RequestError::Unreachable(..))
                if allows_plain_http(reference) && !secure.is_bad_certificate() =>
            {
                client.session.base =
                    Url::parse(&format!("http://{host}/v2/")).map_err(|error| unusable(&error))?;
                match client.session.begin().await {
                    Err(RequestError::Unreachable(..)) => Err(secure),
                    plain => plain,
                }
            }
            other => other,
        };
        begun.map_err(|error| client.explain(&error))?;
        Ok(client)
    }

    /// The image that `reference` names, or `None` if there is no such thing.
    pub async fn image(&self, reference: &Reference) -> Result<Option<Bytes>> {
        // Docker's type is asked for so that a container image is refused as what it is.
        let request = RegistryRequest::new(Method::GET, self.image_url(reference))
            .header(ACCEPT, &format!("{}, {DOCKER_IMAGE}", image::IMAGE));
        let response = match self.session.send(&request).await {
            Err(error) if error.is_not_found() => return Ok(None),
            response => response.map_err(|error| self.explain(&error))?,
        };
        let stated = header_text(&response, "docker-content-digest");
        let stated = stated.filter(|it| hash_in(it).is_some()).map(str::to_owned);
        let image = read(response, image::MAX_JSON as u64).await;
        let image = image.map_err(|error| self.explain(&error))?;
        match reference.0.digest().or(stated.as_deref()) {
            Some(digest) if digest != image::digest(&image) => Err(corrupt_blob(digest, MISMATCH)),
            _ => Ok(Some(image)),
        }
    }

    /// All that an image lists.
    pub async fn blobs(&self, image: &Image) -> Result<Blobs> {
        let wanted: Vec<_> = image.blobs().cloned().collect();
        let pulls = stream::iter(wanted)
            .map(|blob| async move { self.blob(&blob).await.map(|data| (blob.digest, data)) });
        pulls.buffer_unordered(PARALLEL_BLOBS).try_collect().await
    }

    /// Takes no more than the stated size, and checks the digest.
    pub async fn blob(&self, Descriptor { digest, size, .. }: &Descriptor) -> Result<Bytes> {
        let request = RegistryRequest::new(Method::GET, self.url(&format!("blobs/{digest}")));
        let response = self.session.send(&request).await;
        let data = match read(response.map_err(|error| self.explain(&error))?, *size).await {
            Err(RequestError::TooLong) => {
                return Err(corrupt_blob(digest, "it is longer than stated"));
            }
            Err(RequestError::Truncated(why)) => return Err(corrupt_blob(digest, &why)),
            data => data.map_err(|error| self.explain(&error))?,
        };
        match blocking(move || (image::digest(&data), data)).await? {
            (actual, data) if actual == *digest => Ok(data),
            _ => Err(corrupt_blob(digest, MISMATCH)),
        }
    }

    /// Sends the blobs that the registry lacks, and then the image that lists them.
    pub async fn send(&self, reference: &Reference, image: Bytes, blobs: Blobs) -> Result<()> {
        let pushes = stream::iter(blobs).map(|(digest, data)| async move {
            let request = RegistryRequest::new(Method::HEAD, self.url(&format!("blobs/{digest}")));
            match self.session.send(&request).await {
                // Some registries answer a HEAD for a missing blob with another status than 404.
                Err(RequestError::Status(it)) if it.status != 429 => {
                    upload(&self.session, &self.url("blobs/uploads/"), &digest, data).await
                }
                answer => answer.map(drop),
            }
        });
        let sent = async {
            pushes
                .buffer_unordered(PARALLEL_BLOBS)
                .try_collect::<()>()
                .await?;
            let request = RegistryRequest::new(Method::PUT, self.image_url(reference));
            self.session.send(&request.body(image::IMAGE, image)).await
        };
        sent.await.map(drop).map_err(|error| self.explain(&error))
    }

    fn url(&self, path: &str) -> Url {
        let mut url = self.session.base.clone();
        url.set_path(&format!("/v2/{}/{path}", self.repository.0.repository()));
        url
    }

    fn image_url(&self, Reference(reference): &Reference) -> Url {
        let name = reference.digest().or(reference.tag()).unwrap_or("latest");
        self.url(&format!("manifests/{name}"))
    }

    fn explain(&self, error: &RequestError) -> Error {
        error.explain(self.repository.0.registry(), self.no_password.as_deref())
    }
}

const MISMATCH: &str = "it does not match its digest";

fn corrupt_blob(digest: &str, why: &str) -> Error {
    Error(format!(
        "the registry's copy of {digest} did not arrive whole: {why}; try again, or push it again"
    ))
}

fn allows_plain_http(reference: &Reference) -> bool {
    let hosts = std::env::var(INSECURE).unwrap_or_default();
    reference.is_loopback()
        || hosts
            .split(',')
            .any(|host| host.trim() == reference.0.registry())
}
