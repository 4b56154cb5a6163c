//! Reads a certificate and its key, for a server or a client to present.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use crate::certificate::Certificate;
use crate::cryptography;

/// A certificate chain with its private key.
pub struct Identity(CertifiedKey);

impl Identity {
    /// Each file is in PEM or DER. The error starts with the path that is at fault.
    pub fn read(chain: &Path, key: &Path) -> Result<Self, String> {
        let certificates = read_certificates(chain)?;
        let signer = cryptography().key_provider.load_private_key(read_key(key)?);
        let (chain, key) = (chain.display(), key.display());
        let signer = signer.map_err(|_| {
            format!("{key} holds a kind of key that cannot sign here; make one with RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519")
        })?;
        // rustls can check that the key matches too, but it rejects version 1 certificates.
        let certified = Certificate::parse(&certificates[0]).and_then(|it| it.public_key());
        match (certified, signer.public_key()) {
            (Ok(certified), Some(own)) if certified != own => Err(format!(
                "{chain} and {key} are not a certificate and its key"
            )),
            (Err(_), _)
                if rustls::server::ParsedCertificate::try_from(&certificates[0]).is_err() =>
            {
                Err(format!("{chain} holds a malformed certificate"))
            }
            _ => Ok(Self(CertifiedKey::new(certificates, signer.clone()))),
        }
    }

    /// The form that rustls takes, for a client or a server.
    pub fn into_resolver(self) -> Arc<SingleCertAndKey> {
        Arc::new(self.0.into())
    }
}

/// The one or more certificates in a file of PEM, or the one in DER. The error starts with the path.
pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let bytes = read(path)?;
    if Certificate::parse(&bytes).is_ok() {
        return Ok(vec![bytes.into()]);
    }
    let path = path.display();
    match CertificateDer::pem_slice_iter(&bytes).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => Err(format!("{path} holds no PEM certificate")),
        Ok(found) => Ok(found),
        Err(error) => Err(format!("{path} cannot be read ({error})")),
    }
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    let bytes = read(path)?;
    let text = String::from_utf8_lossy(&bytes);
    let path = path.display();
    if text.contains("BEGIN ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(format!(
            "{path} is encrypted, which is not supported; decrypt it with `openssl pkey`"
        ));
    }
    // The parser's own error may quote a line of the key.
    let key = PrivateKeyDer::from_pem_slice(&bytes).or_else(|_| bytes.try_into());
    key.map_err(|_| format!("{path} holds no private key in PEM or DER"))
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    std::fs::read(path).map_err(|error| format!("{} cannot be read ({error})", path.display()))
}
