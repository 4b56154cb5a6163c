//! A `workflow` or `interrupt` route: checks a request, and turns it into the `request` variable.

use std::sync::Arc;

use backstitch_core::Json;
use backstitch_net::Body;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use http::request::Parts;
use http::{HeaderMap, Method, Request, Response, StatusCode, header};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use ring::hmac;
use tokio::sync::SemaphorePermit;
use tokio::time::{Duration, Instant, timeout_at};

use crate::dispatch::MatchedRequest;
use crate::error_response::ErrorResponse;
use crate::{Delivery, FrontState};
use backstitch_net::config::{Hook, REQUEST_FIELDS, Signature};

/// The slowest accepted upload, in bytes a second.
const MIN_UPLOAD_RATE: f64 = 16_384.0;

impl FrontState {
    pub async fn deliver(
        &self,
        hook: &Arc<Hook>,
        matched: MatchedRequest<'_>,
        request: Request<Body>,
    ) -> Result<Response<Body>, ErrorResponse> {
        let (head, body) = request.into_parts();
        if !hook.methods.contains(&head.method) {
            let allowed = hook
                .methods
                .iter()
                .map(Method::as_str)
                .collect::<Vec<_>>()
                .join(", ");
            let detail = format!("this route takes {allowed}; its `methods` can add others");
            return Err(ErrorResponse::new(StatusCode::METHOD_NOT_ALLOWED, detail)
                .with(header::ALLOW, &allowed));
        }
        let (bytes, _reserved) = self.read(body, hook.max_body).await?;
        if let Some(signature) = hook
            .signature
            .as_ref()
            .filter(|it| !is_signed(it, &head.headers, &bytes))
        {
            let detail = format!(
                "the header {} must hold the body's signature",
                signature.header
            );
            return Err(ErrorResponse::new(StatusCode::UNAUTHORIZED, detail));
        }
        let delivery = Delivery {
            variables: Json::object([("request", describe(&head, &matched.host, &bytes)?)]),
            route: matched.route,
            context: matched.context,
        };
        drop(bytes);
        Ok(self.backend.deliver(hook.clone(), delivery).await)
    }

    /// Reads a body within the shared memory budget. That is charged as bytes arrive, so a client
    /// cannot exhaust it by declaring a large `Content-Length`.
    async fn read(
        &self,
        mut body: Body,
        limit: u64,
    ) -> Result<(Vec<u8>, Option<SemaphorePermit<'_>>), ErrorResponse> {
        let (mut bytes, mut reserved, began) =
            (Vec::new(), None::<SemaphorePermit<'_>>, Instant::now());
        let too_large = || {
            ErrorResponse::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("the body is larger than this route's `max_body` of {limit} bytes"),
            )
        };
        if body.size_hint().lower() > limit {
            return Err(too_large());
        }
        loop {
            let earned = Duration::from_secs_f64(bytes.len() as f64 / MIN_UPLOAD_RATE);
            let data = match timeout_at(began + self.client_timeout + earned, body.frame()).await {
                Ok(None) => return Ok((bytes, reserved)),
                Ok(Some(Ok(frame))) => frame.into_data().unwrap_or_default(),
                Ok(Some(Err(_))) | Err(_) => {
                    return Err(ErrorResponse::new(
                        StatusCode::REQUEST_TIMEOUT,
                        "the body was cut off, or came too slowly",
                    ));
                }
            };
            if (bytes.len() + data.len()) as u64 > limit {
                return Err(too_large());
            }
            let more = self
                .body_budget
                .try_acquire_many(data.len() as u32)
                .map_err(|_| {
                    ErrorResponse::new(
                        StatusCode::SERVICE_UNAVAILABLE,
                        "too many bodies are being read; try again",
                    )
                    .with(header::RETRY_AFTER, "1")
                })?;
            match &mut reserved {
                Some(reserved) => reserved.merge(more),
                None => reserved = Some(more),
            }
            bytes.extend_from_slice(&data);
        }
    }
}

/// The header holds the HMAC of the body, in hex or base64. It is compared in constant time.
fn is_signed(signature: &Signature, headers: &HeaderMap, body: &[u8]) -> bool {
    let given = headers
        .get(&signature.header)
        .and_then(|it| it.to_str().ok());
    let given = given.and_then(|given| match &signature.prefix {
        Some(prefix) => given.strip_prefix(prefix),
        None => ["sha1=", "sha256=", "sha512=", ""]
            .iter()
            .find_map(|prefix| given.strip_prefix(prefix)),
    });
    let tag = given.and_then(|text| {
        let bare = text.trim_end_matches('=');
        hex::decode(text).ok().or_else(|| {
            STANDARD_NO_PAD
                .decode(bare)
                .or_else(|_| URL_SAFE_NO_PAD.decode(bare))
                .ok()
        })
    });
    tag.is_some_and(|tag| hmac::verify(&signature.key, body, &tag).is_ok())
}

fn describe(head: &Parts, host: &str, body: &[u8]) -> Result<Json, ErrorResponse> {
    let headers = head.headers.keys().map(|name| {
        let values = head
            .headers
            .get_all(name)
            .iter()
            .map(|it| String::from_utf8_lossy(it.as_bytes()));
        (name.as_str(), values.collect::<Vec<_>>().join(", ").into())
    });
    let text = String::from_utf8_lossy(body);
    let values = [
        head.method.as_str().into(),
        host.into(),
        head.uri.path().into(),
        form(head.uri.query().unwrap_or_default()),
        Json::object(headers),
        parse(&head.headers, &text, std::str::from_utf8(body).is_ok())?,
        (&*text).into(),
    ];
    Ok(Json::object(REQUEST_FIELDS.into_iter().zip(values)))
}

/// Parses a form. If a name is repeated, its last value counts.
fn form(text: &str) -> Json {
    Json::object(
        url::form_urlencoded::parse(text.as_bytes())
            .map(|(name, value)| (name.into_owned(), (&*value).into())),
    )
}

fn parse(headers: &HeaderMap, text: &str, is_utf8: bool) -> Result<Json, ErrorResponse> {
    let text = text.trim_start_matches('\u{feff}');
    let media_type = headers
        .get(header::CONTENT_TYPE)
        .and_then(|it| it.to_str().ok()?.split(';').next());
    let media_type = media_type.unwrap_or_default().trim().to_ascii_lowercase();
    if !is_utf8 {
        Err(ErrorResponse::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "the body must be UTF-8 text, and not compressed",
        ))
    } else if text.is_empty() {
        Ok(Json::Null)
    } else if media_type.ends_with("/json") || media_type.ends_with("+json") {
        Json::parse(text).map_err(|why| {
            ErrorResponse::bad_request(format!(
                "the body is not the JSON that its type says: {why:.500}"
            ))
        })
    } else if let Some(json) = text
        .trim_start()
        .starts_with(['{', '['])
        .then(|| Json::parse(text).ok())
        .flatten()
    {
        // `curl -d` labels every body as a form, even JSON.
        Ok(json)
    } else if media_type == "application/x-www-form-urlencoded" {
        Ok(form(text))
    } else {
        Ok(text.into())
    }
}
