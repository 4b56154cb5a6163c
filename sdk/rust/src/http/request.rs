use std::io::{self, Cursor, Read};

use serde::Serialize;

use super::{Headers, Response, Summary, encode, find};
use crate::{Call, Failure, Result, sys};

/// A request that has not been sent yet.
#[must_use = "a request does nothing until it is sent"]
pub struct Request {
    pub(crate) method: String,
    pub(crate) url: String,
    pub(crate) headers: Headers,
    pub(crate) body: Box<dyn Read>,
    doubted: Vec<u16>,
}

impl Request {
    /// Starts a request with any method.
    pub fn new(method: impl Into<String>, url: impl Into<String>) -> Self {
        Self {
            method: method.into(),
            url: url.into(),
            headers: vec![],
            body: Box::new(io::empty()),
            doubted: vec![],
        }
    }

    /// Adds a header.
    pub fn header(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.push((name.to_ascii_lowercase(), value.into()));
        self
    }

    /// Adds a header unless the request has one of that name.
    pub fn default_header(self, name: &str, value: impl Into<String>) -> Self {
        if find(&self.headers, name).is_some() {
            self
        } else {
            self.header(name, value)
        }
    }

    /// Adds a query parameter, percent-encoded.
    pub fn query(mut self, name: &str, value: &str) -> Self {
        self.url
            .truncate(self.url.find('#').unwrap_or(self.url.len()));
        self.url
            .push(if self.url.contains('?') { '&' } else { '?' });
        self.url += &format!("{}={}", encode(name), encode(value));
        self
    }

    /// Authenticates with a bearer token.
    pub fn bearer(self, token: &str) -> Self {
        self.header("authorization", format!("Bearer {token}"))
    }

    /// Makes the request part of the run's trace, if it has one.
    pub fn traced(self, call: &Call) -> Self {
        match call.traceparent() {
            Some(traceparent) => self.default_header("traceparent", traceparent),
            None => self,
        }
    }

    /// Names statuses, beside 502 and 504, after which an unsafe request may have had its effect,
    /// such as `[500]` or `500..600`. Their failures are [in doubt](Failure::in_doubt).
    pub fn in_doubt(mut self, statuses: impl IntoIterator<Item = u16>) -> Self {
        self.doubted.extend(statuses);
        self
    }

    /// Sets a JSON body.
    pub fn json(self, body: &impl Serialize) -> Result<Self> {
        Ok(self
            .default_header("content-type", "application/json")
            .body(serde_json::to_vec(body)?))
    }

    /// Sets the body.
    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        let length = body.len() as u64;
        self.stream(Cursor::new(body), length)
    }

    /// Sets a body of `length` bytes, which is read while it is sent.
    pub fn stream(mut self, body: impl Read + 'static, length: u64) -> Self {
        self.body = Box::new(body.take(length));
        self.headers.retain(|(name, _)| name != "content-length");
        self.header("content-length", length.to_string())
    }

    /// Sends the request. A status of 400 or more is a failure.
    pub fn send(self) -> Result<Response> {
        let response = self.exchange()?;
        if response.status() < 400 {
            Ok(response)
        } else {
            Err(response.into_failure())
        }
    }

    /// Sends the request and gives the response, whatever its status.
    pub fn exchange(mut self) -> Result<Response> {
        self.target()?;
        let summary = Summary::new(&self.method, &self.url, std::mem::take(&mut self.doubted));
        // A line break in a value would start a header of the sender's choosing.
        let is_control = |c: char| c.is_ascii_control() && c != '\t';
        if let Some((name, _)) = self
            .headers
            .iter()
            .find(|(_, value)| value.contains(is_control))
        {
            let cause = format!("the header `{name}` holds a line break or control character");
            return Err(summary.failure("invalid_request", cause));
        }
        // Some servers answer 411 to these without a length.
        if matches!(&*self.method, "POST" | "PUT" | "PATCH") {
            self = self.default_header("content-length", "0");
        }
        let response = sys::exchange(self, &summary)?;
        Ok(Response {
            summary,
            ..response
        })
    }

    /// Whether the URL is `https`, its authority, and its path with the query.
    pub(crate) fn target(&self) -> Result<(bool, &str, String)> {
        let invalid = |cause: &str| Failure::new("invalid_request", cause);
        let url = self.url.split('#').next().unwrap_or("");
        let (secure, rest) = match url.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (true, rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (false, rest),
            _ => {
                return Err(invalid(&format!(
                    "`{url}` must start with http:// or https://"
                )));
            }
        };
        let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        if authority.contains('@') {
            return Err(invalid(
                "the URL holds a user name; send credentials in a header",
            ));
        }
        let slash = if path.starts_with('/') { "" } else { "/" };
        Ok((secure, authority, format!("{slash}{path}")))
    }
}
