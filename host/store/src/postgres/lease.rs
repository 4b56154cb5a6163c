//! What this process knows of its lease, without asking the database.
//!
//! One lease covers all the runs that a process drives. The database's clock says when others may
//! take them. The process counts from before it asked for the last renewal, and stops a little early,
//! so it has always stopped driving them by then. A lease that has run out is never renewed: a new
//! term begins, with a new owner key and no runs.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::Poll;
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::Notify;

use crate::{Claim, RunKey};

/// Names a term in the table `owners`.
pub type Owner = i64;

/// A time by both clocks: the monotonic one stops while the machine sleeps, and the wall clock can be
/// set back.
#[derive(Clone, Copy)]
pub struct Timestamp(Instant, SystemTime);

impl Timestamp {
    pub fn now() -> Self {
        Self(Instant::now(), SystemTime::now())
    }

    fn elapsed(self) -> Duration {
        self.0.elapsed().max(self.1.elapsed().unwrap_or_default())
    }
}

struct Term {
    owner: Owner,
    renewed: Timestamp,
    /// The epoch of each run that has a driver here.
    held: HashMap<RunKey, i64>,
}

pub struct Lease {
    pub length: Duration,
    term: Mutex<Option<Term>>,
    began: Notify,
    ended: Notify,
}

impl Lease {
    pub fn new(length: Duration) -> Self {
        Self {
            length,
            term: Mutex::default(),
            began: Notify::new(),
            ended: Notify::new(),
        }
    }

    fn time_left(&self, term: &Term) -> Duration {
        (self.length * 9 / 10).saturating_sub(term.renewed.elapsed())
    }

    /// The term, unless it has run out.
    fn term(&self) -> MutexGuard<'_, Option<Term>> {
        let mut term = self.term.lock().unwrap_or_else(PoisonError::into_inner);
        if term
            .take_if(|term| self.time_left(term).is_zero())
            .is_some()
        {
            tracing::warn!(
                "this node's lease has run out, so its runs are left for any node to take"
            );
            self.ended.notify_waiters();
        }
        term
    }

    pub fn begin(&self, owner: Owner, asked: Timestamp) {
        *self.term() = Some(Term {
            owner,
            renewed: asked,
            held: HashMap::new(),
        });
        self.began.notify_waiters();
    }

    pub fn renew(&self, asked: Timestamp) {
        if let Some(term) = &mut *self.term() {
            term.renewed = asked;
        }
    }

    pub fn end(&self) {
        let mut term = self.term();
        *term = None;
        self.ended.notify_waiters();
    }

    pub fn owner(&self) -> Option<Owner> {
        self.term().as_ref().map(|term| term.owner)
    }

    /// Waits for a term, if there is none.
    pub async fn next_owner(&self) -> Owner {
        loop {
            let began = self.began.notified();
            match self.owner() {
                Some(owner) => return owner,
                None => began.await,
            }
        }
    }

    /// Ends each term on time, even if nothing else looks at the lease. It never returns.
    pub async fn watch(&self) {
        loop {
            self.next_owner().await;
            let left = self.term().as_ref().map(|term| self.time_left(term));
            tokio::time::sleep(left.unwrap_or_default()).await;
        }
    }

    /// Notes a claim that was made as `owner`.
    pub fn hold(&self, owner: Owner, claim: Claim) {
        if let Some(term) = self.term().as_mut().filter(|term| term.owner == owner) {
            term.held.insert(claim.run, claim.epoch);
        }
    }

    pub fn forget(&self, claim: Claim) {
        if let Some(term) = self.term().as_mut().filter(|term| term.has(claim)) {
            term.held.remove(&claim.run);
        }
    }

    pub fn holds(&self, claim: Claim) -> bool {
        self.term().as_ref().is_some_and(|term| term.has(claim))
    }

    /// Checks the clock at every poll, since a process that was paused may run before its timers fire.
    pub async fn lost(&self, claim: Claim) {
        let mut ended = std::pin::pin!(self.ended.notified());
        std::future::poll_fn(|context| match self.holds(claim) {
            true => ended.as_mut().poll(context),
            false => Poll::Ready(()),
        })
        .await;
    }
}

impl Term {
    fn has(&self, claim: Claim) -> bool {
        self.held.get(&claim.run) == Some(&claim.epoch)
    }
}
