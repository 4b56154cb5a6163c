//! A request's body that can be read again from its start.

use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use hyper::body::{Body as _, Frame, SizeHint};

use crate::{Body, BoxError};

/// An HTTP/2 server lets one window of a stream leave before it has taken it, commonly 1MiB at most.
pub(crate) const MAX_COPY: usize = 2 << 20;

/// A body that streams, with a copy of what has been read. The copy ends with this value.
pub struct Replay(Arc<Mutex<Shared>>);

struct Shared {
    source: Body,
    has_ended: bool,
    /// `None` once the body cannot be read again.
    kept: Option<Kept>,
    /// The one reader that may go on. A connection can hold an earlier one for a while.
    turn: u32,
    /// Whether that reader has been asked anything.
    is_touched: bool,
    /// What that reader gets before the rest of the source.
    owed: Kept,
}

#[derive(Clone, Default)]
struct Kept {
    data: Vec<u8>,
    trailers: Option<HeaderMap>,
}

fn lock(shared: &Mutex<Shared>) -> MutexGuard<'_, Shared> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Replay {
    /// Nothing is read until the body is sent.
    pub fn new(source: Body) -> Self {
        Self(Arc::new(Mutex::new(Shared {
            has_ended: source.is_end_stream(),
            source,
            kept: Some(Kept::default()),
            turn: 0,
            is_touched: false,
            owed: Kept::default(),
        })))
    }

    /// Whether the body can still be read from its start.
    pub fn is_whole(&self) -> bool {
        lock(&self.0).kept.is_some()
    }

    /// Reads the body from its start, if it is whole. Earlier readers fail from now on.
    pub(crate) fn reader(&self) -> Option<Reader> {
        let mut shared = lock(&self.0);
        shared.owed = shared.kept.clone()?;
        shared.turn += 1;
        shared.is_touched = false;
        Some(Reader {
            shared: self.0.clone(),
            turn: shared.turn,
        })
    }

    /// Whether the last reader was asked anything. No head is written before that, since a head
    /// says whether a body follows.
    pub(crate) fn is_touched(&self) -> bool {
        lock(&self.0).is_touched
    }
}

impl Drop for Replay {
    fn drop(&mut self) {
        lock(&self.0).kept = None;
    }
}

impl Shared {
    fn next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if !self.owed.data.is_empty() {
            let data = std::mem::take(&mut self.owed.data);
            return Poll::Ready(Some(Ok(Frame::data(data.into()))));
        }
        if let Some(trailers) = self.owed.trailers.take() {
            return Poll::Ready(Some(Ok(Frame::trailers(trailers))));
        }
        if self.has_ended {
            return Poll::Ready(None);
        }
        let frame = ready!(Pin::new(&mut self.source).poll_frame(cx));
        match &frame {
            Some(Ok(frame)) => self.kept = self.kept.take().and_then(|kept| kept.with(frame)),
            Some(Err(_)) => self.kept = None,
            None => self.has_ended = true,
        }
        Poll::Ready(frame)
    }
}

impl Kept {
    fn with(mut self, frame: &Frame<Bytes>) -> Option<Self> {
        match frame.data_ref() {
            Some(data) if self.data.len() + data.len() > MAX_COPY => return None,
            Some(data) => self.data.extend_from_slice(data),
            None => self.trailers = frame.trailers_ref().cloned(),
        }
        Some(self)
    }
}

/// The body of one try.
pub(crate) struct Reader {
    shared: Arc<Mutex<Shared>>,
    turn: u32,
}

impl Reader {
    /// `None` if a later reader has taken over.
    fn touch(&self) -> Option<MutexGuard<'_, Shared>> {
        let mut shared = Some(lock(&self.shared)).filter(|it| it.turn == self.turn)?;
        shared.is_touched = true;
        Some(shared)
    }
}

impl hyper::body::Body for Reader {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match self.touch() {
            Some(mut shared) => shared.next(cx),
            None => Poll::Ready(Some(Err("the request has been sent again".into()))),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.touch().is_some_and(|it| {
            let is_owed = !it.owed.data.is_empty() || it.owed.trailers.is_some();
            !is_owed && (it.has_ended || it.source.is_end_stream())
        })
    }

    fn size_hint(&self) -> SizeHint {
        let Some(shared) = self.touch() else {
            return SizeHint::default();
        };
        let rest = if shared.has_ended {
            Some(0)
        } else {
            shared.source.size_hint().exact()
        };
        // A length would rule out the chunks that trailers need in HTTP/1.1.
        let rest = rest.filter(|_| shared.owed.trailers.is_none());
        rest.map_or_else(SizeHint::default, |rest| {
            SizeHint::with_exact(rest.saturating_add(shared.owed.data.len() as u64))
        })
    }
}
