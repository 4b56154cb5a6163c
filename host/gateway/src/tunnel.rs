//! Proxies a WebSocket. Bytes are copied unchanged, and frames are parsed only to count them.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split};
use tokio::time::timeout;

use backstitch_net::services::{RequestTrace, Side};

const BUFFER: usize = 16 << 10;

/// Copies both ways. Once one end has closed, the other has `close_timeout` to do the same.
pub async fn join(
    client: OnUpgrade,
    target: OnUpgrade,
    trace: Arc<RequestTrace>,
    close_timeout: Duration,
) {
    let (client, target) = match tokio::try_join!(client, target) {
        Ok((client, target)) => (split(TokioIo::new(client)), split(TokioIo::new(target))),
        Err(error) => return trace.exception(&error),
    };
    trace.upgraded();
    let mut up = pin!(copy(client.0, target.1, Side::Request, &trace));
    let mut down = pin!(copy(target.0, client.1, Side::Response, &trace));
    let (ended, other) = tokio::select! {
        ended = &mut up => (ended, down),
        ended = &mut down => (ended, up),
    };
    match ended {
        Ok(()) => _ = timeout(close_timeout, other).await,
        Err(error) => trace.exception(&error),
    }
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    side: Side,
    trace: &RequestTrace,
) -> io::Result<()> {
    let (mut buffer, mut frames) = (vec![0; BUFFER], WebSocketFrames::default());
    loop {
        let length = from.read(&mut buffer).await?;
        if length == 0 {
            return to.shutdown().await;
        }
        frames.read(&buffer[..length], |bytes| trace.frame(side, bytes));
        to.write_all(&buffer[..length]).await?;
        to.flush().await?;
    }
}

/// Finds where frames end, by RFC 6455, section 5.2.
#[derive(Default)]
struct WebSocketFrames {
    head: Vec<u8>,
    /// How many bytes of the current payload have been read.
    passed: u64,
}

impl WebSocketFrames {
    /// Calls `ended` with the size of each payload that ends in `bytes`.
    fn read(&mut self, mut bytes: &[u8], mut ended: impl FnMut(u64)) {
        loop {
            let Some(size) = self.payload_size() else {
                let Some(byte) = bytes.split_off_first() else {
                    return;
                };
                self.head.push(*byte);
                continue;
            };
            let taken = (size - self.passed).min(bytes.len() as u64);
            bytes = &bytes[taken as usize..];
            self.passed += taken;
            if self.passed < size {
                return;
            }
            ended(size);
            self.head.clear();
            self.passed = 0;
        }
    }

    /// `None` until the frame's header is complete.
    fn payload_size(&self) -> Option<u64> {
        let ([_, second], rest) = self.head.split_first_chunk()?;
        let (short, mask) = (second & 0x7f, if second & 0x80 == 0 { 0 } else { 4 });
        let (width, start) = match short {
            126 => (2, 0),
            127 => (8, 0),
            _ => (0, u64::from(short)),
        };
        let size = rest.get(..width + mask)?[..width].iter();
        Some(size.fold(start, |size, byte| size << 8 | u64::from(*byte)))
    }
}
