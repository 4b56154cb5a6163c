//! One granted origin, and its text form.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::GrantError;

/// A scheme, host and port, such as `https://api.example.com` or `http://127.0.0.1:8080`.
///
/// In `https://*.example.com` the `*` stands for exactly one label.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Origin {
    pub(crate) tls: bool,
    pub(crate) host: HostPattern,
    pub(crate) port: u16,
}

/// A host in canonical form, so that two spellings of one host compare equal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum HostPattern {
    Address(IpAddr),
    Name(String),
    ChildOf(String),
}

impl Origin {
    /// A request's origin, if its URI has one valid host with no wildcard.
    pub(crate) fn of(uri: &http::Uri) -> Option<Self> {
        let origin = Self::from_parts(uri.scheme_str()?, uri.authority()?.as_str()).ok()?;
        (!matches!(origin.host, HostPattern::ChildOf(_))).then_some(origin)
    }

    /// The same scheme at another address.
    pub(crate) fn at(&self, address: SocketAddr) -> Self {
        Self {
            tls: self.tls,
            host: HostPattern::Address(address.ip().to_canonical()),
            port: address.port(),
        }
    }

    /// Whether this matches every origin that `other` matches.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        let host = match (&self.host, &other.host) {
            (HostPattern::ChildOf(parent), HostPattern::Name(name)) => {
                name.split_once('.').is_some_and(|(_, rest)| rest == parent)
            }
            (ours, theirs) => ours == theirs,
        };
        host && (self.tls, self.port) == (other.tls, other.port)
    }

    /// The service that this names, if it has the form `http://NAME`. The service may not exist.
    pub fn service(&self) -> Option<&str> {
        match &self.host {
            HostPattern::Name(name) if !self.tls && self.has_default_port() => {
                Some(name.as_str()).filter(|name| backstitch_net::is_service_name(name))
            }
            _ => None,
        }
    }

    pub(crate) fn has_default_port(&self) -> bool {
        self.port == default_port(self.tls)
    }

    fn from_parts(scheme: &str, authority: &str) -> Result<Self, &'static str> {
        let tls = match scheme.to_ascii_lowercase().as_str() {
            "https" => true,
            "http" => false,
            _ => return Err("its scheme must be `https` or `http`"),
        };
        if authority.contains('@') {
            return Err("it must not hold a user or a password; grant those with --secret");
        }
        let (host, port) = match authority
            .rsplit_once(':')
            .filter(|_| !authority.ends_with(']'))
        {
            Some((host, port)) => {
                let port = port
                    .parse()
                    .ok()
                    .filter(|&number| number != 0 && !port.starts_with('+'));
                (
                    host,
                    port.ok_or("its port must be a number from 1 to 65535")?,
                )
            }
            None => (authority, default_port(tls)),
        };
        Ok(Self {
            tls,
            host: HostPattern::parse(host)?,
            port,
        })
    }
}

fn default_port(tls: bool) -> u16 {
    if tls { 443 } else { 80 }
}

impl HostPattern {
    fn parse(text: &str) -> Result<Self, &'static str> {
        const WILDCARD: &str =
            "`*` may only be the first label of a name, as in `https://*.example.com`";
        const MALFORMED: &str =
            "its host must be a name, an IPv4 address, or an IPv6 address in brackets";

        let parent = text.strip_prefix("*.");
        let host = parent.unwrap_or(text);
        if host.contains('*') {
            return Err(WILDCARD);
        }
        // This reads `0x7f.1` and `2130706433` as addresses, as a resolver would.
        match url::Host::parse(host).map_err(|_| MALFORMED)? {
            url::Host::Domain(name) => {
                let name = name.strip_suffix('.').unwrap_or(&name).to_owned();
                let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
                if !name
                    .split('.')
                    .all(|label| !label.is_empty() && label.bytes().all(plain))
                {
                    return Err(MALFORMED);
                }
                Ok(if parent.is_some() {
                    Self::ChildOf(name)
                } else {
                    Self::Name(name)
                })
            }
            _ if parent.is_some() => Err(WILDCARD),
            url::Host::Ipv4(address) => Ok(Self::Address(address.into())),
            url::Host::Ipv6(address) => Ok(Self::Address(address.to_canonical())),
        }
    }
}

impl FromStr for Origin {
    type Err = GrantError;

    fn from_str(text: &str) -> Result<Self, GrantError> {
        let refuse = |why: &str| GrantError(format!("`{text}` is not an origin: {why}"));
        let Some((scheme, rest)) = text.split_once("://") else {
            let host = if text.contains(['.', ':']) {
                text
            } else {
                "api.example.com"
            };
            return Err(refuse(&format!(
                "it needs a scheme and a host, as in `https://{host}`"
            )));
        };
        let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let origin = Self::from_parts(scheme, authority).map_err(refuse)?;
        if !matches!(path, "" | "/") {
            return Err(refuse(&format!(
                "a grant covers every path, so write `{origin}`"
            )));
        }
        Ok(origin)
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.tls { "https://" } else { "http://" })?;
        match &self.host {
            HostPattern::Address(IpAddr::V6(address)) => write!(f, "[{address}]"),
            HostPattern::Address(address) => write!(f, "{address}"),
            HostPattern::Name(name) => f.write_str(name),
            HostPattern::ChildOf(parent) => write!(f, "*.{parent}"),
        }?;
        if self.has_default_port() {
            Ok(())
        } else {
            write!(f, ":{}", self.port)
        }
    }
}

impl TryFrom<String> for Origin {
    type Error = GrantError;

    fn try_from(text: String) -> Result<Self, GrantError> {
        text.parse()
    }
}

impl From<Origin> for String {
    fn from(origin: Origin) -> Self {
        origin.to_string()
    }
}
