//! The error responses that the gateway itself sends.

use backstitch_net::Body;
use http::{HeaderName, HeaderValue, Response, StatusCode, header};
use http_body_util::BodyExt;

pub struct ErrorResponse {
    status: StatusCode,
    detail: String,
    header: Option<(HeaderName, HeaderValue)>,
}

impl ErrorResponse {
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self {
            status,
            detail: detail.into(),
            header: None,
        }
    }

    pub fn bad_request(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub fn with(self, name: HeaderName, value: &str) -> Self {
        Self {
            header: value.parse().ok().map(|value| (name, value)),
            ..self
        }
    }

    /// An `application/problem+json` response (RFC 9457).
    pub fn into_response(self) -> Response<Body> {
        let Self {
            status,
            detail,
            header,
        } = self;
        let problem = serde_json::json!({"status": status.as_u16(), "title": status.canonical_reason(), "detail": detail});
        let mut response = Response::new(Body::new(problem.to_string().map_err(Into::into)));
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(
            header::CONTENT_TYPE,
            HeaderValue::from_static("application/problem+json"),
        );
        headers.extend(header);
        response
    }
}
