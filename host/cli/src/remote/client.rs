//! Requests to a server, and its refusals as the errors that a local runtime would give.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use backstitch_runtime::Error;
use backstitch_server::Problem;
use backstitch_tls::{Trust, https_client};
use reqwest::header::{AUTHORIZATION, HeaderValue};
use reqwest::{Method, RequestBuilder, Response, StatusCode, Url, redirect};
use serde::de::DeserializeOwned;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// How often a request is made again when the tenant is past its request rate. Only a `GET` is.
const MAX_RETRIES: u32 = 10;

pub struct ApiClient {
    http: reqwest::Client,
    base: Url,
    token: HeaderValue,
}

impl ApiClient {
    pub fn new(url: &str) -> Result<Self> {
        let base = Url::parse(url)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"));
        let base =
            base.context("--server is not an HTTP URL; write it as in http://127.0.0.1:7707")?;
        let token = std::env::var("BACKSTITCH_TOKEN")
            .ok()
            .filter(|token| !token.trim().is_empty());
        let token = token.context("a server needs a token; set BACKSTITCH_TOKEN to the one that `tenant add` or `token add` printed")?;
        let mut token = HeaderValue::from_str(&format!("Bearer {}", token.trim()))
            .map_err(|_| anyhow!("BACKSTITCH_TOKEN does not hold a token"))?;
        token.set_sensitive(true);

        let mut http = reqwest::Client::builder()
            .connect_timeout(CONNECT_TIMEOUT)
            .redirect(redirect::Policy::none());
        let mut trust = Trust::default();
        if base.scheme() == "http" {
            // A proxy would see the token.
            http = http.no_proxy();
        } else {
            trust = Trust::system().map_err(|why| {
                anyhow!("cannot load the system's certificates ({why}); install them, or set SSL_CERT_FILE")
            })?;
        }
        let http = http.tls_backend_preconfigured(https_client(trust, None));
        Ok(Self {
            http: http.build()?,
            base,
            token,
        })
    }

    /// `path` is what follows `/v1`.
    pub fn request(&self, method: Method, path: &[&str]) -> RequestBuilder {
        let mut url = self.base.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().push("v1").extend(path);
        }
        self.http
            .request(method, url)
            .header(AUTHORIZATION, self.token.clone())
    }

    pub fn get(&self, path: &[&str]) -> RequestBuilder {
        self.request(Method::GET, path)
    }

    pub async fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, Error> {
        let body = self.send(request).await?.bytes().await;
        let body = body.map_err(|error| self.unreachable(error))?;
        backstitch_core::json::from_str(&String::from_utf8_lossy(&body)).map_err(|error| {
            Error::Unavailable(format!(
                "the server's answer is not one of Backstitch's: {error}; check --server"
            ))
        })
    }

    pub async fn send(&self, request: RequestBuilder) -> Result<Response, Error> {
        let request = request.build().map_err(|error| self.unreachable(error))?;
        for _ in 0..MAX_RETRIES {
            let Some(request) = request
                .try_clone()
                .filter(|request| request.method() == Method::GET)
            else {
                break;
            };
            match self.send_once(request).await {
                Err(Error::OverQuota(_)) => tokio::time::sleep(Duration::from_secs(1)).await,
                answer => return answer,
            }
        }
        self.send_once(request).await
    }

    async fn send_once(&self, request: reqwest::Request) -> Result<Response, Error> {
        let response = self
            .http
            .execute(request)
            .await
            .map_err(|error| self.unreachable(error))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let (detail, errors) = match response.json::<Problem>().await {
            Ok(problem) => (problem.detail, problem.errors),
            Err(_) => (
                format!(
                    "{} answered {status}, and not as a Backstitch server does; check --server",
                    self.origin()
                ),
                Vec::new(),
            ),
        };
        Err(match status {
            _ if !errors.is_empty() => Error::Inputs(errors),
            StatusCode::NOT_FOUND => Error::NotFound(detail),
            StatusCode::TOO_MANY_REQUESTS => Error::OverQuota(detail),
            _ if status.is_server_error() => Error::Unavailable(detail),
            _ => Error::Refused(detail),
        })
    }

    pub fn unreachable(&self, error: reqwest::Error) -> Error {
        let cause = anyhow::Error::from(error.without_url());
        Error::Unavailable(format!(
            "no usable answer from {}: {}; check that `backstitch serve` is running there",
            self.origin(),
            cause.root_cause()
        ))
    }

    fn origin(&self) -> String {
        self.base.origin().ascii_serialization()
    }
}
