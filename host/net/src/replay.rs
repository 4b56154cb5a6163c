//! A request's body that can be read again from its start.

use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use hyper::body::{Body as _, Frame, SizeHint};

use crate::{Body, BoxError};

/// How much of a body is kept for resending. An HTTP/2 server may refuse a stream after one
/// flow-control window of it has been sent, which is commonly at most 1MiB.
pub(crate) const MAX_COPY: usize = 2 << 20;

/// A streaming body that keeps a copy of what has been read, until this value is dropped.
pub struct Replay(Arc<Mutex<ReplayState>>);

struct ReplayState {
    source: Body,
    has_ended: bool,
    /// `None` once the body cannot be read again.
    copy: Option<BodyCopy>,
    /// The number of the only reader that may still read. A connection can hold an older one for a
    /// while.
    generation: u32,
    /// Whether hyper has called any method of the current reader.
    was_used: bool,
    /// What the current reader must replay before it continues with the source.
    pending: BodyCopy,
}

#[derive(Clone, Default)]
struct BodyCopy {
    data: Vec<u8>,
    trailers: Option<HeaderMap>,
}

fn lock(shared: &Mutex<ReplayState>) -> MutexGuard<'_, ReplayState> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Replay {
    /// Nothing is read until the body is sent.
    pub fn new(source: Body) -> Self {
        Self(Arc::new(Mutex::new(ReplayState {
            has_ended: source.is_end_stream(),
            source,
            copy: Some(BodyCopy::default()),
            generation: 0,
            was_used: false,
            pending: BodyCopy::default(),
        })))
    }

    /// Whether the body can still be read from its start.
    pub fn can_replay(&self) -> bool {
        lock(&self.0).copy.is_some()
    }

    /// A reader from the start of the body, if that is still possible. Earlier readers fail from now
    /// on.
    pub(crate) fn reader(&self) -> Option<ReplayReader> {
        let mut shared = lock(&self.0);
        shared.pending = shared.copy.clone()?;
        shared.generation += 1;
        shared.was_used = false;
        Some(ReplayReader {
            shared: self.0.clone(),
            generation: shared.generation,
        })
    }

    /// Whether hyper has used the latest reader. If not, nothing was sent: hyper cannot write a
    /// request's head without asking whether a body follows.
    pub(crate) fn was_used(&self) -> bool {
        lock(&self.0).was_used
    }
}

impl Drop for Replay {
    fn drop(&mut self) {
        lock(&self.0).copy = None;
    }
}

impl ReplayState {
    fn next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if !self.pending.data.is_empty() {
            let data = std::mem::take(&mut self.pending.data);
            return Poll::Ready(Some(Ok(Frame::data(data.into()))));
        }
        if let Some(trailers) = self.pending.trailers.take() {
            return Poll::Ready(Some(Ok(Frame::trailers(trailers))));
        }
        if self.has_ended {
            return Poll::Ready(None);
        }
        let frame = ready!(Pin::new(&mut self.source).poll_frame(cx));
        match &frame {
            Some(Ok(frame)) => self.copy = self.copy.take().and_then(|copy| copy.with(frame)),
            Some(Err(_)) => self.copy = None,
            None => self.has_ended = true,
        }
        Poll::Ready(frame)
    }
}

impl BodyCopy {
    fn with(mut self, frame: &Frame<Bytes>) -> Option<Self> {
        match frame.data_ref() {
            Some(data) if self.data.len() + data.len() > MAX_COPY => return None,
            Some(data) => self.data.extend_from_slice(data),
            None => self.trailers = frame.trailers_ref().cloned(),
        }
        Some(self)
    }
}

/// The body of one attempt.
pub(crate) struct ReplayReader {
    shared: Arc<Mutex<ReplayState>>,
    generation: u32,
}

impl ReplayReader {
    /// Marks this reader as used. It gives `None` if a later reader has replaced it.
    fn mark_used(&self) -> Option<MutexGuard<'_, ReplayState>> {
        let mut shared = Some(lock(&self.shared)).filter(|it| it.generation == self.generation)?;
        shared.was_used = true;
        Some(shared)
    }
}

impl hyper::body::Body for ReplayReader {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match self.mark_used() {
            Some(mut shared) => shared.next(cx),
            None => Poll::Ready(Some(Err("the request has been sent again".into()))),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.mark_used().is_some_and(|it| {
            let has_pending = !it.pending.data.is_empty() || it.pending.trailers.is_some();
            !has_pending && (it.has_ended || it.source.is_end_stream())
        })
    }

    fn size_hint(&self) -> SizeHint {
        let Some(shared) = self.mark_used() else {
            return SizeHint::default();
        };
        let rest = if shared.has_ended {
            Some(0)
        } else {
            shared.source.size_hint().exact()
        };
        // A length would rule out the chunks that trailers need in HTTP/1.1.
        let rest = rest.filter(|_| shared.pending.trailers.is_none());
        rest.map_or_else(SizeHint::default, |rest| {
            SizeHint::with_exact(rest.saturating_add(shared.pending.data.len() as u64))
        })
    }
}
