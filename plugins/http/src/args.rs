//! The arguments that all steps share, and the request that they describe.

use backstitch_sdk::http::{encode, is_safe};
use backstitch_sdk::prelude::*;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use file_transactions::Path;
use file_transactions::plan::Staged;
use formats::json::{Json, Members};
use serde_json::Map;

use crate::body::{Format, Reply};
use crate::send::{FinalResponse, Outgoing, Payload, after_redirect};
use crate::url::Url;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Args {
    /// Such as OPTIONS or PROPFIND.
    method: Option<String>,
    /// An http:// or https:// URL on a granted origin.
    #[schemars(extend("x-address" = "url"))]
    url: String,
    /// Added to the URL, encoded. A list repeats its name, and null is left out.
    #[schemars(with = "Option<Map<String, Value>>")]
    query: Option<Members>,
    /// Request headers. A list repeats its name, and null leaves out one that is sent by default.
    #[schemars(with = "Option<Map<String, Value>>")]
    headers: Option<Members>,
    /// A JSON body.
    #[serde(
        default,
        deserialize_with = "formats::args::present",
        skip_serializing_if = "Option::is_none"
    )]
    json: Option<Json>,
    /// A URL-encoded form body.
    #[schemars(with = "Option<Map<String, Value>>")]
    form: Option<Members>,
    /// A text body.
    body: Option<String>,
    /// A file in a granted folder, streamed as the body.
    #[schemars(extend("x-address" = "path"))]
    body_file: Option<String>,
    /// A token for `Authorization: Bearer`.
    bearer: Option<String>,
    /// Credentials for `Authorization: Basic`.
    basic: Option<Basic>,
    /// Statuses from 400 up that are no failure, such as `[404, 5xx]`.
    #[serde(default)]
    accept: Vec<Status>,
    /// Statuses, beside 502 and 504, after which an unsafe request may have had its effect, such as `[500]`.
    #[serde(default)]
    in_doubt: Vec<Status>,
    /// How many redirects to follow. With 0, a redirect is the result.
    #[serde(default = "ten")]
    redirects: u8,
    /// How to read the response's body. Default: by its `Content-Type`.
    format: Option<Format>,
    /// A file in a granted folder, to stream the response's body to.
    #[schemars(extend("x-address" = "path"))]
    save_to: Option<String>,
}

