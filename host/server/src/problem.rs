//! Errors as RFC 9457 has them.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use backstitch_runtime::Error;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const MEDIA_TYPE: &str = "application/problem+json";

/// Why a request was not served.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Problem {
    /// The HTTP status.
    pub status: u16,
    /// Its name.
    pub title: String,
    /// The cause and the cure.
    pub detail: String,
    /// Each input that is missing, unknown or invalid.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub errors: Vec<String>,
    #[serde(skip)]
    is_retryable: bool,
}

impl Problem {
    /// `detail` gives the cause, and what to do about it.
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self {
            status: status.as_u16(),
            title: status.canonical_reason().unwrap_or_default().into(),
            detail: detail.into(),
            errors: Vec::new(),
            is_retryable: matches!(
                status,
                StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE
            ),
        }
    }

    pub(crate) fn bad_request(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub(crate) fn not_found(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, detail)
    }

    pub(crate) fn over_quota(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, detail)
    }

    /// Has it sent with `Retry-After`.
    pub(crate) fn retryable(self) -> Self {
        Self {
            is_retryable: true,
            ..self
        }
    }
}

impl std::fmt::Display for Problem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.detail)
    }
}

impl std::error::Error for Problem {}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let status = match &error {
            Error::Workflow(diagnostics) => {
                return Self::new(StatusCode::UNPROCESSABLE_ENTITY, diagnostics.render(false));
            }
            Error::Inputs(_) | Error::Invalid(_) => StatusCode::UNPROCESSABLE_ENTITY,
            Error::NotFound(_) => StatusCode::NOT_FOUND,
            Error::Refused(_) => StatusCode::CONFLICT,
            Error::OverQuota(_) => StatusCode::TOO_MANY_REQUESTS,
            Error::Damaged(_) => StatusCode::INTERNAL_SERVER_ERROR,
            // The message may name the operator's files and hosts, so only the log gets it.
            Error::Unavailable(_) => {
                tracing::error!("{error}");
                let detail = "the server cannot go on just now, and its log says why; nothing is lost, so try again";
                return Self::new(StatusCode::SERVICE_UNAVAILABLE, detail);
            }
        };
        let problem = Self::new(status, error.to_string());
        match error {
            Error::Inputs(errors) => Self { errors, ..problem },
            _ => problem,
        }
    }
}

impl From<backstitch_store::Error> for Problem {
    fn from(error: backstitch_store::Error) -> Self {
        Error::from(error).into()
    }
}

impl From<tokio::task::JoinError> for Problem {
    fn from(error: tokio::task::JoinError) -> Self {
        Error::Unavailable(format!("a request failed: {error}")).into()
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut response =
            (status, [(header::CONTENT_TYPE, MEDIA_TYPE)], Json(&self)).into_response();
        let headers = response.headers_mut();
        if self.is_retryable {
            headers.insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        }
        if status == StatusCode::UNAUTHORIZED {
            headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}
