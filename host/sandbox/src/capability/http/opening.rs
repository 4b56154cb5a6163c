//! Finds out whether a request has a body, before its head says so.
//!
//! A guest hands over the head first, and only then writes the body or finishes an empty one.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use backstitch_net::{Body, BoxError, announce_body};
use bytes::Bytes;
use http::{HeaderValue, Method, Request, header};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Frame};

/// How long a head is held for a guest that is idle, and so may be waiting for the answer.
const IDLE_WAIT: Duration = Duration::from_millis(50);
/// A guest that never idles may be asking for the answer in a loop.
const MAX_WAITS: u32 = 100;

/// Whether a guest is running or only lacks a CPU, as against waiting for something.
#[derive(Clone, Default)]
pub(crate) struct Activity(Arc<AtomicU32>);

/// The guest is busy while one of these lasts.
pub(crate) struct Busy(Activity);

impl Activity {
    pub fn busy(&self) -> Busy {
        self.0.fetch_add(1, Relaxed);
        Busy(self.clone())
    }

    async fn idles(&self) {
        for _ in 0..MAX_WAITS {
            tokio::time::sleep(IDLE_WAIT).await;
            if self.0.load(Relaxed) == 0 {
                return;
            }
        }
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}

/// Gives the request with a body that knows itself to be empty, if the guest finishes it unwritten.
pub(super) async fn settle(request: Request<Body>, guest: &Activity) -> Request<Body> {
    let (mut head, mut body) = request.into_parts();
    let length = head.headers.get(header::CONTENT_LENGTH);
    if length.is_none_or(|it| it == "0") && !body.is_end_stream() {
        body = tokio::select! {
            biased;
            first = body.frame() => match first {
                None => Body::default(),
                first => {
                    announce_body(&mut head.headers);
                    Body::new(Begun { first, rest: body })
                }
            },
            () = guest.idles() => body,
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
struct Begun {
    first: Option<Result<Frame<Bytes>, BoxError>>,
    rest: Body,
}

impl hyper::body::Body for Begun {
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
