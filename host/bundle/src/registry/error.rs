//! Why a request to a registry failed, and the message for it.

use std::time::Duration;

use reqwest::{StatusCode, Url};
use serde_json::Value;

use crate::{Error, quoted};

pub enum RequestError {
    /// No answer came from this host.
    Unreachable(String, reqwest::Error),
    /// An answer's body broke off, for this reason.
    Truncated(String),
    /// Nothing moved for this long.
    Stalled(Duration),
    /// The body is longer than it may be.
    TooLong,
    /// The server answered with an error status.
    Status(ErrorResponse),
    /// An answer that the protocol does not allow. The text follows "the registry".
    Malformed(&'static str),
    /// A request to the token service at this host failed.
    TokenService(String, Box<RequestError>),
}

/// A response with an error status.
pub struct ErrorResponse {
    pub status: StatusCode,
    pub retry_after: Option<Duration>,
    /// Of the first error in its body, such as `NAME_UNKNOWN`.
    code: String,
    message: String,
}

impl ErrorResponse {
    pub fn new(status: StatusCode, retry_after: Option<Duration>, body: &[u8]) -> Self {
        let parsed: Value = serde_json::from_slice(body).unwrap_or_default();
        let field = |name| parsed["errors"][0][name].as_str().map(str::to_owned);
        Self {
            status,
            retry_after,
            code: field("code").unwrap_or_default(),
            message: field("message")
                .unwrap_or_else(|| String::from_utf8_lossy(body).trim().into()),
        }
    }
}

impl RequestError {
    pub fn status(&self) -> Option<StatusCode> {
        match self {
            Self::Status(response) => Some(response.status),
            _ => None,
        }
    }

    pub fn is_not_found(&self) -> bool {
        let codes = ["MANIFEST_UNKNOWN", "NAME_UNKNOWN", "NOT_FOUND"];
        matches!(self, Self::Status(it) if it.status == 404 || codes.contains(&&*it.code))
    }

    /// Whether it is the user that was refused, rather than the request.
    pub fn is_denial(&self) -> bool {
        match self {
            Self::Status(it) => matches!(it.status.as_u16(), 401 | 403),
            Self::TokenService(_, error) => error.is_denial(),
            _ => false,
        }
    }

    pub fn is_bad_certificate(&self) -> bool {
        matches!(self, Self::Unreachable(_, error) if is_bad_certificate(error))
    }

    /// `no_password` says why there is none for `registry`, if there is none.
    pub fn explain(&self, registry: &str, no_password: Option<&str>) -> Error {
        Error(match (self, no_password) {
            (_, None) if self.is_denial() => format!(
                "the registry refused the stored password, or its user may not do this; run `docker login {registry}`"
            ),
            (_, Some(why)) if self.is_denial() => {
                format!("the registry wants a password, and {why}; run `docker login {registry}`")
            }
            (Self::TokenService(host, error), _) => {
                error.describe(&format!("the registry's token service at {host}"))
            }
            (Self::Unreachable(host, _), _) => self.describe(&format!("the registry {host}")),
            _ => self.describe("the registry"),
        })
    }

    fn describe(&self, who: &str) -> String {
        match self {
            Self::Unreachable(_, error) if self.is_bad_certificate() => format!(
                "cannot reach {who}: {}; to trust a private authority or a self-signed certificate, set SSL_CERT_FILE",
                root_cause(error)
            ),
            Self::Unreachable(_, error) => format!("cannot reach {who}: {}", root_cause(error)),
            Self::Truncated(why) => format!("the answer of {who} broke off: {why}; try again"),
            Self::Stalled(time) => format!("{who} was silent for {} s; try again", time.as_secs()),
            Self::TooLong => format!("{who} gave an answer that is too long; check the reference"),
            Self::Malformed(what) => format!("{who} {what}; tell whoever runs it"),
            Self::TokenService(_, error) => error.describe(who),
            Self::Status(ErrorResponse {
                status,
                retry_after,
                message,
                ..
            }) => {
                let said = match message.as_str() {
                    "" => status.to_string(),
                    message => format!("{status}, {}", quoted(message)),
                };
                let when = retry_after.filter(|wait| !wait.is_zero());
                let when = when.map_or("later".into(), |wait| format!("in {} s", wait.as_secs()));
                match status.as_u16() {
                    429 => format!("{who} has had too many requests ({said}); try again {when}"),
                    500.. => format!("{who} is out of order ({said}); try again {when}"),
                    _ => format!("{who} refused a request ({said})"),
                }
            }
        }
    }
}

/// The host and port alone, since the rest of a URL may hold a signature.
pub fn host_of(url: &Url) -> String {
    let port = url.port().map(|port| format!(":{port}"));
    format!(
        "{}{}",
        url.host_str().unwrap_or_default(),
        port.unwrap_or_default()
    )
}

pub fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

fn is_bad_certificate(error: &(dyn std::error::Error + 'static)) -> bool {
    // An I/O error's `source` skips the error that it wraps.
    let wrapped = error.downcast_ref().and_then(std::io::Error::get_ref);
    let cause = wrapped.map(|it| it as _).or(error.source());
    matches!(
        error.downcast_ref(),
        Some(rustls::Error::InvalidCertificate(_))
    ) || cause.is_some_and(is_bad_certificate)
}
