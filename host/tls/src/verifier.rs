//! Decides whether a server's certificate is good.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme,
    SupportedProtocolVersion, crypto,
};

use crate::certificate::Certificate;
use crate::curves::algorithms;
use crate::{Identity, Trust, chain, cryptography};

/// Verifies a server's certificate by the WebPKI rules, and falls back to OpenSSL's looser rules for
/// some that those reject.
#[derive(Debug)]
pub struct Verifier {
    /// `None` accepts any certificate.
    trust: Option<Trust>,
    checks_name: bool,
    /// Whether a certificate that an authority issued may be of version 1, be marked as an
    /// authority's, or have its host only in the common name. A trusted self-signed one always may.
    allows_legacy_chains: bool,
}

impl Verifier {
    pub(crate) fn https(trust: Trust) -> Self {
        Self {
            trust: Some(trust),
            checks_name: true,
            allows_legacy_chains: false,
        }
    }

    /// Accepts what PostgreSQL's libpq accepts. With no `trust`, that is any certificate.
    pub fn libpq(trust: Option<Trust>, checks_name: bool) -> Self {
        Self {
            trust,
            checks_name,
            allows_legacy_chains: true,
        }
    }

    /// A client configuration that uses this verifier.
    pub fn into_client(
        self,
        versions: &[&'static SupportedProtocolVersion],
        identity: Option<Identity>,
    ) -> Result<ClientConfig, Error> {
        let builder = ClientConfig::builder_with_provider(cryptography().into())
            .with_protocol_versions(versions)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(self));
        Ok(match identity {
            Some(identity) => builder.with_client_cert_resolver(identity.into_resolver()),
            None => builder.with_no_client_auth(),
        })
    }

    fn check(
        &self,
        trust: &Trust,
        presented: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        now: UnixTime,
    ) -> Result<(), Error> {
        let by_webpki = ParsedCertificate::try_from(presented).and_then(|leaf| {
            let (roots, all) = (&trust.roots, algorithms().all);
            verify_server_cert_signed_by_trust_anchor(&leaf, roots, intermediates, now, all)?;
            if self.checks_name {
                verify_server_name(&leaf, host)?;
            }
            Ok(())
        });
        let Err(rejection) = by_webpki else {
            return Ok(());
        };
        let Ok(leaf) = Certificate::parse(presented) else {
            return Err(rejection);
        };
        let is_self_issued = leaf.names_as_issuer(&leaf);
        let lacks_only_the_name = matches!(
            rejection,
            Error::InvalidCertificate(CertificateError::NotValidForNameContext { .. })
        );
        if is_self_issued && trust.certificates.iter().any(|it| **it == **presented) {
            leaf.check_use(now)?;
        } else if self.allows_legacy_chains
            && (leaf.is_version_1() || leaf.is_authority() || lacks_only_the_name)
        {
            chain::check(&leaf, intermediates, &trust.certificates, now)?;
        } else if is_self_issued {
            // This is clearer than the WebPKI error, which says that a CA certificate was used for a
            // server.
            return Err(CertificateError::UnknownIssuer.into());
        } else {
            return Err(rejection);
        }
        if self.checks_name {
            leaf.check_name(host)?;
        }
        Ok(())
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(trust) = &self.trust {
            self.check(trust, presented, intermediates, host, now)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if ParsedCertificate::try_from(presented).is_ok() {
            return crypto::verify_tls12_signature(message, presented, signed, algorithms());
        }
        let leaf = Certificate::parse(presented)?;
        let mut candidates = (algorithms().mapping.iter())
            .filter(|(scheme, _)| *scheme == signed.scheme)
            .flat_map(|(_, algorithms)| *algorithms);
        match candidates.any(|algorithm| leaf.has_signed(*algorithm, message, signed.signature())) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = match ParsedCertificate::try_from(presented) {
            Ok(leaf) => leaf.subject_public_key_info(),
            Err(_) => Certificate::parse(presented)?.public_key()?,
        };
        crypto::verify_tls13_signature_with_raw_key(message, &key, signed, algorithms())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        algorithms().supported_schemes()
    }
}
