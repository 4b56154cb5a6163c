//! Limits on one tenant's requests to this node: their rate, their number and their memory.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{Problem, locked};

const MAX_REQUESTS: usize = 1024;

/// Each holds a copy of its run.
const MAX_STREAMS: usize = 64;

/// Cancels and undos have a rate and a limit of their own, so that no other traffic can block them.
const MAX_STOPS: u64 = 100;

pub struct RequestLimiter {
    /// For ordinary requests, and for those that stop a run.
    limits: [(Mutex<TokenBucket>, Arc<Semaphore>); 2],
    streams: Arc<Semaphore>,
    /// KiB of bodies in memory.
    pub bodies: Arc<Semaphore>,
    /// Journals being read, each of which keeps a connection to the store busy.
    pub readers: Semaphore,
    /// Bundles being loaded, which is done outside the tenant's share of the CPU.
    pub deployments: Arc<Semaphore>,
}

/// Holds a second's worth of requests.
#[derive(Default)]
struct TokenBucket {
    spent: f64,
    at: Option<Instant>,
}

impl TokenBucket {
    fn take(&mut self, rate: u64) -> bool {
        let (now, rate) = (Instant::now(), rate as f64);
        let earned = self
            .at
            .replace(now)
            .map_or(0.0, |at| (now - at).as_secs_f64() * rate);
        self.spent = (self.spent - earned).clamp(0.0, rate);
        let has_room = self.spent + 1.0 <= rate;
        self.spent += f64::from(has_room);
        has_room
    }
}

impl RequestLimiter {
    pub fn new(body_bytes: u64) -> Self {
        Self {
            limits: [MAX_REQUESTS, MAX_STOPS as usize]
                .map(|open| (Mutex::default(), Semaphore::new(open).into())),
            streams: Semaphore::new(MAX_STREAMS).into(),
            bodies: Semaphore::new(Self::kibibytes(body_bytes) as usize).into(),
            readers: Semaphore::new(2),
            deployments: Semaphore::new(1).into(),
        }
    }

    pub fn kibibytes(bytes: u64) -> u32 {
        bytes.div_ceil(1024).try_into().unwrap_or(u32::MAX)
    }

    /// A permit for one request. `is_stop` is for a cancel or an undo.
    pub fn admit(&self, rate: Option<u64>, is_stop: bool) -> Result<OwnedSemaphorePermit, Problem> {
        let (bucket, open) = &self.limits[usize::from(is_stop)];
        match rate.map(|rate| if is_stop { rate.max(MAX_STOPS) } else { rate }) {
            Some(rate) if !locked(bucket).take(rate) => Err(Problem::over_quota(format!(
                "the tenant is past its quota of {rate} requests a second; slow down"
            ))),
            _ => open.clone().try_acquire_owned().map_err(|_| {
                Problem::over_quota(
                    "the tenant has too many requests open on this node; let some finish",
                )
            }),
        }
    }

    /// A permit for one event stream.
    pub fn admit_stream(&self) -> Result<OwnedSemaphorePermit, Problem> {
        let permit = self.streams.clone().try_acquire_owned();
        permit.map_err(|_| {
            Problem::over_quota(format!(
                "the tenant has {MAX_STREAMS} event streams open on this node; close one"
            ))
        })
    }
}
