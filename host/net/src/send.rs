//! Sends a request, and sends it again where that cannot repeat an effect.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Request, Response, header};
use hyper::body::Incoming;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::capture_connection;

use crate::connect::{Connector, Dialling, watch_dialling};
use crate::error::is_declined;
use crate::replay::Reader;
use crate::tasks::gathering;
use crate::{Body, Replay, SendError, SendErrorKind};

/// The wait before each further try. A connection that retires needs none, but a busy server does.
const PAUSES_MS: [u64; 10] = [0, 0, 5, 10, 20, 40, 80, 160, 320, 320];

/// How long a request waits. `None` is for ever.
#[derive(Clone, Copy, Default)]
pub struct Timeouts {
    /// For a connection.
    pub connect: Option<Duration>,
    /// From then, for the head of the answer.
    pub answer: Option<Duration>,
}

/// Sends requests. Clones share their connections.
#[derive(Clone)]
pub struct Sender(pub(crate) Arc<Client<Connector, Reader>>);

/// Says in a request's headers that it has a body, if no length does.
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

/// A try that got no answer.
struct Miss {
    error: SendError,
    /// Whether another try is harmless, and may well go better.
    is_passing: bool,
}

impl From<SendError> for Miss {
    fn from(error: SendError) -> Self {
        Self {
            error,
            is_passing: false,
        }
    }
}

impl Sender {
    /// Gives the answer once its head has come. `connected` is called when the request starts to leave.
    ///
    /// A request that the server did not take is sent again, and so is a safe one whose pooled
    /// connection closed.
    pub async fn send(
        &self,
        request: Request<Body>,
        patience: Timeouts,
        connected: impl FnOnce(),
    ) -> Result<Response<Incoming>, SendError> {
        let (head, body) = request.into_parts();
        self.send_parts(&head, &Replay::new(body), patience, connected)
            .await
    }

    /// Like [`send`](Self::send), for a caller that may then send the body elsewhere.
    pub async fn send_parts(
        &self,
        head: &Parts,
        body: &Replay,
        patience: Timeouts,
        connected: impl FnOnce(),
    ) -> Result<Response<Incoming>, SendError> {
        let (mut connected, mut pauses) = (Some(connected), PAUSES_MS.into_iter());
        loop {
            let miss = match self.try_once(head, body, patience, &mut connected).await {
                Ok(response) => return Ok(response),
                Err(miss) => miss,
            };
            match pauses.next().filter(|_| miss.is_passing) {
                None => return Err(miss.error),
                Some(0) => {}
                Some(ms) => tokio::time::sleep(Duration::from_millis(ms)).await,
            }
        }
    }

    async fn try_once(
        &self,
        head: &Parts,
        body: &Replay,
        patience: Timeouts,
        connected: &mut Option<impl FnOnce()>,
    ) -> Result<Response<Incoming>, Miss> {
        let reader = body.reader().ok_or(SendErrorKind::BodySpent.unsent())?;
        let mut request = Request::from_parts(head.clone(), reader);
        let mut connection = capture_connection(&mut request);
        let mut response = pin!(gathering(watch_dialling(self.0.request(request))));
        let connecting = async {
            tokio::select! {
                biased;
                response = &mut response => Some(response),
                () = async { connection.wait_for_connection_metadata().await; } => None,
            }
        };
        let early = within(patience.connect, connecting).await;
        let early = early.ok_or(SendErrorKind::ConnectTimeout.unsent())?;
        if connection.connection_metadata().is_some()
            && let Some(connected) = connected.take()
        {
            connected();
        }
        let (response, dialling) = match early {
            Some(response) => response,
            None => within(patience.answer, response).await.ok_or(SendError {
                kind: SendErrorKind::ReadTimeout,
                is_unsent: false,
            })?,
        };
        response.map_err(|error| {
            let kind = SendErrorKind::of(&error);
            let is_unsent = error.is_connect() || !body.is_touched();
            let has_closed_first = is_unsent
                && dialling != Dialling::Failed
                && matches!(kind, SendErrorKind::Terminated | SendErrorKind::Protocol);
            if has_closed_first || is_declined(&error) {
                return Miss {
                    error: SendErrorKind::Declined.unsent(),
                    is_passing: true,
                };
            }
            // A new connection that closes says that the server is at fault, and not the pool.
            let is_stale =
                dialling == Dialling::Spared && matches!(kind, SendErrorKind::Terminated);
            Miss {
                error: SendError { kind, is_unsent },
                is_passing: is_stale && head.method.is_safe() && body.is_whole(),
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
