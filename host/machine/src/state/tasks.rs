//! A deterministic scheduler for the tasks of one run.
//!
//! A task waits for a condition on the [`State`], and whoever changes that wakes it by id. Tasks are
//! polled in the order woken, on the caller's thread. The locks are never contended: they are there
//! so that a run can move between threads.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};

use foldhash::fast::FixedState;
use serde::{Deserialize, Serialize};

use super::{SharedState, State, locked};

/// How many polls one record may cause. A loop of steps that call no plugin would otherwise never
/// return to the driver, and could not be cancelled.
const POLLS_PER_RECORD: usize = 4096;

/// How many bytes of journal take as long to replay as one poll.
const BYTES_PER_POLL: usize = 8;

pub type TaskId = u64;
pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

#[derive(Default)]
pub struct Tasks {
    /// Every task but the one being polled. The run numbers them itself, so a fast hash is safe.
    futures: HashMap<TaskId, BoxFuture<'static, ()>, FixedState>,
    pub(super) queue: RunQueue,
    polls_left: usize,
    /// The one being polled.
    pub current: TaskId,
}

/// The part of the scheduler that a snapshot holds.
#[derive(Default, Serialize, Deserialize)]
pub struct RunQueue {
    pub(super) ready: VecDeque<TaskId>,
    pub(super) spawned: TaskId,
}

impl Tasks {
    /// Waking a task that has ended, or has no reason to wake, is harmless.
    pub fn wake(&mut self, task: TaskId) {
        self.queue.ready.push_back(task);
    }

    pub fn wake_all(&mut self, tasks: impl IntoIterator<Item = TaskId>) {
        self.queue.ready.extend(tasks);
    }

    pub fn is_idle(&self) -> bool {
        self.queue.ready.is_empty()
    }

    pub fn count(&self) -> usize {
        self.futures.len()
    }

    pub(super) fn take_all(&mut self) -> BTreeMap<TaskId, BoxFuture<'static, ()>> {
        self.futures.drain().collect()
    }

    fn next(&mut self) -> Option<BoxFuture<'static, ()>> {
        loop {
            self.current = self.queue.ready.pop_front()?;
            if let Some(task) = self.futures.remove(&self.current) {
                return Some(task);
            }
        }
    }
}

impl State {
    /// Called by a task that is about to wait. If the scheduler would poll it again next, this does
    /// the scheduler's bookkeeping and gives true, so that the task goes on without unwinding.
    fn polls_current_next(&mut self) -> bool {
        if self.tasks.is_idle() && self.tasks.polls_left > 0 && self.admit() {
            self.tasks.polls_left -= 1;
        }
        let tasks = &mut self.tasks;
        let is_next = tasks.polls_left > 0 && tasks.queue.ready.front() == Some(&tasks.current);
        if is_next {
            tasks.queue.ready.pop_front();
            tasks.polls_left -= 1;
        }
        is_next
    }

    /// The next task to poll. When none is ready, this first admits those that wait for a slot.
    fn next_task(&mut self) -> Option<BoxFuture<'static, ()>> {
        while let Some(left) = self.tasks.polls_left.checked_sub(1) {
            self.tasks.polls_left = left;
            if let Some(task) = self.tasks.next() {
                return Some(task);
            }
            if !self.admit() && !self.rest_if_idle() {
                return None;
            }
        }
        // The budget is spent. Admit calls so that an endless loop cannot starve them, and leave a
        // task ready so that the run asks for a tick.
        self.admit();
        self.tasks.wake(self.tasks.current);
        None
    }
}

fn is_pending(task: &mut BoxFuture<'static, ()>) -> bool {
    let mut context = Context::from_waker(Waker::noop());
    task.as_mut().poll(&mut context).is_pending()
}

impl SharedState {
    /// Waits until `condition` gives a value. It is asked again each time the task is woken.
    ///
    /// Every wait ends up here. A restore stops here without asking, since the saved state already
    /// has whatever the condition registered.
    pub fn until<T>(
        &self,
        mut condition: impl FnMut(&mut State) -> Option<T>,
    ) -> impl Future<Output = T> {
        poll_fn(move |_| {
            if self.is_restoring() {
                return Poll::Pending;
            }
            let mut state = locked(&self.0.state);
            loop {
                if let Some(value) = condition(&mut state) {
                    return Poll::Ready(value);
                }
                if !state.polls_current_next() {
                    return Poll::Pending;
                }
            }
        })
    }

    /// Lets every other ready task go first.
    pub async fn yield_now(&self) {
        let mut has_yielded = self.is_restoring();
        self.until(|state| {
            if std::mem::replace(&mut has_yielded, true) {
                return Some(());
            }
            state.tasks.wake(state.tasks.current);
            None
        })
        .await;
    }

