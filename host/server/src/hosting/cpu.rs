//! Shares CPU time between tenants.
//!
//! All that is done for a tenant is a task on the threads here, which leaves tokio's for the network.
//! Each poll of a task is a turn, and a guest's poll ends with its time slice. There are about as many
//! turns as cores, and the next goes to the tenant that has had the least time, however many tasks it has.

use std::cell::Cell;
use std::collections::{BTreeSet, HashMap, VecDeque};
use std::future::{pending, poll_fn};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Condvar, LazyLock, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use async_task::{Builder, Runnable};
use foldhash::fast::FixedState;

use crate::locked;

/// A poll that takes longer is probably a guest that will use its next slice too.
const SHORT_POLL: Duration = Duration::from_micros(500);

/// The most unused time that a tenant can save up. It puts a quiet tenant first, but not for long.
const CREDIT: Duration = Duration::from_millis(10);

/// How far into a queue a thread looks for a task that it ran last, whose memory is in its core's cache.
/// The first in the queue is passed over at most as often.
const AFFINITY_WINDOW: usize = 8;

/// With the number of the thread that ran it last.
type Task = Runnable<AtomicUsize>;

thread_local!(
    /// The tenant whose turn this thread is in.
    static CURRENT_TENANT: Cell<Option<u64>> = const { Cell::new(None) }
);

pub static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

/// There are more threads than cores, so that a tenant with no turn in progress can start one at once.
pub fn thread_count() -> usize {
    2 * *CORES
}

pub struct CpuPool {
    state: Mutex<PoolState>,
    /// One for each thread.
    wakers: Vec<Condvar>,
}

#[derive(Default)]
struct PoolState {
    turns: usize,
    /// Virtual time: the most that any tenant had used when it was given a turn.
    clock: Duration,
    shares: HashMap<u64, CpuShare, FixedState>,
    /// The tenants that wait, by the time that they have had.
    run_queue: BTreeSet<(Duration, u64)>,
    /// The threads that sleep. The last has the warmest caches.
    idle: Vec<usize>,
    /// Whether a thread has been woken that has yet to look for work.
    is_waking: bool,
    is_closed: bool,
}

#[derive(Default)]
struct CpuShare {
    used: Duration,
    turns: usize,
    /// A queue for short polls and one for long ones. They split the tenant's time evenly, so that its
    /// busy plugins cannot starve its own request to cancel them.
    queues: [TaskQueue; 2],
}

#[derive(Default)]
struct TaskQueue {
    used: Duration,
    waiting: VecDeque<(Task, usize)>,
    /// How often the first of those has been passed over.
    passes: usize,
}

/// Dropping it ends the threads, and the tasks with them.
struct Threads(Arc<CpuPool>, Vec<JoinHandle<()>>);

impl CpuPool {
    /// Its threads last as long as the runtime that this is called on, whose timers and I/O they use.
    pub fn start() -> std::io::Result<Arc<Self>> {
        let cpu = Arc::new(Self {
            state: Mutex::default(),
            wakers: (0..thread_count()).map(|_| Condvar::new()).collect(),
        });
        let mut threads = Threads(cpu.clone(), Vec::new());
        for number in 0..thread_count() {
            let (cpu, runtime) = (cpu.clone(), tokio::runtime::Handle::current());
            let thread = std::thread::Builder::new().name("tenants".into());
            threads.1.push(thread.spawn(move || {
                let _entered = runtime.enter();
                cpu.serve(number);
            })?);
        }
        tokio::spawn(async move {
            let _threads = threads;
            pending::<()>().await;
        });
        Ok(cpu)
    }

    /// Starts a task on the tenant's time.
    pub fn spawn(self: &Arc<Self>, tenant: u64, work: impl Future<Output = ()> + Send + 'static) {
        let (cpu, is_long) = (self.clone(), Arc::new(AtomicBool::new(false)));
        let was_long = is_long.clone();
        let timed = async move {
            let mut work = pin!(work);
            poll_fn(|context| {
                let began = Instant::now();
                let polled = work.as_mut().poll(context);
                is_long.store(began.elapsed() > SHORT_POLL, Relaxed);
                polled
            })
            .await;
        };
        let enqueue = move |task| cpu.enqueue(tenant, usize::from(was_long.load(Relaxed)), task);
        let (task, handle) = Builder::new()
            .metadata(AtomicUsize::new(usize::MAX))
            .spawn(|_| timed, enqueue);
        handle.detach();
        task.schedule();
    }

    pub fn forget(&self, tenant: u64) {
        let mut state = locked(&self.state);
        if state
            .shares
            .get(&tenant)
            .is_some_and(|share| share.turns == 0 && !share.is_waiting())
        {
            state.shares.remove(&tenant);
        }
    }

