//! Sends a request and follows its redirects.

use std::io::{self, Read};

use backstitch_sdk::http::{Request, Response, is_safe};
use backstitch_sdk::{Failure, Result};
use file_transactions::Path;
use file_transactions::fs::File;

use crate::url::Url;

/// The headers that follow a redirect to another origin. Any other might be a credential.
const CROSS_ORIGIN_HEADERS: [&str; 9] = [
    "accept",
    "accept-encoding",
    "accept-language",
    "content-encoding",
    "content-type",
    "idempotency-key",
    "range",
    "traceparent",
    "user-agent",
];

pub enum Payload {
    None,
    Text(String),
    File(Path),
}

pub struct Outgoing {
    pub method: String,
    pub url: Url,
    /// Names are in lower case.
    pub headers: Vec<(String, String)>,
    pub payload: Payload,
    /// The statuses that `in_doubt` names.
    pub in_doubt_statuses: Vec<u16>,
}

pub struct FinalResponse {
    /// The last response, whatever its status.
    pub response: Response,
    /// Whether the server accepted an unsafe request and redirected to this response.
    pub may_have_acted: bool,
}

impl Outgoing {
    /// Whether `Accept-Encoding` takes `identity` and nothing else.
    pub fn asks_for_identity(&self) -> bool {
        let headers = self
            .headers
            .iter()
            .filter(|(name, _)| name == "accept-encoding");
        let is_refused = |weight: &str| weight.trim().parse() == Ok(0.0);
        let mut taken = (headers.flat_map(|(_, value)| value.split(',')))
            .filter(|it| {
                !it.split_once('=')
                    .is_some_and(|(_, weight)| is_refused(weight))
            })
            .map(|it| it.split(';').next().unwrap_or_default().trim());
        taken
            .next()
            .is_some_and(|it| it.eq_ignore_ascii_case("identity"))
            && taken.next().is_none()
    }

    pub fn send(mut self, redirects: u8) -> Result<FinalResponse> {
        // Once an unsafe request is redirected to a GET, it may have had its effect.
        let mut may_have_acted = false;
        let mut left = redirects;
        loop {
            let mark_doubt = |failure| {
                if may_have_acted {
                    in_doubt(failure)
                } else {
                    failure
                }
            };
            let response = self.send_once().map_err(mark_doubt)?;
            let status = response.status();
            let is_redirect = redirects > 0 && matches!(status, 301..=303 | 307 | 308);
            let Some(location) = response.header("location").filter(|_| is_redirect) else {
                return Ok(FinalResponse {
                    response,
                    may_have_acted,
                });
            };
            // As browsers do.
            let becomes_get = match status {
                303 => self.method != "HEAD",
                301 | 302 => self.method == "POST",
                _ => false,
            };
            may_have_acted |= becomes_get && !is_safe(&self.method);
            let Some(url) = self.url.join(location).filter(|_| left > 0) else {
                let cause = match left {
                    0 => format!("there were over {redirects} redirects; see `redirects`"),
                    _ => "a redirect leads to no http:// or https:// URL".into(),
                };
                let from = self.url.as_str().split('?').next().unwrap_or_default();
                let failure = Failure::new("redirect", format!("{} {from}: {cause}", self.method));
                return Err(if may_have_acted {
                    in_doubt(failure)
                } else {
                    failure
                });
            };
            left -= 1;
            if url.origin() != self.url.origin() {
                self.headers
                    .retain(|(name, _)| CROSS_ORIGIN_HEADERS.contains(&&**name));
            }
            if becomes_get {
                (self.method, self.payload) = ("GET".into(), Payload::None);
                self.headers
                    .retain(|(name, _)| !name.starts_with("content-") && name != "idempotency-key");
            }
            self.url = url;
        }
    }

    fn send_once(&self) -> Result<Response> {
        let mut request = Request::new(&self.method, self.url.as_str())
            .in_doubt(self.in_doubt_statuses.iter().copied());
        for (name, value) in &self.headers {
            request = request.header(name, value);
        }
        match &self.payload {
            Payload::None => request,
            Payload::Text(text) => request.body(text.as_bytes()),
            Payload::File(path) => {
                let file = path.open()?;
                let size = file.size()?;
                request.stream(Upload { file, offset: 0 }, size)
            }
        }
        .exchange()
    }
}

/// Tells the engine that a failure came after the server had taken an unsafe request.
pub fn in_doubt(mut failure: Failure) -> Failure {
    if failure.code != "outcome_unknown" {
        failure.code = "outcome_unknown".into();
        failure.message = after_acceptance(&failure.message);
    }
    failure
}

/// Like [`in_doubt`] for the status of the page that a redirect led to, which keeps its code.
pub fn after_redirect(mut failure: Failure) -> Failure {
    failure.message = after_acceptance(&failure.message);
    failure.in_doubt()
}

fn after_acceptance(message: &str) -> String {
    format!("the server took the request, but then: {message}")
}

struct Upload {
    file: File,
    offset: u64,
}

impl Read for Upload {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self.file.read(self.offset, buffer.len());
        let bytes = bytes.map_err(|error| io::Error::other(Failure::from(error).message))?;
        self.offset += bytes.len() as u64;
        bytes.as_slice().read(buffer)
    }
}
