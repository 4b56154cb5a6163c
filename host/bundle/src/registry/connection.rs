//! Requests to one repository of a registry.

use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http::HeaderValue;
use oci_client::client::{ClientConfig, ClientProtocol};
use oci_client::errors::OciDistributionError as Fault;
use oci_client::secrets::RegistryAuth;
use oci_client::{Client, RegistryOperation};

use super::{Reference, blocking, credentials};
use crate::image::{self, Blobs, Descriptor, Image};
use crate::{Error, Result, quoted};

/// Hosts, with commas between them, that may be reached without TLS, as loopback always may.
const INSECURE: &str = "BACKSTITCH_INSECURE_REGISTRIES";

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);
const PARALLEL_BLOBS: usize = 4;

pub struct Connection {
    client: Client,
    repository: oci_client::Reference,
    /// Or why there are none.
    credentials: Result<RegistryAuth, String>,
}

impl Connection {
    pub async fn open(reference: &Reference, operation: RegistryOperation) -> Result<Self> {
        #[allow(
            deprecated,
            reason = "the post-quantum alternative is a large C library"
        )]
        let cryptography = rustls::crypto::ring::default_provider();
        // This fails only if the process has already chosen its own.
        _ = cryptography.install_default();
        let repository = reference.0.clone();
        let credentials = blocking(move || credentials::find(&repository)).await?;
        let connect = async |protocol| {
            let client = client(reference, protocol)?;
            let auth = credentials.as_ref().unwrap_or(&RegistryAuth::Anonymous);
            match client.auth(&reference.0, auth, operation).await? {
                // The client would panic on it.
                Some(token) if HeaderValue::from_str(&token).is_err() => {
                    Err(Fault::RegistryTokenDecodeError("it is not text".into()))
                }
                _ => Ok(client),
            }
        };
        let client = match connect(ClientProtocol::Https).await {
            Err(Fault::RequestError(secure))
                if may_be_plain(reference) && !is_bad_certificate(&secure) =>
            {
                match connect(ClientProtocol::Http).await {
                    Err(Fault::RequestError(_)) => Err(secure.into()),
                    plain => plain,
                }
            }
            other => other,
        };
        let client = client.map_err(|fault| explain(&fault, &reference.0, &credentials))?;
        Ok(Self {
            client,
            repository: reference.0.clone(),
            credentials,
        })
    }

    /// The image that `reference` names, or `None` if there is no such thing.
    pub async fn image(&self, reference: &Reference) -> Result<Option<Bytes>> {
        let auth = self
            .credentials
            .as_ref()
            .unwrap_or(&RegistryAuth::Anonymous);
        // Docker's type is asked for so that a container image is refused as what it is.
        let types = [
            image::IMAGE,
            oci_client::manifest::IMAGE_MANIFEST_MEDIA_TYPE,
        ];
        match self
            .client
            .pull_manifest_raw(&reference.0, auth, &types)
            .await
        {
            Ok((image, _)) => Ok(Some(image)),
            Err(fault) if status(&fault) == Some(404) => Ok(None),
            Err(fault) => Err(self.explain(&fault)),
        }
    }

    /// All that an image lists.
    pub async fn blobs(&self, image: &Image) -> Result<Blobs> {
        let wanted: Vec<_> = image.blobs().cloned().collect();
        let pulls = stream::iter(wanted)
            .map(|blob| async move { self.blob(&blob).await.map(|data| (blob.digest, data)) });
        pulls.buffer_unordered(PARALLEL_BLOBS).try_collect().await
    }

    /// Takes no more than the stated size. The client checks the digest.
    pub async fn blob(&self, blob: &Descriptor) -> Result<Bytes> {
        let chunks = self
            .client
            .pull_blob_stream(&self.repository, blob.digest.as_str())
            .await;
        let mut chunks = chunks.map_err(|fault| self.explain(&fault))?;
        let spoilt = |why: &str| {
            Error(format!(
                "the registry's copy of {} did not arrive whole: {why}; try again, or push it again",
                blob.digest
            ))
        };
        let mut data = Vec::new();
        while let Some(chunk) = chunks
            .try_next()
            .await
            .map_err(|error| spoilt(&root_cause(&error)))?
        {
            data.extend_from_slice(&chunk);
            if data.len() as u64 > blob.size {
                return Err(spoilt("it is longer than stated"));
            }
        }
        Ok(data.into())
    }

    /// Sends the blobs that the registry lacks, and then the image that lists them.
    pub async fn send(&self, reference: &Reference, image: Bytes, blobs: Blobs) -> Result<()> {
        let pushes = stream::iter(blobs).map(|(digest, data)| async move {
            if !self
                .client
                .blob_exists(&self.repository, &digest)
                .await
                .unwrap_or(false)
            {
                self.client
                    .push_blob(&self.repository, data, &digest)
                    .await?;
            }
            Ok::<_, Fault>(())
        });
        pushes
            .buffer_unordered(PARALLEL_BLOBS)
            .try_collect::<()>()
            .await
            .map_err(|fault| self.explain(&fault))?;
        let sent = self.client.push_manifest_raw(
            &reference.0,
            image,
            HeaderValue::from_static(image::IMAGE),
        );
        sent.await.map(drop).map_err(|fault| self.explain(&fault))
    }

    fn explain(&self, fault: &Fault) -> Error {
        explain(fault, &self.repository, &self.credentials)
    }
}

