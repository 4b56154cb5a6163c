use std::io::{self, Cursor, Read};
use std::time::{Duration, SystemTime};

use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use super::{Headers, Summary, find};
use crate::call::parse;
use crate::{Failure, Result, mend_surrogates};

/// A server's answer. Its body is streamed through [`Read`].
pub struct Response {
    pub(crate) status: u16,
    pub(crate) headers: Headers,
    pub(crate) body: Box<dyn Read>,
    pub(crate) summary: Summary,
}

impl Response {
    /// How much of a body is worth keeping in a failure, which is journaled and displayed.
    pub const FAILURE_BODY_LIMIT: u64 = 64 << 10;

    /// A response for a fake server to give.
    pub fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        let body = Box::new(Cursor::new(body.into()));
        Self {
            status,
            headers: vec![],
            body,
            summary: Summary::default(),
        }
    }

    /// Adds a header to a fake server's response.
    #[must_use]
    pub fn with_header(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.push((name.to_ascii_lowercase(), value.into()));
        self
    }

    /// The status code.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// The first header of this name.
    pub fn header(&self, name: &str) -> Option<&str> {
        find(&self.headers, name)
    }

    /// The headers by lower-case name. Repeats are joined by `, `, and `set-cookie` by a newline,
    /// since cookies hold commas.
    pub fn headers(&self) -> Map<String, Value> {
        let mut joined = Map::new();
        for (name, value) in &self.headers {
            if let Some(Value::String(earlier)) = joined.get_mut(name) {
                *earlier += if name == "set-cookie" { "\n" } else { ", " };
                *earlier += value;
            } else {
                joined.insert(name.clone(), value.as_str().into());
            }
        }
        joined
    }

    /// Reads the whole body.
    pub fn bytes(mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.body
            .read_to_end(&mut bytes)
            .map_err(|error| self.unreadable(error))?;
        Ok(bytes)
    }

    /// The failure for a body that could not be read: `outcome_unknown` if the request was
    /// unsafe, else `connection`.
    pub fn unreadable(&self, cause: impl std::fmt::Display) -> Failure {
        self.summary.unanswered(cause)
    }

    /// Reads the body as UTF-8, with U+FFFD for anything else.
    pub fn text(self) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.bytes()?).into_owned())
    }

    /// Reads the body as JSON, with U+FFFD for half of a surrogate pair.
    pub fn json<T: DeserializeOwned>(self) -> Result<T> {
        let (status, summary) = (self.status, self.summary.clone());
        let what = format!("response to {}", summary.text);
        let text = self.text()?;
        parse(&mend_surrogates(&text), "invalid_response", &what)
            .map_err(|it| summary.after(status, it))
    }

    /// The `http_NNN` failure for this response, with the start of its body in the details.
    pub fn into_failure(mut self) -> Failure {
        let mut bytes = Vec::new();
        // The status is the news; a body that breaks off is reported as far as it came.
        let _ = self
            .by_ref()
            .take(Self::FAILURE_BODY_LIMIT)
            .read_to_end(&mut bytes);
        let text = String::from_utf8_lossy(&bytes);
        match serde_json::from_str::<&RawValue>(&mend_surrogates(&text)) {
            Ok(json) => self.failure(Value::Null).with_exact_detail("body", &json),
            Err(_) => self.failure(text.into()),
        }
    }

    /// The `http_NNN` failure for this response, with a body that the caller decoded.
    pub fn failure(&self, body: Value) -> Failure {
        let status = self.status;
        let mut details = json!({"status": status, "headers": self.headers(), "body": body});
        if let Some(wait) = self.retry_after() {
            details["retry_after_ms"] = u32::try_from(wait.as_millis()).unwrap_or(u32::MAX).into();
        }
        let cause = format!("the server answered {status}");
        let failure = self.summary.failure(&format!("http_{status}"), cause);
        self.summary.after(status, failure.with_details(details))
    }

    fn retry_after(&self) -> Option<Duration> {
        let value = self.header("retry-after")?.trim();
        if let Ok(seconds) = value.parse() {
            return Some(Duration::from_secs(seconds));
        }
        // Measured on the server's clock, which may not agree with ours.
        let now = self
            .header("date")
            .and_then(|date| httpdate::parse_http_date(date).ok());
        let until = httpdate::parse_http_date(value).ok()?;
        Some(
            until
                .duration_since(now.unwrap_or_else(SystemTime::now))
                .unwrap_or_default(),
        )
    }
}

impl Read for Response {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.body.read(buffer)
    }
}
