//! A deterministic scheduler for the tasks of one run.
//!
//! A task waits for a condition on the [`State`], and whoever changes that wakes it by id. Tasks are
//! polled in the order woken, on the caller's thread. The locks are never contended: they are there
//! so that a run can move between threads.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

use super::{Numbered, State};

/// How many polls one record may cause. A loop of steps that call no plugin would otherwise never
/// return to the driver, and could not be cancelled.
const POLLS_PER_RECORD: usize = 4096;

pub type TaskId = u64;
pub type Boxed<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

#[derive(Default)]
pub struct Tasks {
    asleep: Numbered<TaskId, Boxed<'static, ()>>,
    ready: VecDeque<TaskId>,
    spawned: TaskId,
    polls_left: usize,
    /// The one being polled.
    pub current: TaskId,
}

impl Tasks {
    /// Waking a task that has ended, or has no reason to wake, is harmless.
    pub fn wake(&mut self, task: TaskId) {
        self.ready.push_back(task);
    }

    pub fn wake_all(&mut self, tasks: impl IntoIterator<Item = TaskId>) {
        self.ready.extend(tasks);
    }

    pub fn is_idle(&self) -> bool {
        self.ready.is_empty()
    }

    fn next(&mut self) -> Option<Boxed<'static, ()>> {
        loop {
            self.current = self.ready.pop_front()?;
            if let Some(task) = self.asleep.remove(&self.current) {
                return Some(task);
            }
        }
    }
}

impl State {
    /// Called by a task that is about to wait. If [`World::work`] would poll it again next, this does
    /// all that would come before that and says so, which spares the way out of the task and back in.
    fn lets_current_go_on(&mut self) -> bool {
        if self.tasks.is_idle() && self.tasks.polls_left > 0 && self.admit() {
            self.tasks.polls_left -= 1;
        }
        let tasks = &mut self.tasks;
        let is_next = tasks.polls_left > 0 && tasks.ready.front() == Some(&tasks.current);
        if is_next {
            tasks.ready.pop_front();
            tasks.polls_left -= 1;
        }
        is_next
    }

    /// The task to poll, once what waits has been let in.
    fn next_task(&mut self) -> Option<Boxed<'static, ()>> {
        while let Some(left) = self.tasks.polls_left.checked_sub(1) {
            self.tasks.polls_left = left;
            if let Some(task) = self.tasks.next() {
                return Some(task);
            }
            if !self.admit() && !self.come_to_rest() {
                return None;
            }
        }
        // Calls must not starve beside an endless loop, and the run must stay due for a tick.
        self.admit();
        self.tasks.wake(self.tasks.current);
        None
    }
}

pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A handle on a run's state.
#[derive(Clone)]
pub struct World(Arc<Mutex<State>>);

impl World {
    pub fn new(state: State) -> Self {
        Self(Arc::new(Mutex::new(state)))
    }

    pub fn with<T>(&self, action: impl FnOnce(&mut State) -> T) -> T {
        action(&mut locked(&self.0))
    }

    /// Waits until `condition` gives a value. It is asked again each time the task is woken.
    pub fn until<T>(
        &self,
        mut condition: impl FnMut(&mut State) -> Option<T>,
    ) -> impl Future<Output = T> {
        poll_fn(move |_| {
            let mut state = locked(&self.0);
            loop {
                if let Some(value) = condition(&mut state) {
                    return Poll::Ready(value);
                }
                if !state.lets_current_go_on() {
                    return Poll::Pending;
                }
            }
        })
    }

    /// Lets every other ready task go first.
    pub async fn take_turns(&self) {
        let mut waited = false;
        self.until(|state| {
            if std::mem::replace(&mut waited, true) {
                return Some(());
            }
            state.tasks.wake(state.tasks.current);
            None
        })
        .await;
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let task = Box::pin(task);
        self.with(|state| {
            let tasks = &mut state.tasks;
            tasks.spawned += 1;
            tasks.asleep.insert(tasks.spawned, task);
            tasks.wake(tasks.spawned);
        });
    }

    /// Polls tasks until none can move, or this record has had its share.
    ///
    /// Waiting work is let in only when no task is ready, so that a failure has spread before the
    /// slot that it freed is given away.
    pub fn work(&self) {
        let mut context = Context::from_waker(Waker::noop());
        let mut state = locked(&self.0);
        state.tasks.polls_left = POLLS_PER_RECORD;
        while let Some(mut task) = state.next_task() {
            drop(state);
            let unfinished = task
                .as_mut()
                .poll(&mut context)
                .is_pending()
                .then_some(task);
            state = locked(&self.0);
            let Tasks {
                asleep, current, ..
            } = &mut state.tasks;
            unfinished.map(|task| asleep.insert(*current, task));
        }
    }
}

/// Tasks that run side by side for the task that made them.
pub struct Crew<T> {
    world: World,
    owner: TaskId,
    finished: Arc<Mutex<VecDeque<T>>>,
    size: usize,
}

impl<T: Send + 'static> Crew<T> {
    pub fn new(world: &World) -> Self {
        let owner = world.with(|state| state.tasks.current);
        Self {
            world: world.clone(),
            owner,
            finished: Arc::default(),
            size: 0,
        }
    }

    pub fn spawn(&mut self, task: Boxed<'static, T>) {
        let (world, owner, finished) = (self.world.clone(), self.owner, self.finished.clone());
        self.size += 1;
        self.world.spawn(async move {
            let value = task.await;
            locked(&finished).push_back(value);
            world.with(|state| state.tasks.wake(owner));
        });
    }

    /// How many tasks [`next`](Self::next) has yet to give.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The value of the next task to finish, or `None` when there are no more.
    pub async fn next(&mut self) -> Option<T> {
        self.size = self.size.checked_sub(1)?;
        Some(
            self.world
                .until(|_| locked(&self.finished).pop_front())
                .await,
        )
    }
}
