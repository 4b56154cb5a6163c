//! HTTP to a registry: redirects, retries and time limits.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use backstitch_tls::{Trust, https_client};
use bytes::Bytes;
use reqwest::header::{self, HeaderMap, HeaderName, HeaderValue};
use reqwest::{Body, Client, Method, Response, StatusCode, Url, redirect};

use super::error::{ErrorResponse, RequestError, host_of, root_cause};
use super::stall::{STALL_TIMEOUT, UploadProgress};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REDIRECTS: usize = 10;

/// How many times a request is retried when the server is busy or briefly unavailable.
const MAX_RETRIES: u32 = 4;
/// A server that asks for a longer wait is not waited for.
const MAX_WAIT: Duration = Duration::from_secs(60);

/// A body is handed over in pieces of this size, each of which shows that the upload moves.
const PIECE: usize = 64 << 10;
const MAX_ERROR_BODY: u64 = 64 << 10;

#[derive(Clone)]
pub struct RegistryRequest {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl RegistryRequest {
    pub fn new(method: Method, url: Url) -> Self {
        Self {
            method,
            url,
            headers: HeaderMap::new(),
            body: Bytes::new(),
        }
    }

    pub fn header(mut self, name: HeaderName, value: &str) -> Self {
        let value = HeaderValue::from_str(value).expect("our own headers are ASCII");
        self.headers.insert(name, value);
        self
    }

    pub fn body(self, media_type: &str, body: Bytes) -> Self {
        Self { body, ..self }.header(header::CONTENT_TYPE, media_type)
    }
}

/// An `Authorization` header, and a URL on the only origin that may see it.
pub type Authorization<'a> = Option<(&'a Url, &'a HeaderValue)>;

pub struct Transport(Client);

impl Transport {
    /// This blocks, to read the system's certificates.
    pub fn new(is_loopback: bool) -> reqwest::Result<Self> {
        let tls = https_client(Trust::system().unwrap_or_default(), None);
        let mut client = Client::builder()
            .tls_backend_preconfigured(tls)
            .connect_timeout(CONNECT_TIMEOUT)
            // Redirects are followed by hand, since reqwest would not resend a streaming body.
            .redirect(redirect::Policy::none())
            .user_agent(concat!("backstitch/", env!("CARGO_PKG_VERSION")));
        if is_loopback {
            client = client.no_proxy();
        }
        client.build().map(Self)
    }

    /// Returns the final response, whatever its status, after retrying those that may be temporary.
    pub async fn send(
        &self,
        request: &RegistryRequest,
        authorization: Authorization<'_>,
    ) -> Result<Response, RequestError> {
        let mut retries = 0;
        loop {
            let response = self.follow(request.clone(), authorization).await?;
            let first_wait = match response.status().as_u16() {
                429 => Duration::from_secs(2),
                502..=504 => Duration::from_millis(200),
                _ => return Ok(response),
            };
            let wait = retry_after(&response).unwrap_or(first_wait * (1 << retries));
            if retries == MAX_RETRIES || wait > MAX_WAIT {
                return Ok(response);
            }
            drop(response);
            tokio::time::sleep(wait).await;
            retries += 1;
        }
    }

    async fn follow(
        &self,
        mut request: RegistryRequest,
        authorization: Authorization<'_>,
    ) -> Result<Response, RequestError> {
        for _ in 0..=MAX_REDIRECTS {
            let response = self.exchange(&request, authorization).await?;
            match response.status().as_u16() {
                301 | 302 | 307 | 308 => {}
                303 if request.method.is_safe() => {}
                _ => return Ok(response),
            }
            request.url =
                location(&response)?.ok_or(RequestError::Malformed("redirects to nowhere"))?;
        }
        Err(RequestError::Malformed("redirects without end"))
    }

    async fn exchange(
        &self,
        request: &RegistryRequest,
        authorization: Authorization<'_>,
    ) -> Result<Response, RequestError> {
        let mut builder = (self.0.request(request.method.clone(), request.url.clone()))
            .headers(request.headers.clone());
        if let Some((_, value)) =
            authorization.filter(|(owner, _)| owner.origin() == request.url.origin())
        {
            builder = builder.header(header::AUTHORIZATION, value);
        }
        let progress = Arc::new(UploadProgress::new(Instant::now()));
        if !request.method.is_safe() {
            builder = builder.header(header::CONTENT_LENGTH, request.body.len());
        }
        if !request.body.is_empty() {
            builder = builder.body(in_pieces(request.body.clone(), progress.clone()));
        }
        let mut response = std::pin::pin!(builder.send());
        loop {
            let left = progress
                .time_left(Instant::now())
                .map_err(RequestError::Stalled)?;
            if let Ok(response) = tokio::time::timeout(left, &mut response).await {
                return response.map_err(|error| {
                    RequestError::Unreachable(host_of(&request.url), error.without_url())
                });
            }
        }
    }
}

fn in_pieces(body: Bytes, progress: Arc<UploadProgress>) -> Body {
    let pieces = (0..body.len()).step_by(PIECE).map(move |start| {
        let piece = body.slice(start..body.len().min(start + PIECE));
        progress.advance(piece.len(), Instant::now());
        Ok::<_, Infallible>(piece)
    });
    Body::wrap_stream(futures::stream::iter(pieces))
}

pub fn header_text<'a>(response: &'a Response, name: &str) -> Option<&'a str> {
    Some(response.headers().get(name)?.to_str().ok()?.trim())
}

/// It may be relative to the request's URL.
pub fn location(response: &Response) -> Result<Option<Url>, RequestError> {
    let url = header_text(response, "location").map(|text| response.url().join(text));
    url.transpose().or(Err(RequestError::Malformed(
        "gave a `Location` that is no URL",
    )))
}

/// It is a number of seconds, or a date.
fn retry_after(response: &Response) -> Option<Duration> {
    let text = header_text(response, "retry-after")?;
    text.parse().map(Duration::from_secs).ok().or_else(|| {
        let date = httpdate::parse_http_date(text).ok()?;
        Some(date.duration_since(SystemTime::now()).unwrap_or_default())
    })
}

/// Turns any response but a success into an error.
pub async fn error_for_status(response: Response) -> Result<Response, RequestError> {
    let (status, wait): (StatusCode, _) = (response.status(), retry_after(&response));
    if status.is_success() {
        return Ok(response);
    }
    let body = read(response, MAX_ERROR_BODY).await.unwrap_or_default();
    Err(RequestError::Status(ErrorResponse::new(
        status, wait, &body,
    )))
}

/// The body, unless it is longer than `limit`.
pub async fn read(mut response: Response, limit: u64) -> Result<Bytes, RequestError> {
    let mut body = Vec::new();
    loop {
        let chunk = tokio::time::timeout(STALL_TIMEOUT, response.chunk()).await;
        match chunk.or(Err(RequestError::Stalled(STALL_TIMEOUT)))? {
            Ok(Some(chunk)) if (body.len() + chunk.len()) as u64 > limit => {
                return Err(RequestError::TooLong);
            }
            Ok(Some(chunk)) => body.extend_from_slice(&chunk),
            Ok(None) => return Ok(body.into()),
            Err(error) => return Err(RequestError::Truncated(root_cause(&error))),
        }
    }
}
