//! The commands that a driver is carrying out.

use std::collections::{HashMap, HashSet};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use backstitch_machine::{Command, Invocation, Redactor, Reply, Ticket};
use foldhash::fast::FixedState;
use futures::FutureExt;
use futures::future::{AbortHandle, BoxFuture, abortable};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tracing::Instrument;

use super::Context;
use crate::call::Admission;
use crate::{Engine, Error, call};

pub type Answered = Result<(Ticket, Done), Error>;

/// What a job gives.
pub enum Done {
    Reply(Reply),
    /// A queued call may begin.
    Admitted(Arc<Invocation>, Admission),
}

#[derive(Default)]
pub struct Work {
    unstarted: Vec<Job>,
    /// With whether each is an evaluation.
    in_flight: HashMap<Ticket, (AbortHandle, bool), FixedState>,
    evaluations: usize,
    /// Made for the first task. Each task has a sender until it has stopped.
    answers: Option<(UnboundedSender<Answered>, UnboundedReceiver<Answered>)>,
}

struct Job {
    ticket: Ticket,
    is_evaluation: bool,
    reply: BoxFuture<'static, Answered>,
}

impl Job {
    fn answer(&mut self) -> impl Future<Output = Answered> {
        AssertUnwindSafe(&mut self.reply)
            .catch_unwind()
            .map(|answered| {
                answered.map_err(|_| {
                    Error::Unavailable("the engine could not go on: a call panicked".into())
                })?
            })
    }
}

impl Work {
    pub fn add(
        &mut self,
        context: &Arc<Context>,
        ticket: Ticket,
        command: Command,
        admission: Admission,
        redactor: Redactor,
    ) {
        let is_evaluation = matches!(command, Command::Evaluate(..));
        let (context, span) = (context.clone(), call::span_of(&command));
        // The lease is looked at each time that the call wakes, before the call gets any further.
        let mut reply: BoxFuture<'_, _> = Box::pin(async move {
            tokio::select! {
                biased;
                error = context.lost(), if !is_evaluation => Err(error),
                reply = call::carry_out(&context, &command, admission, &redactor) => {
                    if let Command::Call(_) = command {
                        crate::spans::end_call(&tracing::Span::current(), &reply);
                    }
                    Ok((ticket, Done::Reply(reply?)))
                }
            }
        });
        if !span.is_disabled() {
            reply = Box::pin(reply.instrument(span));
        }
        self.evaluations += usize::from(is_evaluation);
        self.unstarted.push(Job {
            ticket,
            is_evaluation,
            reply,
        });
    }

    /// Waits for the call's turn.
    pub fn queue(&mut self, context: &Arc<Context>, ticket: Ticket, call: Arc<Invocation>) {
        let context = context.clone();
        self.unstarted.push(Job {
            ticket,
            is_evaluation: false,
            reply: Box::pin(async move {
                let admission = Admission::take(&context, &call).await;
                Ok((ticket, Done::Admitted(call, admission)))
            }),
        });
    }

    pub fn abandon(&mut self, tickets: &HashSet<Ticket>) {
        self.unstarted.retain(|job| !tickets.contains(&job.ticket));
        let tasks = tickets.iter().filter_map(|it| self.in_flight.remove(it));
        tasks.for_each(|(task, _)| task.abort());
    }

    pub fn is_idle(&self) -> bool {
        self.unstarted.is_empty() && self.in_flight.is_empty()
    }

    pub fn is_evaluating(&self) -> bool {
        self.evaluations > 0
    }

    /// Begins a command that has nothing beside it on this thread. Most end without waiting, and so
    /// never cost a task.
    pub fn try_alone(&mut self) -> Option<Answered> {
        let ([job], true) = (&mut self.unstarted[..], self.in_flight.is_empty()) else {
            return None;
        };
        let answered = job.answer().now_or_never()?;
        self.evaluations -= usize::from(job.is_evaluation);
        self.unstarted.clear();
        Some(answered)
    }

    /// Gives each command that has none a task.
    pub fn start(&mut self, engine: &Engine) {
        for mut job in self.unstarted.drain(..) {
            let (ticket, is_evaluation) = (job.ticket, job.is_evaluation);
            let answers = self.answers.get_or_insert_with(unbounded_channel).0.clone();
            let (answer, task) = abortable(async move { job.answer().await });
            self.in_flight.insert(ticket, (task, is_evaluation));
            engine.spawn(async move {
                if let Ok(answered) = answer.await {
                    _ = answers.send(answered);
                }
            });
        }
    }

    pub fn try_next(&mut self) -> Option<Answered> {
        loop {
            let answered = self.answers.as_mut()?.1.try_recv().ok()?;
            if self.is_wanted(&answered) {
                return Some(answered);
            }
        }
    }

    /// `None` if there has been no task.
    pub async fn next(&mut self) -> Option<Answered> {
        loop {
            let answered = self.answers.as_mut()?.1.recv().await?;
            if self.is_wanted(&answered) {
                return Some(answered);
            }
        }
    }

    fn is_wanted(&mut self, answered: &Answered) -> bool {
        let Ok((ticket, _)) = answered else {
            return true;
        };
        let task = self.in_flight.remove(ticket);
        self.evaluations -= usize::from(matches!(task, Some((_, true))));
        task.is_some()
    }

    fn cut_off(&mut self) {
        self.unstarted.clear();
        self.in_flight
            .drain()
            .for_each(|(_, (task, _))| task.abort());
    }

    /// Cuts everything off, and waits until it has stopped.
    pub async fn stop(&mut self) {
        self.cut_off();
        if let Some(mut answers) = self.answers.take().map(|(_, answers)| answers) {
            while answers.recv().await.is_some() {}
        }
    }
}

impl Drop for Work {
    fn drop(&mut self) {
        self.cut_off();
    }
}
