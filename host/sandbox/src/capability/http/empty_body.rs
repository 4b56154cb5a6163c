//! Finds out whether a request has a body, before its headers are sent.
//!
//! A guest hands over the head first, and only then writes the body or finishes an empty one.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use backstitch_net::{Body, BoxError, announce_body};
use bytes::Bytes;
use http::{HeaderValue, Method, Request, header};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Frame};

use crate::activity::Activity;

/// How long a request's head is held back for an idle guest, which may be waiting for the response.
const IDLE_WAIT: Duration = Duration::from_millis(50);
/// A guest that is never idle may be polling for the response in a loop, so the wait is bounded.
const MAX_WAITS: u32 = 100;

async fn wait_until_idle(guest: &Activity) {
    for _ in 0..MAX_WAITS {
        tokio::time::sleep(IDLE_WAIT).await;
        if guest.is_idle() {
            return;
        }
    }
}

/// Waits for the guest to write or finish the body, and sets the framing headers to match.
pub(super) async fn detect(request: Request<Body>, guest: &Activity) -> Request<Body> {
    let (mut head, mut body) = request.into_parts();
    let length = head.headers.get(header::CONTENT_LENGTH);
    if length.is_none_or(|it| it == "0") && !body.is_end_stream() {
        body = tokio::select! {
            biased;
            first = body.frame() => match first {
                None => Body::default(),
                first => {
                    announce_body(&mut head.headers);
                    Body::new(PeekedBody { first, rest: body })
                }
            },
            () = wait_until_idle(guest) => body,
        };
    }
    // Some servers answer 411 to these without a length.
    if body.is_end_stream() && matches!(head.method, Method::POST | Method::PUT | Method::PATCH) {
        let length = head.headers.entry(header::CONTENT_LENGTH);
        length.or_insert(HeaderValue::from_static("0"));
    }
    Request::from_parts(head, body)
}

/// A body whose first frame has been read already.
struct PeekedBody {
    first: Option<Result<Frame<Bytes>, BoxError>>,
    rest: Body,
}

impl hyper::body::Body for PeekedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match self.first.take() {
            None => Pin::new(&mut self.rest).poll_frame(cx),
            first => Poll::Ready(first),
        }
    }
}
