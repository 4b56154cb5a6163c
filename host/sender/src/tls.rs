//! Whom a connection trusts.

use std::io;
use std::sync::Arc;

use hyper_rustls::ConfigBuilderExt;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

/// The cryptography of every TLS connection.
#[allow(
    deprecated,
    reason = "the post-quantum alternative is a large C library"
)]
pub fn cryptography() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// Certificates to trust in place of the system's.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Authorities(Arc<[CertificateDer<'static>]>);

impl Authorities {
    /// `None` unless `pem` holds certificates, all of them usable.
    pub fn from_pem(pem: &[u8]) -> Option<Self> {
        let certificates: Result<_, _> = CertificateDer::pem_slice_iter(pem).collect();
        let all = Self(certificates.ok()?);
        (!all.0.is_empty() && all.store().len() == all.0.len()).then_some(all)
    }

    fn store(&self) -> RootCertStore {
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(self.0.iter().cloned());
        store
    }
}

/// With no `authorities` it reads the system's, which takes milliseconds.
pub(crate) fn trusting(authorities: Option<&Authorities>) -> io::Result<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(cryptography().into())
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?;
    let mut config = match authorities {
        Some(authorities) => builder.with_root_certificates(authorities.store()),
        None => builder.with_native_roots()?,
    }
    .with_no_client_auth();
    // A resumed session would link one tenant's requests to another's.
    config.resumption = rustls::client::Resumption::disabled();
    Ok(config)
}
