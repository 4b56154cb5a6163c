//! `[services.NAME]`.

use std::sync::Arc;
use std::time::Duration;

use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Uri, header};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::read_text;
use super::reader::{ConfigReader, TomlKey, TomlValue};
use crate::{
    AddressPolicy, Authorities, ConnectOptions, HOP_BY_HOP, Protocol, SERVICE_NAME_RULE,
    is_service_name,
};

/// A shorter secret is not masked: it could occur in a response by chance, and masking would corrupt
/// that.
const SHORTEST_CREDENTIAL: usize = 8;

/// How a service chooses among its healthy targets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Algorithm {
    /// Each in turn.
    #[default]
    RoundRobin,
    /// The one with the fewest requests open.
    LeastConnections,
    /// One at random.
    Random,
    /// The same one for a run or a client.
    Sticky,
}

const ALGORITHMS: &[(&str, Algorithm)] = &[
    ("round_robin", Algorithm::RoundRobin),
    ("least_connections", Algorithm::LeastConnections),
    ("random", Algorithm::Random),
    ("sticky", Algorithm::Sticky),
];

const PROTOCOLS: &[(&str, Protocol)] = &[
    ("auto", Protocol::Auto),
    ("http1", Protocol::Http1),
    ("http2", Protocol::Http2),
];

pub struct ServiceConfig {
    pub targets: Vec<Uri>,
    pub algorithm: Algorithm,
    pub health: Option<HealthConfig>,
    pub headers: HeaderMap,
    /// The secrets in `headers`.
    pub credentials: Arc<[String]>,
    pub options: ConnectOptions,
    pub connect_timeout: Duration,
    pub timeout: Option<Duration>,
}

#[derive(Clone, PartialEq)]
pub struct HealthConfig {
    pub path: PathAndQuery,
    pub interval: Duration,
    pub timeout: Duration,
    pub threshold: u32,
}

impl ConfigReader<'_> {
    pub fn service(&mut self, name: &TomlKey<'_>, value: &TomlValue<'_>) -> Option<ServiceConfig> {
        if !is_service_name(name.get_ref()) {
            self.refuse::<()>(name.span(), "this cannot name a service", SERVICE_NAME_RULE);
        }
        let table = self.table(
            value,
            &[
                "targets",
                "algorithm",
                "health",
                "headers",
                "protocol",
                "ca",
                "connect_timeout",
                "timeout",
            ],
        )?;
        let targets = self.required(&table, "targets", "[\"http://127.0.0.1:9001\"]");
        let (headers, credentials) = self.headers(table.get("headers"));
        Some(ServiceConfig {
            targets: targets.and_then(|it| self.targets(it)).unwrap_or_default(),
            algorithm: table
                .get("algorithm")
                .and_then(|it| self.choice(it, "algorithm", ALGORITHMS))
                .unwrap_or_default(),
            health: table.get("health").and_then(|it| self.health(it)),
            headers,
            credentials: credentials.into(),
            options: ConnectOptions {
                addresses: AddressPolicy::open(),
                protocol: table
                    .get("protocol")
                    .and_then(|it| self.choice(it, "protocol", PROTOCOLS))
                    .unwrap_or_default(),
                authorities: table.get("ca").and_then(|it| self.authorities(it)),
            },
            connect_timeout: table
                .get("connect_timeout")
                .and_then(|it| self.duration(it))
                .unwrap_or(Duration::from_secs(5)),
            timeout: table.get("timeout").and_then(|it| self.duration(it)),
        })
    }

    fn targets(&mut self, value: &TomlValue<'_>) -> Option<Vec<Uri>> {
        let mut seen = Vec::new();
        self.list(value, |reader, item| {
            let help = "write a scheme, a host and maybe a port, as in \"http://127.0.0.1:9001\", with no path; credentials go in `headers`";
            let target = reader.parsed(item, "a target", help, origin)?;
            if seen.contains(&target) {
                return reader.refuse(item.span(), "this target is listed twice", "remove one");
            }
            seen.push(target.clone());
            Some(target)
        })
    }

    fn health(&mut self, value: &TomlValue<'_>) -> Option<HealthConfig> {
        let table = self.table(value, &["path", "interval", "timeout", "threshold"])?;
        let path = table.get("path").and_then(|it| {
            self.parsed(it, "a path", "write it as in \"/up\"", |text| {
                text.parse().ok().filter(|_| text.starts_with('/'))
            })
        });
        let mut duration = |key, seconds| {
            table
                .get(key)
                .and_then(|it| self.duration(it))
                .unwrap_or(Duration::from_secs(seconds))
        };
        Some(HealthConfig {
            path: path.unwrap_or(PathAndQuery::from_static("/")),
            interval: duration("interval", 10),
            timeout: duration("timeout", 2),
            threshold: table
                .get("threshold")
                .and_then(|it| self.count(it))
                .unwrap_or(2),
        })
    }

    fn headers(&mut self, value: Option<&TomlValue<'_>>) -> (HeaderMap, Vec<String>) {
        let (mut headers, mut credentials) = (HeaderMap::new(), Vec::new());
        for (name, value) in self.entries(value) {
            let Some((header, text, secrets)) = self.header(name, value) else {
                continue;
            };
            if !matches!(headers.try_insert(header, text), Ok(None)) {
                self.refuse::<()>(
                    name.span(),
                    "this header is given twice",
                    "remove one; case does not matter",
                );
            }
            credentials.extend(
                secrets
                    .into_iter()
                    .filter(|it| it.len() >= SHORTEST_CREDENTIAL),
            );
        }
        (headers, credentials)
    }

    fn header(
        &mut self,
        name: &TomlKey<'_>,
        value: &TomlValue<'_>,
    ) -> Option<(HeaderName, HeaderValue, Vec<String>)> {
        let Ok(header) = name.get_ref().parse::<HeaderName>() else {
            return self.refuse(
                name.span(),
                "this is not a header's name",
                "use letters, digits and `-`",
            );
        };
        if HOP_BY_HOP.contains(&header.as_str()) || header == header::CONTENT_LENGTH {
            return self.refuse(
                name.span(),
                "this header is the connection's to set",
                "remove it",
            );
        }
        let (text, secrets) = self.secret_text(value)?;
        let Ok(mut text) = HeaderValue::from_str(&text) else {
            return self.refuse(
                value.span(),
                "a header cannot hold a line break or a control character",
                "take it out of the text, or out of the secret",
            );
        };
        text.set_sensitive(true);
        Some((header, text, secrets))
    }

    fn authorities(&mut self, value: &TomlValue<'_>) -> Option<Authorities> {
        let path = self.path(value).filter(|_| self.is_used)?;
        let why = match read_text(&path).map(|pem| Authorities::from_pem(pem.as_bytes())) {
            Ok(Some(authorities)) => return Some(authorities),
            Ok(None) => "it holds no usable certificates".into(),
            Err(error) => error.to_string(),
        };
        self.refuse(
            value.span(),
            format!("cannot read {}: {why}", path.display()),
            "name a file of certificates in PEM",
        )
    }
}

/// Parses a target into its canonical form, which identifies it across reloads.
fn origin(text: &str) -> Option<Uri> {
    let url = url::Url::parse(text).ok()?;
    let origin = url.origin().ascii_serialization();
    let is_plain = matches!(url.scheme(), "http" | "https")
        && url.as_str().strip_suffix('/') == Some(&origin)
        && url.port() != Some(0)
        && !origin.contains('*');
    origin.parse().ok().filter(|_| is_plain)
}
