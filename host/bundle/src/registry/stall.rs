//! Tells a request that is slow from one that has stopped.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// How long a registry may do nothing.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(60);

/// About as much as a socket's buffers hold. Bytes that leave them cannot be observed, so the
/// timeout is extended by the time that they may take to drain.
const MAX_BUFFERED: u64 = 4 << 20;
const SLOWEST_BYTES_PER_SECOND: u64 = 16 << 10;

/// How far a request's body has got.
pub struct UploadProgress(Mutex<Sent>);

struct Sent {
    bytes: u64,
    last: Instant,
}

impl UploadProgress {
    pub fn new(now: Instant) -> Self {
        Self(Mutex::new(Sent {
            bytes: 0,
            last: now,
        }))
    }

    fn sent(&self) -> MutexGuard<'_, Sent> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The connection has taken more of the body.
    pub fn advance(&self, bytes: usize, now: Instant) {
        let mut sent = self.sent();
        sent.bytes += bytes as u64;
        sent.last = now;
    }

    /// How much longer to wait, or else how long the silence has been.
    pub fn time_left(&self, now: Instant) -> Result<Duration, Duration> {
        let sent = self.sent();
        let draining = sent.bytes.min(MAX_BUFFERED) / SLOWEST_BYTES_PER_SECOND;
        let silence = now.duration_since(sent.last);
        let left = (STALL_TIMEOUT + Duration::from_secs(draining)).saturating_sub(silence);
        if left.is_zero() {
            Err(silence)
        } else {
            Ok(left)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_upload_may_take_any_time_while_it_moves() {
        let began = Instant::now();
        let at = |seconds| began + Duration::from_secs(seconds);
        let progress = UploadProgress::new(began);
        assert_eq!(progress.time_left(at(60)), Err(Duration::from_secs(60)));

        for second in (0..=3600).step_by(30) {
            assert!(progress.time_left(at(second)).is_ok());
            progress.advance(64 << 10, at(second));
        }
        // A minute, and the 256 s in which full buffers drain.
        assert!(progress.time_left(at(3600 + 315)).is_ok());
        assert!(progress.time_left(at(3600 + 316)).is_err());
    }
}
