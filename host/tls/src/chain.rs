//! Follows a chain that rustls will not: from a server's certificate of version 1, or one that is
//! marked as an authority's.

use rustls::CertificateError;
use rustls::pki_types::{CertificateDer, UnixTime};

use crate::certificate::{Certificate, Result};

/// Bounds the signatures that a server can have us check.
const MAX_INTERMEDIATES: usize = 8;

/// Checks that `leaf` leads to one of `roots`. It takes the first issuer that fits, and never goes back.
pub fn check(
    leaf: &Certificate<'_>,
    intermediates: &[CertificateDer<'_>],
    roots: &[CertificateDer<'_>],
    now: UnixTime,
) -> Result<()> {
    leaf.check_use(now)?;
    let roots = parse_all(roots);
    let intermediates = parse_all(&intermediates[..intermediates.len().min(MAX_INTERMEDIATES)]);
    let (mut subject, mut refusal) = (leaf, CertificateError::UnknownIssuer);
    for below in 0..=intermediates.len() {
        let mut has_issued = |issuer: &&Certificate<'_>| {
            subject.names_as_issuer(issuer)
                && issuer.may_issue(below) == Ok(true)
                && subject.is_signed_by(issuer)
                && issuer.check_use(now).map_err(|why| refusal = why).is_ok()
        };
        // Version 1 has no way to mark an authority, so only a root may be of it.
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
    Err(refusal)
}

fn parse_all<'a>(all: &'a [CertificateDer<'_>]) -> Vec<Certificate<'a>> {
    all.iter().flat_map(|it| Certificate::parse(it)).collect()
}