    fn enqueue(&self, tenant: u64, queue: usize, task: Task) {
        let thread = task.metadata().load(Relaxed);
        let mut state = locked(&self.state);
        if state.is_closed {
            // Dropping a task may wake others, which needs the lock.
            drop(state);
            drop(task);
            return;
        }
        let is_first = state.run_queue.is_empty();
        state.change(tenant, |share, clock| {
            share.cap_credit(clock, queue);
            share.queues[queue].waiting.push_back((task, thread));
        });
        // A task that wakes just one other is most likely about to wait, so its own thread can take that one.
        if !is_first || CURRENT_TENANT.get() != Some(tenant) {
            self.wake_thread_if_needed(state);
        }
    }

    /// Wakes a thread, if there is a turn for it. That one wakes the next.
    fn wake_thread_if_needed(&self, mut state: MutexGuard<'_, PoolState>) {
        if !state.is_waking
            && state.next_tenant().is_some()
            && let Some(thread) = state.idle.pop()
        {
            state.is_waking = true;
            drop(state);
            self.wakers[thread].notify_one();
        }
    }

    fn serve(&self, thread: usize) {
        let mut state = locked(&self.state);
        while !state.is_closed {
            let Some((tenant, queue, task)) = state.grant(thread) else {
                state.idle.push(thread);
                state = self.wakers[thread]
                    .wait_while(state, |state| state.idle.contains(&thread))
                    .unwrap_or_else(PoisonError::into_inner);
                state.is_waking = false;
                continue;
            };
            self.wake_thread_if_needed(state);
            task.metadata().store(thread, Relaxed);
            CURRENT_TENANT.set(Some(tenant));
            let began = Instant::now();
            // Whoever waits for a task that panics learns of it from what the task drops.
            _ = catch_unwind(AssertUnwindSafe(|| task.run()));
            let took = began.elapsed();
            state = locked(&self.state);
            state.turns -= 1;
            state.change(tenant, |share, _| {
                share.turns -= 1;
                share.used += took;
                share.queues[queue].used += took;
            });
        }
    }
}

impl PoolState {
    fn change<T>(&mut self, tenant: u64, change: impl FnOnce(&mut CpuShare, Duration) -> T) -> T {
        let share = self.shares.entry(tenant).or_default();
        let place = |share: &CpuShare| share.is_waiting().then_some((share.used, tenant));
        let (before, output, after) = (place(share), change(share, self.clock), place(share));
        if before != after {
            if let Some(place) = before {
                self.run_queue.remove(&place);
            }
            self.run_queue.extend(after);
        }
        output
    }

    fn next_tenant(&self) -> Option<(Duration, u64)> {
        let may_run = |(_, tenant): &_| self.turns < *CORES || self.shares[tenant].turns == 0;
        self.run_queue.iter().copied().find(may_run)
    }

    fn grant(&mut self, thread: usize) -> Option<(u64, usize, Task)> {
        let (used, tenant) = self.next_tenant()?;
        let granted = self.change(tenant, |share, _| {
            let waiting = (0..2).filter(|queue| !share.queues[*queue].waiting.is_empty());
            let queue = waiting.min_by_key(|queue| share.queues[*queue].used)?;
            share.turns += 1;
            Some((tenant, queue, share.queues[queue].take(thread)?))
        })?;
        (self.turns, self.clock) = (self.turns + 1, self.clock.max(used));
        Some(granted)
    }
}

impl CpuShare {
    fn cap_credit(&mut self, clock: Duration, queue: usize) {
        self.used = self.used.max(clock.saturating_sub(CREDIT));
        let floor = self.queues[1 - queue].used.saturating_sub(CREDIT);
        self.queues[queue].used = self.queues[queue].used.max(floor);
    }

    fn is_waiting(&self) -> bool {
        self.queues.iter().any(|queue| !queue.waiting.is_empty())
    }
}

impl TaskQueue {
    fn take(&mut self, thread: usize) -> Option<Task> {
        let mut nearby = self.waiting.iter().take(AFFINITY_WINDOW - self.passes);
        let is_warm = |(_, last): &(Task, usize)| [thread, usize::MAX].contains(last);
        let position = nearby.position(is_warm).unwrap_or(0);
        self.passes = if position == 0 { 0 } else { self.passes + 1 };
        self.waiting.remove(position).map(|(task, _)| task)
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        let Self(cpu, threads) = self;
        let mut state = locked(&cpu.state);
        state.is_closed = true;
        state.idle.clear();
        drop(state);
        cpu.wakers.iter().for_each(Condvar::notify_one);
        for thread in threads.drain(..) {
            _ = thread.join();
        }
        let unfinished = std::mem::take(&mut locked(&cpu.state).shares);
        drop(unfinished);
    }
}
