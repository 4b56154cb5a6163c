//! How much a call may use.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Failure;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

/// The largest component that is loaded, in bytes.
pub const MAX_COMPONENT: u64 = 256 * MIB;
pub(crate) const MAX_LOGS: u64 = MIB;
pub(crate) const MAX_NOTE: u64 = 16 * MIB;
pub(crate) const MAX_NOTE_KEY: u64 = 256;
pub(crate) const MAX_HEADERS: u64 = 64 * KIB;
pub(crate) const MAX_RANDOM: u64 = 16 * MIB;

/// The limits an operator can set. Each applies to one call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Limits {
    /// Bytes in all memories and tables together. Default 256MiB; past it, `memory_limit`.
    pub max_memory: u64,
    /// Bytes in one value going in or out. Default 64MiB; past it, `size_limit`.
    pub max_value: u64,
    /// Files, streams, requests and timers open at once. Default 512; past it, `trap`.
    pub max_handles: u32,
    /// HTTP requests. Default 10,000; further ones are denied.
    pub max_http_requests: u32,
    /// Bytes of HTTP bodies, sent and received together. Default 64GiB; past it, the body fails.
    pub max_http_bytes: u64,
    /// Running time of one expression or template. Default 5s; past it, an error.
    pub max_expression_time: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_memory: 256 * MIB,
            max_value: 64 * MIB,
            max_handles: 512,
            max_http_requests: 10_000,
            max_http_bytes: 64 * GIB,
            max_expression_time: Duration::from_secs(5),
        }
    }
}

impl Limits {
    /// The most that the host copies out of a guest at once. The margin lets a slightly oversized
    /// value reach the check that reports its size.
    pub(crate) fn max_transfer(&self) -> usize {
        saturate(self.max_value.max(MAX_NOTE).saturating_add(MIB))
    }

    pub(crate) fn check_value(&self, what: &str, bytes: usize) -> Result<(), Failure> {
        if bytes as u64 <= self.max_value {
            return Ok(());
        }
        Err(self.too_large(&format!("{what} is {bytes} bytes")))
    }

    pub(crate) fn too_large(&self, cause: &str) -> Failure {
        let limit = ByteSize(self.max_value);
        let message = format!("{cause}; the limit for one value is {limit} (see --max-value)");
        Failure::new("size_limit", message)
    }
}

pub(crate) fn saturate(bytes: u64) -> usize {
    usize::try_from(bytes).unwrap_or(usize::MAX)
}

/// A number of bytes, shown in the largest unit that keeps it exact.
pub(crate) struct ByteSize(pub u64);

impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (unit, name) in [(GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")] {
            if self.0 >= unit && self.0.is_multiple_of(unit) {
                return write!(f, "{}{name}", self.0 / unit);
            }
        }
        write!(f, "{} bytes", self.0)
    }
}