fn ten() -> u8 {
    10
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Basic {
    username: String,
    #[serde(default)]
    password: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(
    untagged,
    expecting = "expected a status such as 404, or a class such as 4xx"
)]
enum Status {
    One(u16),
    Class(String),
}

impl Status {
    fn range(&self, argument: &str) -> Result<std::ops::RangeInclusive<u16>> {
        let (first, span) = match self {
            Self::One(status) => (Some(*status), 0),
            Self::Class(text) => match text.to_ascii_lowercase().strip_suffix("xx") {
                Some(digit) => (format!("{digit}00").parse().ok(), 99),
                None => (text.parse().ok(), 0),
            },
        };
        let first = first.filter(|status| (100..600).contains(status));
        let refuse = || {
            Failure::invalid_arguments(format!("`{argument}` takes statuses such as 404 or 4xx"))
        };
        first.map(|first| first..=first + span).ok_or_else(refuse)
    }
}

fn statuses(argument: &str, list: &[Status]) -> Result<Vec<u16>> {
    let mut statuses = Vec::new();
    for status in list {
        statuses.extend(status.range(argument)?);
    }
    Ok(statuses)
}

impl Args {
    /// Sends the request with the step's method, or else with the one in the arguments.
    pub fn perform(&self, method: Option<&str>, call: &Call) -> Result<Reply> {
        let method = match (method, &self.method) {
            (Some(method), None) => method.into(),
            (None, Some(method)) => method.to_ascii_uppercase(),
            _ => {
                return Err(Failure::invalid_arguments(
                    "`method` goes with http/request, and only there",
                ));
            }
        };
        self.exchange(&method, call, &Staged::commit)
    }

    pub fn destination(&self) -> Result<Option<Path>> {
        self.save_to.as_deref().map(Path::follow).transpose()
    }

    /// `keep` moves a complete download to its destination.
    pub fn exchange(
        &self,
        method: &str,
        call: &Call,
        keep: &dyn Fn(&Staged) -> Result<()>,
    ) -> Result<Reply> {
        // Validate everything before anything is sent.
        let accepted = statuses("accept", &self.accept)?;
        let request = self.request(method, call)?;
        let wants_raw = request.asks_for_identity();
        let staged = self
            .destination()?
            .map(|path| Staged::new(&path, call))
            .transpose()?;

        let FinalResponse {
            mut response,
            may_have_acted,
        } = request.send(self.redirects)?;
        let status = response.status();
        if status >= 400 && !accepted.contains(&status) {
            let failure = crate::body::failure(response);
            return Err(if may_have_acted {
                after_redirect(failure)
            } else {
                failure
            });
        }
        // Only a success holds the file that was asked for.
        let reply = match staged.filter(|_| (200..300).contains(&status)) {
            Some(mut staged) => {
                Reply::save(&mut response, &mut staged, wants_raw).and_then(|reply| {
                    keep(&staged)?;
                    Ok(reply)
                })
            }
            None => Reply::read(&mut response, self.format, wants_raw),
        };
        reply.map_err(|failure| {
            if is_safe(method) {
                failure
            } else {
                crate::send::in_doubt(failure)
            }
        })
    }

    fn request(&self, method: &str, call: &Call) -> Result<Outgoing> {
        let url = Url::parse(&self.url, &urlencoded("query", &self.query)?)?;
        let (payload, content_type) = self.payload()?;
        let mut headers = pairs("headers", &self.headers)?;
        headers
            .iter_mut()
            .for_each(|(name, _)| name.make_ascii_lowercase());
        let is_given = |name: &str| {
            let mut given = self.headers.iter().flat_map(Members::keys);
            given.any(|it| it.eq_ignore_ascii_case(name))
        };
        let authorization = match (&self.bearer, &self.basic, is_given("authorization")) {
            (None, None, _) => None,
            // A token that was read from a file often ends in a newline.
            (Some(token), None, false) => Some(format!("Bearer {}", token.trim())),
            (None, Some(Basic { username, .. }), false) if username.contains(':') => {
                return Err(Failure::invalid_arguments(
                    "`basic.username` cannot hold a colon",
                ));
            }
            (None, Some(Basic { username, password }), false) => Some(format!(
                "Basic {}",
                STANDARD.encode(format!("{username}:{password}"))
            )),
            _ => {
                let message = "give only one of `bearer`, `basic` and an `authorization` header";
                return Err(Failure::invalid_arguments(message));
            }
        };
        let defaults = [
            ("authorization", authorization),
            ("content-type", content_type.map(String::from)),
            ("accept", Some("*/*".into())),
            // A range of a compressed body could not be decompressed.
            (
                "accept-encoding",
                (!is_given("range")).then(|| "gzip".into()),
            ),
            ("user-agent", Some("backstitch".into())),
            (
                "idempotency-key",
                (!is_safe(method)).then(|| call.idempotency_key.clone()),
            ),
            ("traceparent", call.traceparent()),
        ];
        for (name, value) in defaults.into_iter().filter(|(name, _)| !is_given(name)) {
            headers.extend(value.map(|value| (name.into(), value)));
        }
        // A length that is not the body's would leave the server waiting, or cut the body short.
        headers.retain(|(name, _)| name != "content-length");
        Ok(Outgoing {
            method: method.into(),
            url,
            headers,
            payload,
            in_doubt_statuses: statuses("in_doubt", &self.in_doubt)?,
        })
    }

    fn payload(&self) -> Result<(Payload, Option<&'static str>)> {
        let (payload, content_type) = match (&self.json, &self.form, &self.body, &self.body_file) {
            (None, None, None, None) => return Ok((Payload::None, None)),
            (Some(json), None, None, None) => {
                (Payload::Text(json.get().into()), "application/json")
            }
            (None, Some(_), None, None) => {
                let form = urlencoded("form", &self.form)?;
                (Payload::Text(form), "application/x-www-form-urlencoded")
            }
            (None, None, Some(text), None) => {
                (Payload::Text(text.clone()), "text/plain; charset=utf-8")
            }
            (None, None, None, Some(path)) => (
                Payload::File(Path::follow(path)?),
                "application/octet-stream",
            ),
            _ => {
                let message = "give only one of `json`, `form`, `body` and `body_file`";
                return Err(Failure::invalid_arguments(message));
            }
        };
        Ok((payload, Some(content_type)))
    }
}

fn pairs(argument: &str, map: &Option<Members>) -> Result<Vec<(String, String)>> {
    let mut pairs = Vec::new();
    for (name, value) in map.iter().flatten() {
        for value in value.items().unwrap_or_else(|| vec![value.clone()]) {
            if value.is_nested() {
                return Err(Failure::invalid_arguments(format!(
                    "`{argument}.{name}` must be text, a number, a boolean or a list of those"
                )));
            }
            if !value.is_null() {
                pairs.push((name.clone(), value.text().into()));
            }
        }
    }
    Ok(pairs)
}

fn urlencoded(argument: &str, map: &Option<Members>) -> Result<String> {
    let pair = |(name, value): &(String, String)| format!("{}={}", encode(name), encode(value));
    Ok(Vec::from_iter(pairs(argument, map)?.iter().map(pair)).join("&"))
}
