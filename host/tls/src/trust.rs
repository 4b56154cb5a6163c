//! The certificates that a client trusts.

use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;

/// Trusted CA certificates, and self-signed server certificates that are trusted directly.
#[derive(Debug)]
pub struct Trust {
    pub(crate) certificates: Vec<CertificateDer<'static>>,
    pub(crate) roots: RootCertStore,
}

impl Trust {
    /// Any that cannot be read are left out.
    pub fn new(certificates: Vec<CertificateDer<'static>>) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates.iter().cloned());
        Self {
            certificates,
            roots,
        }
    }

    /// The system's, or those that `SSL_CERT_FILE` and `SSL_CERT_DIR` name. It takes milliseconds.
    /// The error says why there are none.
    pub fn system() -> Result<Self, String> {
        let found = rustls_native_certs::load_native_certs();
        match (Self::new(found.certs), found.errors.first()) {
            (trust, _) if trust.count() > 0 => Ok(trust),
            (_, Some(error)) => Err(error.to_string()),
            (_, None) => Err("there are none".into()),
        }
    }

    /// How many could be read.
    pub fn count(&self) -> usize {
        self.roots.len()
    }
}

/// Trusts nobody.
impl Default for Trust {
    fn default() -> Self {
        Self::new(Vec::new())
    }
}
