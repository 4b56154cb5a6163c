//! Shares CPU time between tenants.
//!
//! All that is done for a tenant is a future, and each poll of it takes a turn. A guest's poll ends
//! with its time slice. There are about as many turns as cores, and the next goes to the tenant
//! that has had the least time, however many futures it has.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, LazyLock, Mutex};
use std::task::Poll;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use crate::locked;

/// A poll that takes longer is probably a guest that will use its next slice too.
const BRIEF: Duration = Duration::from_micros(500);

/// How much unused time is remembered. It puts a quiet tenant first, but not for long.
const CREDIT: Duration = Duration::from_millis(10);

pub static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

/// A tenant with no turn need not wait for a core: the system will make room for its thread.
pub fn most_turns() -> usize {
    2 * *CORES
}

#[derive(Default)]
pub struct Cpu(Mutex<State>);

#[derive(Default)]
struct State {
    turns: usize,
    /// The most time that any tenant had when it was given a turn.
    clock: Duration,
    shares: HashMap<u64, Share>,
    /// The tenants that wait, by the time that they have had.
    contenders: BTreeSet<(Duration, u64)>,
}

#[derive(Default)]
struct Share {
    had: Duration,
    turns: usize,
    /// Brief polls and long ones. They split the tenant's time, so that its busy guests do not keep
    /// it from cancelling them.
    lanes: [Lane; 2],
}

#[derive(Default)]
struct Lane {
    had: Duration,
    waiting: VecDeque<oneshot::Sender<Turn>>,
}

struct Turn {
    cpu: Arc<Cpu>,
    tenant: u64,
    lane: usize,
    took: Duration,
}

impl Cpu {
    /// Awaits `work` on the tenant's time. It must be a whole task: a turn that is not used is lost.
    pub async fn share<F: Future>(self: Arc<Self>, tenant: u64, work: F) -> F::Output {
        let (mut work, mut lane) = (pin!(work), 0);
        loop {
            let mut turn = self.turn(tenant, lane).await;
            let began = Instant::now();
            let polled = poll_fn(|cx| Poll::Ready(work.as_mut().poll(cx))).await;
            turn.took = began.elapsed();
            lane = usize::from(turn.took > BRIEF);
            drop(turn);
            if let Poll::Ready(output) = polled {
                return output;
            }
            let mut is_woken = false;
            poll_fn(|_| {
                if std::mem::replace(&mut is_woken, true) {
                    Poll::Ready(())
                } else {
                    Poll::Pending
                }
            })
            .await;
        }
    }

    pub fn forget(&self, tenant: u64) {
        let mut state = locked(&self.0);
        if state
            .shares
            .get(&tenant)
            .is_some_and(|share| share.turns == 0 && !share.is_waiting())
        {
            state.shares.remove(&tenant);
        }
    }

    async fn turn(self: &Arc<Self>, tenant: u64, lane: usize) -> Turn {
        if locked(&self.0).grant_at_once(tenant, lane) {
            return self.new_turn(tenant, lane);
        }
        let (sender, turn) = oneshot::channel();
        self.change(tenant, |share, clock| {
            share.forfeit_unused(clock, lane);
            share.lanes[lane].waiting.push_back(sender);
            0
        });
        turn.await
            .expect("one that waits is dropped only when it has been answered")
    }

    /// Changes a share, and gives out what turns there are then. `change` says how many it gave back.
    fn change(self: &Arc<Self>, tenant: u64, change: impl FnOnce(&mut Share, Duration) -> usize) {
        let mut state = locked(&self.0);
        let State {
            turns,
            clock,
            shares,
            contenders,
        } = &mut *state;
        let share = shares.entry(tenant).or_default();
        contenders.remove(&(share.had, tenant));
        *turns -= change(share, *clock);
        contenders.extend(share.is_waiting().then_some((share.had, tenant)));
        let granted: Vec<_> = std::iter::from_fn(|| state.grant()).collect();
        // A turn that nobody takes is dropped, which needs the lock.
        drop(state);
        for (tenant, lane, waiter) in granted {
            _ = waiter.send(self.new_turn(tenant, lane));
        }
    }

    fn new_turn(self: &Arc<Self>, tenant: u64, lane: usize) -> Turn {
        Turn {
            cpu: self.clone(),
            tenant,
            lane,
            took: Duration::ZERO,
        }
    }
}

impl State {
    /// While nobody waits, there is nothing to decide.
    fn grant_at_once(&mut self, tenant: u64, lane: usize) -> bool {
        if !self.contenders.is_empty() || self.turns >= *CORES {
            return false;
        }
        let share = self.shares.entry(tenant).or_default();
        share.forfeit_unused(self.clock, lane);
        (share.turns, self.turns, self.clock) =
            (share.turns + 1, self.turns + 1, self.clock.max(share.had));
        true
    }

    fn grant(&mut self) -> Option<(u64, usize, oneshot::Sender<Turn>)> {
        while self.turns < most_turns() {
            let may_run = |(_, tenant): &&(Duration, u64)| {
                self.turns < *CORES || self.shares[tenant].turns == 0
            };
            let (had, tenant) = *self.contenders.iter().find(may_run)?;
            let share = self.shares.get_mut(&tenant)?;
            let waiting = (0..2).filter(|lane| !share.lanes[*lane].waiting.is_empty());
            let lane = waiting.min_by_key(|lane| share.lanes[*lane].had)?;
            let waiter = share.lanes[lane].waiting.pop_front()?;
            if !share.is_waiting() {
                self.contenders.remove(&(had, tenant));
            }
            if !waiter.is_closed() {
                (share.turns, self.turns, self.clock) =
                    (share.turns + 1, self.turns + 1, self.clock.max(had));
                return Some((tenant, lane, waiter));
            }
        }
        None
    }
}

impl Share {
    fn forfeit_unused(&mut self, clock: Duration, lane: usize) {
        self.had = self.had.max(clock.saturating_sub(CREDIT));
        let floor = self.lanes[1 - lane].had.saturating_sub(CREDIT);
        self.lanes[lane].had = self.lanes[lane].had.max(floor);
    }

    fn is_waiting(&self) -> bool {
        self.lanes.iter().any(|lane| !lane.waiting.is_empty())
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.cpu.change(self.tenant, |share, _| {
            share.turns -= 1;
            share.had += self.took;
            share.lanes[self.lane].had += self.took;
            1
        });
    }
}
