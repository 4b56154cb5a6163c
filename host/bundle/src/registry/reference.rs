//! `oci://HOST/NAME[:TAG][@DIGEST]`.

use std::net::Ipv4Addr;
use std::str::FromStr;

use oci_spec::distribution;

use crate::image::hash_in;
use crate::source::SCHEME;
use crate::{Error, Result, quoted};

/// Where a bundle is in a registry: `oci://HOST/NAME[:TAG][@DIGEST]`.
///
/// The tag defaults to `latest`, and a digest overrides it. `oci://` may be left out, but the host may not.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reference(pub(super) distribution::Reference);

impl Reference {
    /// The last part of the repository's name.
    pub fn name(&self) -> &str {
        self.0.repository().rsplit('/').next().unwrap_or_default()
    }

    /// The same repository, with `digest` in place of a tag.
    #[must_use]
    pub fn pinned(&self, digest: &str) -> Self {
        Self(self.0.clone_with_digest(digest.into()))
    }

    /// Where the signature of the bundle with this digest is. A tag works on every registry.
    pub(super) fn signature_of(&self, digest: &str) -> Self {
        self.tagged(&format!("{}.minisig", digest.replace(':', "-")))
    }

    /// Without its digest, if it also has a tag.
    pub(super) fn by_tag(&self) -> Self {
        self.0
            .tag()
            .map_or_else(|| self.clone(), |tag| self.tagged(tag))
    }

    fn tagged(&self, tag: &str) -> Self {
        Self(distribution::Reference::with_tag(
            self.0.registry().into(),
            self.0.repository().into(),
            tag.into(),
        ))
    }

    pub(super) fn is_loopback(&self) -> bool {
        let host = self.0.registry().split(':').next().unwrap_or_default();
        host == "localhost"
            || host
                .parse()
                .is_ok_and(|address: Ipv4Addr| address.is_loopback())
    }
}

impl FromStr for Reference {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let refused = |why: &str| {
            Error(format!(
                "{} is not a reference: {why}; write oci://HOST/NAME:TAG or oci://HOST/NAME@sha256:…",
                quoted(text)
            ))
        };
        let rest = text.strip_prefix(SCHEME).unwrap_or(text);
        let host = rest.split_once('/').map_or("", |(host, _)| host);
        if host.contains('@') {
            return Err(Error(
                "a reference cannot hold a user or a password; store them with `docker login`"
                    .into(),
            ));
        }
        // Without a host, the parser would default to a public registry.
        if !host.contains(['.', ':']) && host != "localhost" {
            return Err(refused("it names no registry"));
        }
        let reference: distribution::Reference = rest.parse().map_err(|why| match why {
            distribution::ParseError::ReferenceInvalidFormat => {
                refused("a name is lowercase letters and digits, joined by `.`, `_`, `-` or `/`")
            }
            other => refused(&other.to_string()),
        })?;
        match reference.digest() {
            Some(digest) if hash_in(digest).is_none() => {
                Err(refused("its digest is not a SHA-256 in lowercase"))
            }
            _ => Ok(Self(reference)),
        }
    }
}

impl std::fmt::Display for Reference {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{SCHEME}{}", self.0)
    }
}
