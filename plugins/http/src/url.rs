//! URLs as people write them and servers send them.

use backstitch_sdk::http::encode;
use backstitch_sdk::{Failure, Result};
use fluent_uri::{Uri, UriRef};

/// An absolute URL with no fragment.
pub struct Url(Uri<String>);

impl Url {
    /// `query` is already encoded, and goes after any that `text` has.
    pub fn parse(text: &str, query: &str) -> Result<Self> {
        let mut text = escaped(text);
        if !query.is_empty() {
            text.extend([if text.contains('?') { "&" } else { "?" }, query]);
        }
        let shown = text.split('?').next().unwrap_or_default().to_owned();
        let refuse = |cause| Failure::new("invalid_request", format!("{shown:?} {cause}"));
        let url = Uri::parse(text).ok().filter(|url| url.has_authority());
        let url = url.ok_or_else(|| refuse("is not a URL such as https://example.com/path"))?;
        match url.authority() {
            Some(authority) if authority.has_userinfo() => Err(Failure::new(
                "invalid_request",
                "the URL holds a user name; pass it as `basic: {username, password}`",
            )),
            Some(authority) if authority.host().contains('%') => Err(refuse(
                "has a host that is not ASCII; write it in Punycode (xn--…)",
            )),
            _ => Ok(Self(url)),
        }
    }

    /// Where a `Location` header leads from here, if that is a place for a request to go.
    pub fn join(&self, location: &str) -> Option<Self> {
        let url = UriRef::parse(escaped(location))
            .ok()?
            .resolve_against(&self.0)
            .ok()?;
        let url = Self::parse(url.as_str(), "").ok()?;
        matches!(&*url.origin().0, "http" | "https").then_some(url)
    }

    /// The scheme, host and port.
    pub fn origin(&self) -> (String, String, u16) {
        let scheme = self.0.scheme().as_str().to_ascii_lowercase();
        let host = self
            .0
            .authority()
            .map_or("", |it| it.host())
            .to_ascii_lowercase();
        let port = self.0.authority().and_then(|it| it.port_to_u16().ok()?);
        let port = port.unwrap_or(if scheme == "https" { 443 } else { 80 });
        (scheme, host, port)
    }

    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }
}

/// Drops the fragment and percent-encodes what a URL may not hold. The rest stays as it was
/// written, since it may be signed.
fn escaped(text: &str) -> String {
    let text = text.trim().split('#').next().unwrap_or_default();
    // Brackets belong only around an IPv6 address.
    let host = text
        .find("//")
        .filter(|at| !text[..*at].contains(['/', '?']));
    let after = |at: usize| {
        text[at..]
            .find(['/', '?'])
            .map_or(text.len(), |end| at + end)
    };
    let path = host.map_or(0, |at| after(at + 2));
    let mut url = String::new();
    for (at, it) in text.char_indices() {
        let is_allowed = match it {
            '%' => text
                .get(at + 1..at + 3)
                .is_some_and(|it| it.bytes().all(|it| it.is_ascii_hexdigit())),
            '[' | ']' => at < path,
            _ => it.is_ascii_alphanumeric() || "-._~:/?@!$&'()*+,;=".contains(it),
        };
        if is_allowed {
            url.push(it);
        } else {
            url += &encode(it.encode_utf8(&mut [0; 4]));
        }
    }
    url
}