fn may_be_plain(reference: &Reference) -> bool {
    let hosts = std::env::var(INSECURE).unwrap_or_default();
    reference.is_loopback()
        || hosts
            .split(',')
            .any(|host| host.trim() == reference.0.registry())
}

/// A registry that does speak TLS is never asked again without it.
fn is_bad_certificate(error: &(dyn std::error::Error + 'static)) -> bool {
    // An I/O error's `source` skips the error that it wraps.
    let wrapped = error.downcast_ref().and_then(std::io::Error::get_ref);
    let cause = wrapped.map(|it| it as _).or(error.source());
    matches!(
        error.downcast_ref(),
        Some(rustls::Error::InvalidCertificate(_))
    ) || cause.is_some_and(is_bad_certificate)
}

fn client(reference: &Reference, protocol: ClientProtocol) -> Result<Client, Fault> {
    let mut config = ClientConfig {
        protocol,
        connect_timeout: Some(CONNECT_TIMEOUT),
        read_timeout: Some(SILENCE_TIMEOUT),
        user_agent: concat!("backstitch/", env!("CARGO_PKG_VERSION")),
        ..ClientConfig::default()
    };
    if reference.is_loopback() {
        // A proxy that is never used is the only way to turn off those of the environment.
        config.http_proxy = Some(format!("http://{}", reference.0.registry()));
        config.no_proxy = Some("*,0.0.0.0/0".into());
    }
    config.try_into()
}

fn status(fault: &Fault) -> Option<u16> {
    use oci_client::errors::OciErrorCode::{
        Denied, ManifestUnknown, NameUnknown, NotFound, Unauthorized,
    };
    match fault {
        Fault::ServerError { code, .. } => Some(*code),
        Fault::UnauthorizedError { .. } | Fault::AuthenticationFailure(_) => Some(401),
        Fault::RegistryError { envelope, .. } => match envelope.errors.first()?.code {
            ManifestUnknown | NameUnknown | NotFound => Some(404),
            Denied | Unauthorized => Some(403),
            _ => None,
        },
        _ => None,
    }
}

fn explain(
    fault: &Fault,
    repository: &oci_client::Reference,
    credentials: &Result<RegistryAuth, String>,
) -> Error {
    let host = repository.registry();
    Error(match (fault, status(fault), credentials) {
        (_, Some(401 | 403), Ok(_)) => format!(
            "the registry refused the stored password, or its user may not do this; run `docker login {host}`"
        ),
        (_, Some(401 | 403), Err(why)) => {
            format!("the registry wants a password, and {why}; run `docker login {host}`")
        }
        (Fault::RequestError(error), ..) => {
            format!("cannot reach the registry {host}: {}", root_cause(error))
        }
        _ => format!("the registry failed: {}", quoted(&fault.to_string())),
    })
}

fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
