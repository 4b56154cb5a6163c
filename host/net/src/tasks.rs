//! Runs the two halves of an HTTP/2 connection in one task.
//!
//! Hyper starts two tasks at once for a connection. One hands requests to the other, which writes
//! them, and then looks whether the connection has failed. If the other can run in between, the
//! GOAWAY that a request has caused is reported as if it had turned that request away, and sending
//! it again repeats its effect. So tasks that start together take turns, in their order.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;

type Job = Pin<Box<dyn Future<Output = ()> + Send>>;

tokio::task_local! {
    /// What has been started during this poll.
    static STARTED: RefCell<Vec<Job>>;
}

/// The executor for hyper.
#[derive(Clone)]
pub(crate) struct Together;

impl hyper::rt::Executor<Job> for Together {
    fn execute(&self, job: Job) {
        let mut jobs = vec![job];
        _ = STARTED.try_with(|started| started.borrow_mut().append(&mut jobs));
        spawn(jobs);
    }
}

/// Makes one task of all that `work` starts in one poll.
pub(crate) async fn gathering<F: Future>(work: F) -> F::Output {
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
    tokio::spawn(gathering(poll_fn(move |cx| {
        jobs.retain_mut(|job| job.as_mut().poll(cx).is_pending());
        if jobs.is_empty() {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    })));
}
