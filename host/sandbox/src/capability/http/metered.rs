//! Counts the bytes of HTTP bodies against the call's limit.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use tokio::time::{Sleep, sleep};
use wasmtime_wasi_http::{Error, WasiBody};

use crate::capability::session::SharedSession;
use crate::limits::ByteSize;

pub(crate) struct Metered {
    body: WasiBody,
    session: Arc<SharedSession>,
    limit: u64,
    too_large: fn(Option<u64>) -> Error,
    /// How long the guest will wait for the next bytes.
    stall_timeout: Option<Duration>,
    waiting: Option<Pin<Box<Sleep>>>,
}

impl Metered {
    pub fn sent(body: WasiBody, session: Arc<SharedSession>, limit: u64) -> Self {
        Self {
            body,
            session,
            limit,
            too_large: Error::HttpRequestBodySize,
            stall_timeout: None,
            waiting: None,
        }
    }

    pub fn received(
        body: WasiBody,
        session: Arc<SharedSession>,
        limit: u64,
        stall_timeout: Option<Duration>,
    ) -> Self {
        Self {
            too_large: Error::HttpResponseBodySize,
            stall_timeout,
            ..Self::sent(body, session, limit)
        }
    }
}

impl Body for Metered {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) else {
            let Some(stall_timeout) = self.stall_timeout else {
                return Poll::Pending;
            };
            ready!(
                self.waiting
                    .get_or_insert_with(|| Box::pin(sleep(stall_timeout)))
                    .as_mut()
                    .poll(cx)
            );
            return Poll::Ready(Some(Err(Error::ConnectionReadTimeout)));
        };
        self.waiting = None;
        if let Some(data) = frame
            .as_ref()
            .and_then(|frame| frame.as_ref().ok()?.data_ref())
        {
            let size = data.len() as u64;
            if self
                .session
                .capabilities
                .http
                .bytes
                .fetch_add(size, Relaxed)
                + size
                > self.limit
            {
                self.session.hint(format!(
                    "one call may send and receive {} over HTTP",
                    ByteSize(self.limit)
                ));
                return Poll::Ready(Some(Err((self.too_large)(Some(self.limit)))));
            }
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
