//! The commands that a driver has in flight.

use std::collections::{HashMap, HashSet};
use std::future::poll_fn;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use backstitch_machine::{Command, Invocation, Redactor, Reply, Ticket};
use foldhash::fast::FixedState;
use futures::FutureExt;
use futures::future::{AbortHandle, BoxFuture, abortable};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::call::{self, Admission, RunContext};
use crate::ports::Scheduler;
use crate::{Error, Executor};

pub type TaskOutput = Result<(Ticket, Completion), Error>;

pub enum Completion {
    Reply(Reply),
    /// A queued call may begin.
    Admitted(Arc<Invocation>, Admission),
}

#[derive(Default)]
pub struct InFlight {
    /// Jobs that have no task of their own yet.
    unspawned: Vec<PendingJob>,
    spawned: HashMap<Ticket, Spawned, FixedState>,
    /// How many of both are evaluations.
    evaluations: usize,
    /// Made when the first task is spawned. Each task holds a sender until it has stopped.
    outputs: Option<(UnboundedSender<TaskOutput>, UnboundedReceiver<TaskOutput>)>,
}

struct Spawned {
    task: AbortHandle,
    is_evaluation: bool,
}

struct PendingJob {
    ticket: Ticket,
    is_evaluation: bool,
    future: JobFuture,
}

enum JobFuture {
    Command(BoxFuture<'static, Result<Reply, Error>>),
    Queued(Arc<Invocation>, BoxFuture<'static, Admission>),
}

impl PendingJob {
    /// Dropping this future loses nothing: the next one continues where it stopped.
    fn output(&mut self) -> impl Future<Output = TaskOutput> {
        let ticket = self.ticket;
        let completion = poll_fn(|cx| match &mut self.future {
            JobFuture::Command(reply) => reply.poll_unpin(cx).map_ok(Completion::Reply),
            JobFuture::Queued(call, admission) => admission
                .poll_unpin(cx)
                .map(|admission| Ok(Completion::Admitted(call.clone(), admission))),
        });
        let caught = AssertUnwindSafe(completion).catch_unwind();
        caught.map(move |caught| match caught {
            Ok(completion) => Ok((ticket, completion?)),
            Err(_) => Err(Error::Unavailable(
                "the engine could not go on: a call panicked".into(),
            )),
        })
    }
}

impl InFlight {
    pub fn add(
        &mut self,
        context: &Arc<RunContext>,
        executor: &dyn Executor,
        ticket: Ticket,
        command: Command,
        admission: Admission,
        redactor: Redactor,
    ) {
        let is_evaluation = matches!(command, Command::Evaluate(..));
        let reply = call::execute(context.clone(), executor, command, admission, redactor);
        self.evaluations += usize::from(is_evaluation);
        self.unspawned.push(PendingJob {
            ticket,
            is_evaluation,
            future: JobFuture::Command(reply),
        });
    }

    /// Adds a job that waits for the call's admission.
    pub fn queue(&mut self, context: &Arc<RunContext>, ticket: Ticket, call: Arc<Invocation>) {
        let (context, waiting) = (context.clone(), call.clone());
        let admission = Box::pin(async move { Admission::take(&context, &waiting).await });
        self.unspawned.push(PendingJob {
            ticket,
            is_evaluation: false,
            future: JobFuture::Queued(call, admission),
        });
    }

    pub fn abandon(&mut self, tickets: &HashSet<Ticket>) {
        self.unspawned.retain(|job| !tickets.contains(&job.ticket));
        for ticket in tickets {
            if let Some(spawned) = self.spawned.remove(ticket) {
                spawned.task.abort();
            }
        }
    }

    pub fn is_idle(&self) -> bool {
        self.unspawned.is_empty() && self.spawned.is_empty()
    }

    pub fn is_evaluating(&self) -> bool {
        self.evaluations > 0
    }

    /// If there is just one job, polls it on this thread. Most finish without waiting, and so never
    /// cost a task.
    pub fn try_inline(&mut self) -> Option<TaskOutput> {
        let ([job], true) = (&mut self.unspawned[..], self.spawned.is_empty()) else {
            return None;
        };
        let output = job.output().now_or_never()?;
        self.evaluations -= usize::from(job.is_evaluation);
        self.unspawned.clear();
        Some(output)
    }

    /// Spawns a task for each job that has none.
    pub fn spawn_all(&mut self, scheduler: &dyn Scheduler) {
        for mut job in self.unspawned.drain(..) {
            let (ticket, is_evaluation) = (job.ticket, job.is_evaluation);
            let outputs = self.outputs.get_or_insert_with(unbounded_channel).0.clone();
            let (output, task) = abortable(async move { job.output().await });
            let spawned = Spawned {
                task,
                is_evaluation,
            };
            self.spawned.insert(ticket, spawned);
            scheduler.spawn(Box::pin(async move {
                if let Ok(output) = output.await {
                    _ = outputs.send(output);
                }
            }));
        }
    }

    pub fn try_next(&mut self) -> Option<TaskOutput> {
        loop {
            let output = self.outputs.as_mut()?.1.try_recv().ok()?;
            if self.finish(&output) {
                return Some(output);
            }
        }
    }

    /// Returns `None` if no task has ever been spawned.
    pub async fn next(&mut self) -> Option<TaskOutput> {
        loop {
            let output = self.outputs.as_mut()?.1.recv().await?;
            if self.finish(&output) {
                return Some(output);
            }
        }
    }

    /// Forgets the task that gave `output`. Returns false if it had been abandoned.
    fn finish(&mut self, output: &TaskOutput) -> bool {
        let Ok((ticket, _)) = output else {
            return true;
        };
        let Some(spawned) = self.spawned.remove(ticket) else {
            return false;
        };
        self.evaluations -= usize::from(spawned.is_evaluation);
        true
    }

    fn abort_all(&mut self) {
        self.unspawned.clear();
        for (_, spawned) in self.spawned.drain() {
            spawned.task.abort();
        }
    }

    /// Aborts every task, and waits until all have stopped.
    pub async fn stop(&mut self) {
        self.abort_all();
        if let Some(mut outputs) = self.outputs.take().map(|(_, outputs)| outputs) {
            while outputs.recv().await.is_some() {}
        }
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.abort_all();
    }
}
