//! A body that reports each chunk to its request's trace.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use tokio::time::{Sleep, sleep};

use super::{RequestTrace, Side};
use crate::BoxError;

pub struct TracedBody<B> {
    body: B,
    /// Dropped when the body ends, since a plugin may keep the body long after that.
    trace: Option<Arc<RequestTrace>>,
    side: Side,
    stall_timeout: Option<Duration>,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl<B> TracedBody<B> {
    pub fn new(
        body: B,
        trace: Arc<RequestTrace>,
        side: Side,
        stall_timeout: Option<Duration>,
    ) -> Self {
        Self {
            body,
            trace: Some(trace),
            side,
            stall_timeout,
            stalled: None,
        }
    }
}

impl<B: Body<Data = Bytes, Error: Into<BoxError>> + Unpin> Body for TracedBody<B> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let frame = match (Pin::new(&mut self.body).poll_frame(cx), self.stall_timeout) {
            (Poll::Ready(frame), _) => frame.map(|frame| frame.map_err(Into::into)),
            (Poll::Pending, None) => return Poll::Pending,
            (Poll::Pending, Some(stall_timeout)) => {
                ready!(
                    self.stalled
                        .get_or_insert_with(|| Box::pin(sleep(stall_timeout)))
                        .as_mut()
                        .poll(cx)
                );
                Some(Err(
                    io::Error::other("the client stalled in its body").into()
                ))
            }
        };
        self.stalled = None;
        match (&frame, self.trace.take()) {
            (Some(Ok(frame)), Some(trace)) => {
                if let Some(data) = frame.data_ref() {
                    trace.chunk(self.side, data.len() as u64);
                }
                self.trace = Some(trace);
            }
            (Some(Err(error)), Some(trace)) => trace.exception(error),
            _ => {}
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
