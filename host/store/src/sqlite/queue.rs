//! Writes that wait for a commit, and when to make it.
//!
//! A commit costs about the same however few writes it carries. If callers have not yet read the
//! answers to earlier commits, the CPU is the bottleneck, and committing at once would only use more
//! of it. So a commit waits until it has as many writes as there are unread answers. When callers keep
//! up, it does not wait.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// Bounds how long other processes wait for one transaction.
const MAX_GROUP: usize = 1024;

/// Bounds how long callers that are slow hold the others up.
const MAX_WAIT: Duration = Duration::from_millis(1);

pub struct Queue<T> {
    state: Mutex<State<T>>,
    is_due: Condvar,
}

struct State<T> {
    writes: VecDeque<T>,
    unread: usize,
    is_closed: bool,
}

/// Travels with an answer, and is dropped when the caller reads it.
pub struct Unread<T>(Arc<Queue<T>>);

impl<T> Queue<T> {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::new(State {
                writes: VecDeque::new(),
                unread: 0,
                is_closed: false,
            }),
            is_due: Condvar::new(),
        })
    }

    fn state(&self) -> MutexGuard<'_, State<T>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_empty(&self) -> bool {
        self.state().writes.is_empty()
    }

    /// A closed queue drops the write.
    pub fn push(&self, write: T) {
        let mut state = self.state();
        if state.is_closed {
            return;
        }
        state.writes.push_back(write);
        if [1, state.unread].contains(&state.writes.len()) {
            drop(state);
            self.is_due.notify_one();
        }
    }

    /// Refuses new writes. Those that are queued can still be taken.
    pub fn close(&self) {
        self.state().is_closed = true;
        self.is_due.notify_one();
    }

    /// Waits for the writes of the next commit. There are none once it is closed and empty.
    pub fn take(&self) -> Option<Vec<T>> {
        let is_empty = |state: &mut State<T>| state.writes.is_empty() && !state.is_closed;
        let state = self.is_due.wait_while(self.state(), is_empty).ok()?;
        let is_early = |state: &mut State<T>| state.writes.len() < state.unread;
        let (mut state, _) = self
            .is_due
            .wait_timeout_while(state, MAX_WAIT, is_early)
            .ok()?;
        let size = state.writes.len().min(MAX_GROUP);
        (size > 0).then(|| state.writes.drain(..size).collect())
    }

    /// Counts `count` answers as unread, until their guards are dropped.
    pub fn answers(self: &Arc<Self>, count: usize) -> Vec<Unread<T>> {
        self.state().unread += count;
        (0..count).map(|_| Unread(self.clone())).collect()
    }
}

impl<T> Drop for Unread<T> {
    fn drop(&mut self) {
        let mut state = self.0.state();
        state.unread -= 1;
        if state.unread == state.writes.len() && state.unread > 0 {
            drop(state);
            self.0.is_due.notify_one();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn answers_that_are_never_read_keep_no_write_from_its_commit() {
        let queue = Queue::new();
        let _unread = queue.answers(10);
        (0..MAX_GROUP + 2).for_each(|write| queue.push(write));
        assert_eq!(queue.take(), Some(Vec::from_iter(0..MAX_GROUP)));
        queue.close();
        queue.push(0);
        assert_eq!(queue.take(), Some(vec![MAX_GROUP, MAX_GROUP + 1]));
        assert_eq!(queue.take(), None);
    }
}
