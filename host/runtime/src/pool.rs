//! A limit on calls that several runs share.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A limit on calls in progress, for all the runs that are given it. Clones share it.
///
/// It applies on top of each run's own `concurrency`. Calls wait their turn in the order they came.
///
/// ```
/// use backstitch::{Pool, Start};
///
/// let database = Pool::new(10);
/// let (first, second) = (Start::new().pool(&database), Start::new().pool(&database));
/// ```
#[derive(Clone, Debug)]
pub struct Pool(Arc<Semaphore>);

impl Pool {
    /// Room for so many calls, and for at least one.
    pub fn new(calls: usize) -> Self {
        Self(Arc::new(Semaphore::new(
            calls.clamp(1, Semaphore::MAX_PERMITS),
        )))
    }

    pub(crate) fn try_turn(&self) -> Option<OwnedSemaphorePermit> {
        self.0.clone().try_acquire_owned().ok()
    }

    pub(crate) async fn turn(&self) -> OwnedSemaphorePermit {
        let turn = self.0.clone().acquire_owned().await;
        turn.expect("the semaphore is never closed")
    }
}
