//! Sends a request, and sends it again where that cannot repeat an effect.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Request, Response, header};
use hyper::body::Incoming;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::capture_connection;

use crate::connect::{Connector, DialOutcome, with_dial_outcome};
use crate::error::is_declined;
use crate::replay::ReplayReader;
use crate::tasks::group_spawned;
use crate::{Body, Replay, SendError, SendErrorKind};

/// The delay before each retry. A retired connection needs none, but a busy server does.
const RETRY_DELAYS_MS: [u64; 10] = [0, 0, 5, 10, 20, 40, 80, 160, 320, 320];

/// A request's timeouts. `None` means no limit.
#[derive(Clone, Copy, Default)]
pub struct Timeouts {
    /// For getting a connection.
    pub connect: Option<Duration>,
    /// From getting a connection to receiving the response's headers.
    pub response: Option<Duration>,
}

/// Sends requests. Clones share their connections.
#[derive(Clone)]
pub struct Sender(pub(crate) Arc<Client<Connector, ReplayReader>>);

/// Marks a request as chunked, unless it has a `Content-Length`.
///
/// Over HTTP/1.1 the client would otherwise drop the body of a GET or HEAD. HTTP/2 leaves the header out.
pub fn announce_body(headers: &mut HeaderMap) {
    if !headers.contains_key(header::CONTENT_LENGTH) {
        headers.insert(
            header::TRANSFER_ENCODING,
            HeaderValue::from_static("chunked"),
        );
    }
}

/// An attempt that got no response.
struct FailedAttempt {
    error: SendError,
    /// Whether another attempt is safe, and may succeed.
    is_retryable: bool,
}

impl From<SendError> for FailedAttempt {
    fn from(error: SendError) -> Self {
        Self {
            error,
            is_retryable: false,
        }
    }
}

impl Sender {
    /// Returns the response once its headers have arrived. `connected` is called when the request
    /// has a connection.
    ///
    /// A request is sent again if the server did not process it, or if its method is safe and its
    /// pooled connection closed.
    pub async fn send(
        &self,
        request: Request<Body>,
        timeouts: Timeouts,
        connected: impl FnOnce(),
    ) -> Result<Response<Incoming>, SendError> {
        let (head, body) = request.into_parts();
        self.send_parts(&head, &Replay::new(body), timeouts, connected)
            .await
    }

    /// Like [`send`](Self::send), for a caller that may then send the body elsewhere.
    pub async fn send_parts(
        &self,
        head: &Parts,
        body: &Replay,
        timeouts: Timeouts,
        connected: impl FnOnce(),
    ) -> Result<Response<Incoming>, SendError> {
        let (mut connected, mut delays) = (Some(connected), RETRY_DELAYS_MS.into_iter());
        loop {
            let failed = match self.try_once(head, body, timeouts, &mut connected).await {
                Ok(response) => return Ok(response),
                Err(failed) => failed,
            };
            match delays.next().filter(|_| failed.is_retryable) {
                None => return Err(failed.error),
                Some(0) => {}
                Some(ms) => tokio::time::sleep(Duration::from_millis(ms)).await,
            }
        }
    }

    async fn try_once(
        &self,
        head: &Parts,
        body: &Replay,
        timeouts: Timeouts,
        connected: &mut Option<impl FnOnce()>,
    ) -> Result<Response<Incoming>, FailedAttempt> {
        let reader = body
            .reader()
            .ok_or(SendErrorKind::BodyNotReplayable.unsent())?;
        let mut request = Request::from_parts(head.clone(), reader);
        let mut connection = capture_connection(&mut request);
        let mut response = pin!(group_spawned(with_dial_outcome(self.0.request(request))));
        let connecting = async {
            tokio::select! {
                biased;
                response = &mut response => Some(response),
                () = async { connection.wait_for_connection_metadata().await; } => None,
            }
        };
        let early = within(timeouts.connect, connecting).await;
        let early = early.ok_or(SendErrorKind::ConnectTimeout.unsent())?;
        if connection.connection_metadata().is_some()
            && let Some(connected) = connected.take()
        {
            connected();
        }
        let (response, dial_outcome) = match early {
            Some(response) => response,
            None => within(timeouts.response, response).await.ok_or(SendError {
                kind: SendErrorKind::ReadTimeout,
                is_unsent: false,
            })?,
        };
        response.map_err(|error| {
            let kind = SendErrorKind::of(&error);
            let is_unsent = error.is_connect() || !body.was_used();
            let has_closed_first = is_unsent
                && dial_outcome != DialOutcome::Failed
                && matches!(kind, SendErrorKind::Terminated | SendErrorKind::Protocol);
            if has_closed_first || is_declined(&error) {
                return FailedAttempt {
                    error: SendErrorKind::Declined.unsent(),
                    is_retryable: true,
                };
            }
            // Only a pooled connection can be stale. If a new one closes, the server has a problem.
            let is_stale =
                dial_outcome == DialOutcome::Pooled && matches!(kind, SendErrorKind::Terminated);
            FailedAttempt {
                error: SendError { kind, is_unsent },
                is_retryable: is_stale && head.method.is_safe() && body.can_replay(),
            }
        })
    }
}

async fn within<F: Future>(limit: Option<Duration>, work: F) -> Option<F::Output> {
    match limit {
        Some(limit) => tokio::time::timeout(limit, work).await.ok(),
        None => Some(work.await),
    }
}
