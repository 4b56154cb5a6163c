//! Verifies chains that rustls rejects: those whose server certificate is X.509 version 1, or is
//! marked as a CA.

use rustls::CertificateError;
use rustls::pki_types::{CertificateDer, UnixTime};

use crate::certificate::{Certificate, Result};

/// Limits how many signatures a server can make the client verify.
const MAX_INTERMEDIATES: usize = 8;

/// Checks that `leaf` chains to one of `roots`. It takes the first matching issuer, and does not
/// backtrack.
pub fn check(
    leaf: &Certificate<'_>,
    intermediates: &[CertificateDer<'_>],
    roots: &[CertificateDer<'_>],
    now: UnixTime,
) -> Result<()> {
    leaf.check_use(now)?;
    let roots = parse_all(roots);
    let intermediates = parse_all(&intermediates[..intermediates.len().min(MAX_INTERMEDIATES)]);
    let (mut subject, mut rejection) = (leaf, CertificateError::UnknownIssuer);
    for below in 0..=intermediates.len() {
        let mut has_issued = |issuer: &&Certificate<'_>| {
            subject.names_as_issuer(issuer)
                && issuer.may_issue(below) == Ok(true)
                && subject.is_signed_by(issuer)
                && issuer.check_use(now).map_err(|why| rejection = why).is_ok()
        };
        // Version 1 has no CA flag, so it is accepted as an issuer only if it is a trusted root.
        let is_root = |it: &&Certificate<'_>| it.is_authority() || it.is_version_1();
        if roots.iter().filter(is_root).any(|root| has_issued(&root)) {
            return Ok(());
        }
        let mut authorities = intermediates.iter().filter(|it| it.is_authority());
        match authorities.find(has_issued) {
            Some(issuer) => subject = issuer,
            None => break,
        }
    }
    Err(rejection)
}

fn parse_all<'a>(all: &'a [CertificateDer<'_>]) -> Vec<Certificate<'a>> {
    all.iter().flat_map(|it| Certificate::parse(it)).collect()
}
