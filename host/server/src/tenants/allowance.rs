//! How much of this node's front door one tenant may take.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{Problem, locked};

const MAX_REQUESTS: usize = 1024;

/// Each holds a copy of its run.
const MAX_STREAMS: usize = 64;

/// Cancels and undos have a rate and places of their own, so that no other traffic can block them.
const STOPS: u64 = 100;

pub struct Allowance {
    /// For ordinary requests, and for those that stop a run.
    doors: [(Mutex<Bucket>, Arc<Semaphore>); 2],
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
struct Bucket {
    spent: f64,
    at: Option<Instant>,
}

impl Bucket {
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

impl Allowance {
    pub fn new(body_bytes: u64) -> Self {
        Self {
            doors: [MAX_REQUESTS, STOPS as usize]
                .map(|places| (Mutex::default(), Semaphore::new(places).into())),
            streams: Semaphore::new(MAX_STREAMS).into(),
            bodies: Semaphore::new(Self::kibibytes(body_bytes) as usize).into(),
            readers: Semaphore::new(2),
            deployments: Semaphore::new(1).into(),
        }
    }

    pub fn kibibytes(bytes: u64) -> u32 {
        bytes.div_ceil(1024).try_into().unwrap_or(u32::MAX)
    }

    /// A place for one request.
    pub fn admit(&self, rate: Option<u64>, is_stop: bool) -> Result<OwnedSemaphorePermit, Problem> {
        let (bucket, places) = &self.doors[usize::from(is_stop)];
        match rate.map(|rate| if is_stop { rate.max(STOPS) } else { rate }) {
            Some(rate) if !locked(bucket).take(rate) => Err(Problem::over_quota(format!(
                "the tenant is past its quota of {rate} requests a second; slow down"
            ))),
            _ => places.clone().try_acquire_owned().map_err(|_| {
                Problem::over_quota(
                    "the tenant has too many requests open on this node; let some finish",
                )
            }),
        }
    }

    /// A place for one event stream.
    pub fn admit_stream(&self) -> Result<OwnedSemaphorePermit, Problem> {
        let place = self.streams.clone().try_acquire_owned();
        place.map_err(|_| {
            Problem::over_quota(format!(
                "the tenant has {MAX_STREAMS} event streams open on this node; close one"
            ))
        })
    }
}
