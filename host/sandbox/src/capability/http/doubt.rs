//! Marks a failure as in doubt if the call's requests may have had an effect. The host does this, so
//! it works with any SDK.

use std::collections::BTreeMap;

use http::Method;
use serde_json::value::RawValue;

use crate::Failure;

/// The failure codes, besides `http_NNN`, that normally mean that a request had no effect.
const CLEAN_CODES: [&str; 5] = [
    "connection",
    "denied",
    "invalid_request",
    "invalid_response",
    "tls",
];

/// The responses to one call's unsafe requests (POST, PUT and the like).
#[derive(Default)]
pub(crate) struct ResponseHistory {
    got_502: bool,
    got_504: bool,
    /// An unsafe request was redirected to a page with its outcome.
    was_redirected: bool,
    /// A safe request was made after that redirect.
    followed_redirect: bool,
    /// The latest response was a 2xx to an unsafe request.
    last_unsafe_succeeded: bool,
}

impl ResponseHistory {
    pub fn record_request(&mut self, method: &Method) {
        self.followed_redirect |= self.was_redirected && method.is_safe();
    }

    pub fn record_response(&mut self, method: &Method, status: u16) {
        self.last_unsafe_succeeded = !method.is_safe() && (200..300).contains(&status);
        match status {
            _ if method.is_safe() => {}
            301 | 302 => self.was_redirected |= method == Method::POST,
            303 => self.was_redirected = true,
            502 => self.got_502 = true,
            504 => self.got_504 = true,
            _ => {}
        }
    }

    /// Does nothing if the code is the plugin's own, or if the details already have `in_doubt`.
    pub fn mark(&self, failure: &mut Failure) {
        if self.doubts(&failure.code)
            && let Some(details) = in_doubt(failure.details.as_deref().unwrap_or("null"))
        {
            failure.details = Some(details);
        }
    }

    fn doubts(&self, code: &str) -> bool {
        match code {
            "http_502" if self.got_502 => true,
            "http_504" if self.got_504 => true,
            "invalid_response" if self.last_unsafe_succeeded => true,
            _ => {
                self.followed_redirect && (code.starts_with("http_") || CLEAN_CODES.contains(&code))
            }
        }
    }
}

/// Adds `in_doubt` by editing the text, so that no number is rounded. `None` if it already has the
/// key or is not JSON.
fn in_doubt(details: &str) -> Option<String> {
    let details = serde_json::from_str::<&RawValue>(details).ok()?.get();
    let others = match details.strip_prefix('{') {
        Some(members) => {
            let keys: BTreeMap<String, &RawValue> = serde_json::from_str(details).ok()?;
            if keys.contains_key("in_doubt") {
                return None;
            }
            format!("{}{members}", if keys.is_empty() { "" } else { "," })
        }
        None if details == "null" => "}".into(),
        None => format!(r#","value":{details}}}"#),
    };
    Some(format!(r#"{{"in_doubt":true{others}"#))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn details_of_any_shape_are_kept() {
        for (details, marked) in [
            ("null", Some(r#"{"in_doubt":true}"#)),
            (" {} ", Some(r#"{"in_doubt":true}"#)),
            (r#"{"a":1e999}"#, Some(r#"{"in_doubt":true,"a":1e999}"#)),
            ("[1]", Some(r#"{"in_doubt":true,"value":[1]}"#)),
            (r#"{"in_doubt":false}"#, None),
            ("{", None),
        ] {
            assert_eq!(in_doubt(details).as_deref(), marked, "{details}");
        }
    }

    #[test]
    fn only_what_follows_from_an_unsafe_request_is_doubted() {
        type Requests = &'static [(&'static str, u16)];
        let cases: [(Requests, &str, bool); 14] = [
            (&[("POST", 502)], "http_502", true),
            (&[("DELETE", 504), ("GET", 200)], "http_504", true),
            (&[("POST", 200), ("GET", 504)], "http_504", false),
            (&[("POST", 502)], "http_504", false),
            (&[("POST", 504)], "declined", false),
            (&[("PUT", 303), ("GET", 404)], "http_404", true),
            (&[("POST", 302), ("GET", 200)], "connection", true),
            (&[("POST", 303), ("GET", 200)], "declined", false),
            (&[("POST", 302), ("POST", 404)], "http_404", false),
            (&[("PUT", 302), ("GET", 404)], "http_404", false),
            (&[("POST", 307), ("GET", 404)], "http_404", false),
            (&[("GET", 303), ("GET", 404)], "http_404", false),
            (&[("POST", 201)], "invalid_response", true),
            (&[("POST", 201), ("GET", 200)], "invalid_response", false),
        ];
        for (requests, code, is_doubted) in cases {
            let mut answers = ResponseHistory::default();
            for (method, status) in requests {
                let method = method.parse().unwrap();
                answers.record_request(&method);
                answers.record_response(&method, *status);
            }
            assert_eq!(answers.doubts(code), is_doubted, "{requests:?} {code}");
        }
    }
}
