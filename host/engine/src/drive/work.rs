//! The commands that a driver is carrying out.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use backstitch_core::run::{Command, Redactor, Reply, Ticket};
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::task::{AbortHandle, JoinError, JoinSet};
use tracing::Instrument;

use super::Context;
use crate::{Engine, Error, call};

pub type Answered = Result<(Ticket, Reply), Error>;

#[derive(Default)]
pub struct Work {
    unstarted: Vec<Job>,
    tasks: JoinSet<Answered>,
    /// With whether each is an evaluation.
    in_flight: HashMap<Ticket, (AbortHandle, bool)>,
    evaluations: usize,
}

struct Job {
    ticket: Ticket,
    is_evaluation: bool,
    reply: BoxFuture<'static, Answered>,
}

fn broke_down(why: impl std::fmt::Display) -> Error {
    Error::Unavailable(format!("the engine could not go on: {why}"))
}

impl Work {
    pub fn add(
        &mut self,
        context: &Arc<Context>,
        ticket: Ticket,
        command: Command,
        redactor: Redactor,
    ) {
        let is_evaluation = matches!(command, Command::Evaluate(..));
        let reply = call::carry_out(context.clone(), command, redactor);
        let context = context.clone();
        // The lease is looked at each time that the call wakes, before the call gets any further.
        let guarded = async move {
            tokio::select! {
                biased;
                error = context.lost(), if !is_evaluation => Err(error),
                reply = reply => Ok((ticket, reply?)),
            }
        };
        self.evaluations += usize::from(is_evaluation);
        let reply = Box::pin(guarded.in_current_span());
        self.unstarted.push(Job {
            ticket,
            is_evaluation,
            reply,
        });
    }

    pub fn abandon(&mut self, ticket: Ticket) {
        self.unstarted.retain(|job| job.ticket != ticket);
        if let Some((task, _)) = self.in_flight.remove(&ticket) {
            task.abort();
        }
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
        let answered = catch_unwind(AssertUnwindSafe(|| (&mut job.reply).now_or_never()))
            .unwrap_or_else(|_| Some(Err(broke_down("a call panicked"))))?;
        self.evaluations -= usize::from(job.is_evaluation);
        self.unstarted.clear();
        Some(answered)
    }

    /// Gives each command that has none a task.
    pub fn start(&mut self, engine: &Engine) {
        for job in self.unstarted.drain(..) {
            let task = self.tasks.spawn(engine.fairly(job.reply));
            self.in_flight.insert(job.ticket, (task, job.is_evaluation));
        }
    }

    pub fn try_next(&mut self) -> Option<Answered> {
        loop {
            let joined = self.tasks.try_join_next()?;
            if let Some(answered) = self.if_wanted(joined) {
                return Some(answered);
            }
        }
    }

    /// `None` if there are no tasks.
    pub async fn next(&mut self) -> Option<Answered> {
        loop {
            let joined = self.tasks.join_next().await?;
            if let Some(answered) = self.if_wanted(joined) {
                return Some(answered);
            }
        }
    }

    fn if_wanted(&mut self, joined: Result<Answered, JoinError>) -> Option<Answered> {
        match joined {
            Ok(Ok((ticket, reply))) => {
                let (_, is_evaluation) = self.in_flight.remove(&ticket)?;
                self.evaluations -= usize::from(is_evaluation);
                Some(Ok((ticket, reply)))
            }
            Ok(Err(error)) => Some(Err(error)),
            Err(error) => (!error.is_cancelled()).then(|| Err(broke_down(error))),
        }
    }

    /// Cuts everything off, and waits until it has stopped.
    pub async fn stop(&mut self) {
        self.unstarted.clear();
        self.tasks.shutdown().await;
    }
}
