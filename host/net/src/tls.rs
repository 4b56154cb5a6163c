//! The certificates that a connection trusts.

use std::io;
use std::sync::Arc;

use backstitch_tls::Trust;
use rustls::ClientConfig;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

/// Certificates to trust in place of the system's.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Authorities(Arc<[CertificateDer<'static>]>);

impl Authorities {
    /// `None` unless `pem` holds certificates, all of them usable.
    pub fn from_pem(pem: &[u8]) -> Option<Self> {
        let certificates: Result<_, _> = CertificateDer::pem_slice_iter(pem).collect();
        let all = Self(certificates.ok()?);
        (!all.0.is_empty() && all.trust().count() == all.0.len()).then_some(all)
    }

    fn trust(&self) -> Trust {
        Trust::new(self.0.to_vec())
    }
}

/// A TLS client configuration. With no `authorities` it reads the system's, which takes
/// milliseconds.
pub(crate) fn trusting(authorities: Option<&Authorities>) -> io::Result<ClientConfig> {
    let trust = match authorities {
        Some(authorities) => authorities.trust(),
        None => Trust::system().map_err(io::Error::other)?,
    };
    let mut config = backstitch_tls::https_client(trust, None);
    // A resumed session would link one tenant's requests to another's.
    config.resumption = rustls::client::Resumption::disabled();
    Ok(config)
}
