//! Reads a request's body, within its limits of size, time and memory.

use axum::body::{Body, HttpBody};
use axum::http::StatusCode;
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Duration, Instant, timeout_at};

use super::guard::{ApiCaller, RouteAccess};
use crate::Problem;
use crate::tenants::RequestLimiter;

/// Bytes a second. A body that comes more slowly is cut off.
const SLOWEST: f64 = 16_384.0;

/// A cancel or an undo does not wait for memory, so it cannot be large.
const MAX_STOP_BODY: u64 = 1 << 20;

/// Counts a body towards the memory that its tenant's requests may use.
pub type BodyPermit = Option<OwnedSemaphorePermit>;

impl ApiCaller {
    /// An empty body counts as the default. Whatever its media type, any other must be JSON.
    pub async fn json<T: DeserializeOwned + Default>(
        &self,
        body: Body,
    ) -> Result<(T, BodyPermit), Problem> {
        let limit = self.tenant.node.options.max_body;
        let (bytes, body_permit) = self
            .bytes(
                body,
                if self.access == RouteAccess::Stop {
                    MAX_STOP_BODY
                } else {
                    limit
                },
            )
            .await?;
        if bytes.trim_ascii().is_empty() {
            return Ok((T::default(), body_permit));
        }
        let malformed = |error: &dyn std::fmt::Display| {
            Problem::bad_request(format!(
                "the body is not the JSON that this route takes: {:.500}",
                error.to_string()
            ))
        };
        let text = str::from_utf8(&bytes).map_err(|error| malformed(&error))?;
        let text = backstitch_core::json::prepare(text);
        let mut reader = serde_json::Deserializer::from_str(&text);
        let value =
            serde_path_to_error::deserialize(&mut reader).map_err(|error| malformed(&error))?;
        reader
            .end()
            .map(|()| (value, body_permit))
            .map_err(|error| malformed(&error))
    }

    pub async fn bytes(
        &self,
        mut body: Body,
        limit: u64,
    ) -> Result<(Vec<u8>, BodyPermit), Problem> {
        let too_large = || {
            Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("the body is larger than the limit of {limit} bytes; send less"),
            )
        };
        let stated = body.size_hint();
        if stated.lower() > limit {
            return Err(too_large());
        }
        let body_permit = match self.access {
            RouteAccess::Stop => None,
            _ => self
                .tenant
                .limiter
                .bodies
                .clone()
                .acquire_many_owned(RequestLimiter::kibibytes(stated.upper().unwrap_or(limit)))
                .await
                .ok(),
        };
        let (mut bytes, began, stall_timeout) = (
            Vec::new(),
            Instant::now(),
            self.tenant.node.options.client_timeout,
        );
        loop {
            let earned = began + Duration::from_secs_f64(bytes.len() as f64 / SLOWEST);
            let frame = timeout_at(earned.min(Instant::now()) + stall_timeout, body.frame()).await;
            let Some(frame) = frame.map_err(|_| {
                Problem::new(StatusCode::REQUEST_TIMEOUT, "the body came too slowly")
            })?
            else {
                return Ok((bytes, body_permit));
            };
            let frame = frame
                .map_err(|error| Problem::bad_request(format!("the body was cut off: {error}")))?;
            bytes.extend_from_slice(frame.data_ref().map_or(&[], |data| data));
            if bytes.len() as u64 > limit {
                return Err(too_large());
            }
        }
    }
}
