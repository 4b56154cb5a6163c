//! Watches an HTTP/2 connection for the server's final GOAWAY.
//!
//! At any GOAWAY, hyper cancels the requests that are waiting for a free stream, and does not say
//! which kind of GOAWAY it was. After the final one such a request can never be sent, but after an
//! advance warning it still may be (RFC 9113, 6.8).

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, ready};

use http::Extensions;
use hyper_util::client::legacy::connect::{Connected, Connection};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const GOAWAY: u8 = 7;
const HEAD_BYTES: usize = 9;
/// The last stream id in a GOAWAY that is only an advance warning.
const ANY_STREAM: u32 = u32::MAX >> 1;

#[derive(Clone, Default)]
struct Retired(Arc<AtomicBool>);

/// Whether the server has said that it takes no further stream on this connection.
pub(crate) fn is_retired(connection: &Connected) -> bool {
    let mut extras = Extensions::new();
    connection.get_extras(&mut extras);
    extras.get::<Retired>().is_some_and(|it| it.0.load(SeqCst))
}

/// Parses just enough of the server's frames to find a GOAWAY.
#[derive(Default)]
struct FrameParser {
    /// The current frame's header so far. For a GOAWAY, the last stream id follows it.
    start: Vec<u8>,
    /// How many bytes of the current frame's payload are still to be skipped.
    skipped: usize,
    retired: Retired,
}

impl FrameParser {
    fn read(&mut self, mut bytes: &[u8]) {
        loop {
            let skip = self.skipped.min(bytes.len());
            self.skipped -= skip;
            let Some((&byte, rest)) = bytes[skip..].split_first() else {
                return;
            };
            bytes = rest;
            self.start.push(byte);
            let length = match self.start[..] {
                [a, b, c, GOAWAY, _, _, _, _, _, w, x, y, z] => {
                    if u32::from_be_bytes([w, x, y, z]) & ANY_STREAM != ANY_STREAM {
                        self.retired.0.store(true, SeqCst);
                    }
                    [0, a, b, c]
                }
                [a, b, c, kind, _, _, _, _, _] if kind != GOAWAY => [0, a, b, c],
                _ => continue,
            };
            let whole = HEAD_BYTES + u32::from_be_bytes(length) as usize;
            self.skipped = whole.saturating_sub(self.start.len());
            self.start.clear();
        }
    }
}

/// A connection that [`is_retired`] can be asked about.
pub(crate) struct GoAwayWatcher<T> {
    stream: T,
    /// `None` in HTTP/1.1.
    frames: Option<FrameParser>,
}

impl<T: Connection> GoAwayWatcher<T> {
    /// `is_http2` is for a connection that uses HTTP/2 without negotiating it through ALPN.
    pub fn new(stream: T, is_http2: bool) -> Self {
        let frames = (is_http2 || stream.connected().is_negotiated_h2()).then(FrameParser::default);
        Self { stream, frames }
    }
}

impl<T: Connection> Connection for GoAwayWatcher<T> {
    fn connected(&self) -> Connected {
        match &self.frames {
            Some(frames) => self.stream.connected().extra(frames.retired.clone()),
            None => self.stream.connected(),
        }
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for GoAwayWatcher<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        if let Some(frames) = &mut self.frames {
            frames.read(&buffer.filled()[before..]);
        }
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for GoAwayWatcher<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(kind: u8, payload: &[u8]) -> Vec<u8> {
        [&[0, 0, payload.len() as u8, kind, 0, 0, 0, 0, 0], payload].concat()
    }

    #[test]
    fn only_a_goaway_that_names_a_stream_retires_however_it_is_split() {
        let last = frame(GOAWAY, &[0, 0, 0, 5, 0, 0, 0, 0]);
        let warning = frame(GOAWAY, b"\x7f\xff\xff\xff\0\0\0\0soon");
        let before = [frame(4, &[]), frame(0, &last), warning].concat();
        for size in 1..=before.len() {
            let mut frames = FrameParser::default();
            before.chunks(size).for_each(|it| frames.read(it));
            assert!(!frames.retired.0.load(SeqCst), "{size}");
            last.chunks(size).for_each(|it| frames.read(it));
            assert!(frames.retired.0.load(SeqCst), "{size}");
        }
    }
}
