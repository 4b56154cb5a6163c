//! Runs the two halves of an HTTP/2 connection in one task.
//!
//! Hyper spawns two tasks for a connection. The first queues a request for the second to write, and
//! then checks whether the connection has failed. If the second can run between those steps, a
//! GOAWAY that the request itself caused is reported as having refused it, and resending it would
//! repeat its effect. So futures that are spawned in one poll share one task, and are polled in
//! order.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;

type Job = Pin<Box<dyn Future<Output = ()> + Send>>;

tokio::task_local! {
    /// The futures that hyper has spawned during the current poll.
    static STARTED: RefCell<Vec<Job>>;
}

/// The executor for hyper.
#[derive(Clone)]
pub(crate) struct GroupingExecutor;

impl hyper::rt::Executor<Job> for GroupingExecutor {
    fn execute(&self, job: Job) {
        let mut jobs = vec![job];
        _ = STARTED.try_with(|started| started.borrow_mut().append(&mut jobs));
        spawn(jobs);
    }
}

/// Runs `work`, and puts all the futures that it spawns in one poll into a single task.
pub(crate) async fn group_spawned<F: Future>(work: F) -> F::Output {
    let mut work = pin!(work);
    let polling = poll_fn(|cx| {
        let poll = work.as_mut().poll(cx);
        spawn(STARTED.with(RefCell::take));
        poll
    });
    STARTED.scope(RefCell::default(), polling).await
}

fn spawn(mut jobs: Vec<Job>) {
    if jobs.is_empty() {
        return;
    }
    tokio::spawn(group_spawned(poll_fn(move |cx| {
        jobs.retain_mut(|job| job.as_mut().poll(cx).is_pending());
        if jobs.is_empty() {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    })));
}
