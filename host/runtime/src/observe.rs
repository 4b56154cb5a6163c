//! What an observer is told. Secrets and sensitive inputs are already hidden.

use std::time::SystemTime;

use backstitch_machine::{Notice, StepEvent};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::view::system_time;
use crate::{EventKind, Failure, Level, Status};

/// News from an engine. `run` is the id of the run that it concerns.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant describes its fields")]
pub enum Update<'a> {
    /// A plugin of so many bytes is not in the cache and is being compiled, which can take seconds.
    #[non_exhaustive]
    Compiling { plugin: &'a str, bytes: usize },
    /// This engine has begun to drive a run, or its status has changed.
    #[non_exhaustive]
    Status {
        run: &'a str,
        workflow: &'a str,
        status: Status,
    },
    /// One of the middleware events, once it is durable.
    #[non_exhaustive]
    Event { run: &'a str, event: &'a Event },
    /// A line from the step with this path, as it is written.
    #[non_exhaustive]
    Log {
        run: &'a str,
        step: &'a str,
        level: Level,
        message: &'a str,
    },
    /// The map with this path has finished `done` elements, of `total` if that is known.
    #[non_exhaustive]
    Progress {
        run: &'a str,
        step: &'a str,
        done: u64,
        total: Option<u64>,
    },
}

/// The start or the end of an attempt to run, compensate or undo a step.
///
/// It serialises as `--events` writes it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Event(pub(crate) StepEvent);

impl Event {
    /// Counts the run's events from 1.
    pub fn seq(&self) -> u64 {
        self.0.seq
    }

    /// What happened.
    pub fn kind(&self) -> EventKind {
        self.0.event
    }

    /// The step's path.
    pub fn step(&self) -> &str {
        &self.0.step
    }

    /// Counts from 1.
    pub fn attempt(&self) -> u32 {
        self.0.attempt
    }

    /// When it happened.
    pub fn time(&self) -> SystemTime {
        system_time(self.0.time)
    }

    /// The arguments, at a start.
    pub fn args(&self) -> Option<Value> {
        self.0.args.as_ref().map(Value::from)
    }

    /// The result, where there is one.
    pub fn result(&self) -> Option<Value> {
        self.0.result.as_ref().map(Value::from)
    }

    /// The failure, where there is one.
    pub fn error(&self) -> Option<Failure> {
        self.0.error.as_ref().map(Failure::of)
    }
}

/// Passes the notice to `observer`, if it is one that observers get.
pub(crate) fn notice_to_update(run: &str, notice: Notice, observer: impl FnOnce(Update<'_>)) {
    match notice {
        Notice::Step(event) => observer(Update::Event {
            run,
            event: &Event(event),
        }),
        Notice::Log(step, line) => observer(Update::Log {
            run,
            step: &step,
            level: line.level,
            message: &line.message,
        }),
        Notice::Progress { step, done, total } => observer(Update::Progress {
            run,
            step: &step,
            done,
            total,
        }),
        Notice::Settled(_) => {}
    }
}
