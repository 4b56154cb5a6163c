//! One X.509 certificate of any version. rustls itself reads only version 3.

use std::net::IpAddr;

use rustls::CertificateError;
use rustls::pki_types::{
    ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime,
};
use x509_cert::TbsCertificate;
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::oid::db::{rfc4519, rfc5280};
use x509_cert::der::{self, Decode, DecodeOwned, Encode, Reader, SliceReader};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{
    BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectAltName,
};
use x509_cert::spki::AlgorithmIdentifierOwned;

use crate::curves::algorithms;

pub type Result<T> = std::result::Result<T, CertificateError>;

pub struct Certificate<'a> {
    parsed: x509_cert::Certificate,
    /// The bytes that the signature covers, as they were written.
    signed: &'a [u8],
}

impl<'a> Certificate<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        let read = || -> der::Result<_> {
            Ok(Self {
                parsed: x509_cert::Certificate::from_der(bytes)?,
                signed: SliceReader::new(AnyRef::from_der(bytes)?.value())?.tlv_bytes()?,
            })
        };
        read().map_err(|_| CertificateError::BadEncoding)
    }

    fn fields(&self) -> &TbsCertificate {
        &self.parsed.tbs_certificate
    }

    fn extension<T: DecodeOwned + AssociatedOid>(&self) -> Result<Option<T>> {
        let found = self.fields().get().or(Err(CertificateError::BadEncoding))?;
        Ok(found.map(|(_is_critical, value)| value))
    }

    pub fn public_key(&self) -> Result<SubjectPublicKeyInfoDer<'static>> {
        let encoded = self.fields().subject_public_key_info.to_der();
        encoded
            .map(Into::into)
            .or(Err(CertificateError::BadEncoding))
    }

    pub fn is_version_1(&self) -> bool {
        self.fields().version == x509_cert::Version::V1
    }

    pub fn names_as_issuer(&self, issuer: &Certificate<'_>) -> bool {
        self.fields().issuer == issuer.fields().subject
    }

    pub fn is_authority(&self) -> bool {
        matches!(
            self.extension(),
            Ok(Some(BasicConstraints { ca: true, .. }))
        )
    }

    /// Whether it may sign a certificate when `below` intermediate CAs lie between it and the leaf.
    ///
    /// Name constraints are not evaluated here, so a CA that has any is rejected.
    pub fn may_issue(&self, below: usize) -> Result<bool> {
        let limit = self.extension::<BasicConstraints>()?;
        let limit = limit.and_then(|it| it.path_len_constraint);
        Ok(limit.is_none_or(|limit| below <= limit.into())
            && (self.extension::<KeyUsage>()?).is_none_or(|usage| usage.key_cert_sign())
            && self.extension::<NameConstraints>()?.is_none())
    }

    /// Checks its validity period, and that its extensions permit use in a TLS server's chain.
    pub fn check_use(&self, time: UnixTime) -> Result<()> {
        let validity = &self.fields().validity;
        let [not_before, not_after] = [validity.not_before, validity.not_after]
            .map(|it| UnixTime::since_unix_epoch(it.to_unix_duration()));
        if time < not_before {
            return Err(CertificateError::NotValidYetContext { time, not_before });
        }
        if time > not_after {
            return Err(CertificateError::ExpiredContext { time, not_after });
        }
        let understood = [
            BasicConstraints::OID,
            ExtendedKeyUsage::OID,
            KeyUsage::OID,
            NameConstraints::OID,
            SubjectAltName::OID,
        ];
        let mut extensions = self.fields().extensions.iter().flatten();
        if extensions.any(|it| it.critical && !understood.contains(&it.extn_id)) {
            return Err(CertificateError::UnhandledCriticalExtension);
        }
        match self.extension::<ExtendedKeyUsage>()? {
            Some(usage) if !usage.0.contains(&rfc5280::ID_KP_SERVER_AUTH) => {
                Err(CertificateError::InvalidPurpose)
            }
            _ => Ok(()),
        }
    }

    pub fn is_signed_by(&self, issuer: &Certificate<'_>) -> bool {
        let named = &self.parsed.signature_algorithm;
        let mut candidates = (algorithms().all.iter().copied())
            .filter(|algorithm| is_encoded_as(named, &algorithm.signature_alg_id()));
        let signature = self.parsed.signature.as_bytes().unwrap_or_default();
        *named == self.fields().signature
            && candidates.any(|algorithm| issuer.has_signed(algorithm, self.signed, signature))
    }

    pub fn has_signed(
        &self,
        algorithm: &dyn SignatureVerificationAlgorithm,
        message: &[u8],
        signature: &[u8],
    ) -> bool {
        let info = &self.fields().subject_public_key_info;
        let key = info.subject_public_key.as_bytes().unwrap_or_default();
        is_encoded_as(&info.algorithm, &algorithm.public_key_alg_id())
            && algorithm.verify_signature(key, message, signature).is_ok()
    }

    /// Matches a host as libpq does: against the alternative names, and against the common name if
    /// none of those is of the host's kind.
    pub fn check_name(&self, host: &ServerName<'_>) -> Result<()> {
        let address = match host {
            ServerName::IpAddress(address) => Some(IpAddr::from(*address)),
            _ => None,
        };
        let (mut names, mut has_same_kind) = (Vec::new(), false);
        for name in self
            .extension()?
            .map_or(Vec::new(), |SubjectAltName(all)| all)
        {
            match name {
                GeneralName::DnsName(name) => {
                    has_same_kind |= address.is_none();
                    names.push(name.to_string());
                }
                GeneralName::IpAddress(bytes) => {
                    has_same_kind |= address.is_some();
                    names.extend(address_in(bytes.as_bytes()).map(|it| it.to_string()));
                }
                _ => {}
            }
        }
        if !has_same_kind {
            names.extend(self.common_name());
        }
        let text = address.map_or_else(|| host.to_str().into_owned(), |it| it.to_string());
        let parent = text.split_once('.').filter(|_| address.is_none());
        let fits = |name: &String| match name.strip_prefix("*.") {
            Some(rest) => parent.is_some_and(|(_, parent)| parent.eq_ignore_ascii_case(rest)),
            None => name.eq_ignore_ascii_case(&text),
        };
        if names.iter().any(fits) {
            return Ok(());
        }
        Err(CertificateError::NotValidForNameContext {
            expected: host.to_owned(),
            presented: names.iter().map(|name| format!("{name:?}")).collect(),
        })
    }

    fn common_name(&self) -> Option<String> {
        let mut parts = self.fields().subject.0.iter().flat_map(|it| it.0.iter());
        let name = parts.find(|part| part.oid == rfc4519::CN)?;
        String::from_utf8(name.value.value().into()).ok()
    }
}

fn address_in(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

/// rustls gives an algorithm as the contents of its DER sequence.
fn is_encoded_as(algorithm: &AlgorithmIdentifierOwned, contents: &[u8]) -> bool {
    let encoded = algorithm.to_der().unwrap_or_default();
    AnyRef::from_der(&encoded).is_ok_and(|sequence| sequence.value() == contents)
}
