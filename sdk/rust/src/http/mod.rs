//! HTTP requests to the origins that the operator granted.
//!
//! | failure code | meaning |
//! | --- | --- |
//! | `http_404`, `http_503`, … | the status; details hold `status`, `headers`, `body` and any `retry_after_ms` |
//! | `denied` | the origin was not granted |
//! | `invalid_request` | the URL, method or a header cannot be sent |
//! | `connection`, `tls` | there was no answer, and the request changed nothing |
//! | `outcome_unknown` | an unsafe request may have reached the server, but no whole answer came |
//! | `invalid_response` | the body is not what [`Response::json`] was asked for |
//!
//! An `http_502` or `http_504` for an unsafe request is [in doubt](crate::Failure::in_doubt), and
//! so is an `invalid_response` for one that the server took.
//!
//! Redirects are not followed and bodies are not decompressed.

mod request;
mod response;

pub use request::Request;
pub use response::Response;

/// Starts a `GET`.
pub fn get(url: impl Into<String>) -> Request {
    Request::new("GET", url)
}

/// Starts a `POST`.
pub fn post(url: impl Into<String>) -> Request {
    Request::new("POST", url)
}

/// Starts a `PUT`.
pub fn put(url: impl Into<String>) -> Request {
    Request::new("PUT", url)
}

/// Starts a `PATCH`.
pub fn patch(url: impl Into<String>) -> Request {
    Request::new("PATCH", url)
}

/// Starts a `DELETE`.
pub fn delete(url: impl Into<String>) -> Request {
    Request::new("DELETE", url)
}

/// Percent-encodes text for use as one path segment, query name or query value.
pub fn encode(text: &str) -> String {
    let mut encoded = String::with_capacity(text.len());
    for byte in text.bytes() {
        if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
            encoded.push(byte.into());
        } else {
            encoded += &format!("%{byte:02X}");
        }
    }
    encoded
}

/// Whether a request with this method changes nothing on the server.
pub fn is_safe(method: &str) -> bool {
    matches!(method, "GET" | "HEAD" | "OPTIONS" | "TRACE")
}

/// Header names in lower case, with their values.
pub(crate) type Headers = Vec<(String, String)>;

pub(crate) fn find<'a>(headers: &'a Headers, name: &str) -> Option<&'a str> {
    headers
        .iter()
        .find(|(key, _)| key.eq_ignore_ascii_case(name))
        .map(|(_, value)| &**value)
}

/// What failures say about the request that led to them.
#[derive(Clone, Default)]
pub(crate) struct Summary {
    /// The method and the URL, less its query, which often holds a key.
    text: String,
    is_unsafe: bool,
    /// The statuses that [`Request::in_doubt`] named.
    doubted: Vec<u16>,
}

impl Summary {
    fn new(method: &str, url: &str, doubted: Vec<u16>) -> Self {
        let url = url.split(['?', '#']).next().unwrap_or(url);
        Self {
            text: format!("{method} {url}"),
            is_unsafe: !is_safe(method),
            doubted,
        }
    }

    /// Puts `failure` in doubt if a request that was answered `status` may have had its effect.
    fn after(&self, status: u16, failure: crate::Failure) -> crate::Failure {
        let may_have_acted = match status {
            // These ask for the same request elsewhere.
            307 | 308 => false,
            // A proxy gives 502 and 504 without knowing what the server behind it did.
            ..400 | 502 | 504 => true,
            _ => self.doubted.contains(&status),
        };
        if self.is_unsafe && may_have_acted {
            failure.in_doubt()
        } else {
            failure
        }
    }

    pub fn failure(&self, code: &str, cause: impl std::fmt::Display) -> crate::Failure {
        crate::Failure::new(code, format!("{}: {cause}", self.text))
    }

    /// The failure for a request that may have been received.
    pub fn unanswered(&self, cause: impl std::fmt::Display) -> crate::Failure {
        if self.is_unsafe {
            self.failure(
                "outcome_unknown",
                format!("{cause}; the server may have acted on it"),
            )
        } else {
            self.failure("connection", cause)
        }
    }
}