    pub fn spawn(&self, task: BoxFuture<'static, ()>) -> TaskId {
        self.spawn_with_id(|_| task)
    }

    fn spawn_with_id(&self, task: impl FnOnce(TaskId) -> BoxFuture<'static, ()>) -> TaskId {
        self.with(|state| {
            let tasks = &mut state.tasks;
            tasks.queue.spawned += 1;
            let id = tasks.queue.spawned;
            tasks.futures.insert(id, task(id));
            tasks.wake(id);
            id
        })
    }

    /// Polls tasks until none can move, or this record's budget of polls is spent.
    ///
    /// Waiting work is admitted only when no task is ready, so that a failure has spread before the
    /// slot that it freed is given away.
    pub fn poll_tasks(&self) {
        let mut state = locked(&self.0.state);
        state.tasks.polls_left = POLLS_PER_RECORD;
        while let Some(mut task) = state.next_task() {
            drop(state);
            let unfinished = is_pending(&mut task).then_some(task);
            state = locked(&self.0.state);
            if let Some(task) = unfinished {
                let id = state.tasks.current;
                state.tasks.futures.insert(id, task);
            }
        }
        state.replay_cost += ((POLLS_PER_RECORD - state.tasks.polls_left) * BYTES_PER_POLL) as u64;
    }

    /// Polls one task in a restore. Says whether there is such a task, and it is now waiting.
    pub(super) fn poll_to_wait(&self, id: TaskId) -> bool {
        let Some(mut task) = self.with(|state| state.tasks.futures.remove(&id)) else {
            return false;
        };
        let is_waiting = is_pending(&mut task);
        self.with(|state| state.tasks.futures.insert(id, task));
        is_waiting
    }
}

/// Tasks that run side by side for the task that made them. Each is started from an `Input`, which
/// is kept so that a restore can start it again.
#[derive(Serialize, Deserialize)]
pub struct TaskGroup<Input, Output> {
    owner: TaskId,
    /// Those that [`next`](Self::next) has yet to give.
    members: BTreeMap<TaskId, Input>,
    /// Made for the first task, since most bodies never have one.
    finished: Option<Finished<Output>>,
}

type Finished<Output> = Arc<Mutex<VecDeque<(TaskId, Output)>>>;

impl<Input, Output: Send + 'static> TaskGroup<Input, Output> {
    pub fn new(shared: &SharedState) -> Self {
        Self {
            owner: shared.with(|state| state.tasks.current),
            members: BTreeMap::new(),
            finished: None,
        }
    }

    pub fn spawn(&mut self, shared: &SharedState, input: Input, task: BoxFuture<'static, Output>) {
        let (owner, finished) = (self.owner, self.finished.get_or_insert_default());
        let id = shared.spawn_with_id(|id| report_to(owner, finished, shared, id, task));
        self.members.insert(id, input);
    }

    /// In a restore, makes the future of each unfinished task again. Otherwise it does nothing.
    pub fn restore(
        &self,
        shared: &SharedState,
        start: impl Fn(&Input) -> BoxFuture<'static, Output>,
    ) {
        let Some(finished) = self.finished.as_ref().filter(|_| shared.is_restoring()) else {
            return;
        };
        let mut unfinished: BTreeMap<_, _> = self.members.iter().collect();
        for (id, _) in &*locked(finished) {
            unfinished.remove(id);
        }
        for (&id, input) in unfinished {
            let task = report_to(self.owner, finished, shared, id, start(input));
            shared.with(|state| state.tasks.futures.insert(id, task));
        }
    }

    /// How many tasks [`next`](Self::next) has yet to give.
    pub fn len(&self) -> usize {
        self.members.len()
    }

    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    /// The next task to finish, or `None` when there are no more.
    pub async fn next(&mut self, shared: &SharedState) -> Option<(Input, Output)> {
        let finished = self.finished.as_ref().filter(|_| !self.is_empty())?;
        let (id, output) = shared.until(|_| locked(finished).pop_front()).await;
        Some((self.members.remove(&id)?, output))
    }
}

/// `task`, followed by handing its output to the task `owner`.
fn report_to<Output: Send + 'static>(
    owner: TaskId,
    finished: &Finished<Output>,
    shared: &SharedState,
    id: TaskId,
    task: BoxFuture<'static, Output>,
) -> BoxFuture<'static, ()> {
    let (shared, finished) = (shared.clone(), finished.clone());
    Box::pin(async move {
        let output = task.await;
        locked(&finished).push_back((id, output));
        shared.with(|state| state.tasks.wake(owner));
    })
}
