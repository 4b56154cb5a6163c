//! What a run tells those who watch it. Sensitive values are already hidden.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Time;
use backstitch_core::plan::Level;
use backstitch_core::{Failure, Json, Name};

/// News of a run.
#[derive(Clone, Debug)]
pub enum Notice {
    /// One of the middleware events.
    Step(StepEvent),
    /// A line from a `debug` step, or about a hook that failed.
    Log(Name, LogLine),
    /// The step with this path needs no more undoing.
    Settled(Name),
    /// A map has started, or finished an element.
    Progress {
        /// The map's path.
        step: Name,
        /// How many elements have finished.
        done: u64,
        /// How many there are, if that is known.
        total: Option<u64>,
    },
}

/// One line of a log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LogLine {
    /// How much it matters.
    pub level: Level,
    /// What it says.
    pub message: Name,
}

/// The start or the end of an attempt to run, compensate or undo a step.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct StepEvent {
    /// Counts the run's events from 1.
    pub seq: u64,
    /// What happened.
    pub event: EventKind,
    /// The step's path.
    pub step: Name,
    /// Counts from 1.
    pub attempt: u32,
    /// When it happened. Written in RFC 3339 form.
    #[serde(serialize_with = "write_time", deserialize_with = "read_time")]
    #[schemars(with = "String")]
    pub time: Time,
    /// The arguments, at a start.
    #[serde(
        default,
        skip_serializing_if = "Option::is_none",
        deserialize_with = "present"
    )]
    #[schemars(with = "Option<serde_json::Value>")]
    pub args: Option<Json>,
    /// The result, where there is one.
    #[serde(
        default,
        skip_serializing_if = "Option::is_none",
        deserialize_with = "present"
    )]
    #[schemars(with = "Option<serde_json::Value>")]
    pub result: Option<Json>,
    /// The failure, where there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<serde_json::Value>")]
    pub error: Option<Failure>,
}

/// Always six decimals, so that times sort as text.
fn write_time<S: serde::Serializer>(time: &Time, serializer: S) -> Result<S::Ok, S::Error> {
    let time = i64::try_from(*time)
        .ok()
        .and_then(|time| jiff::Timestamp::from_microsecond(time).ok());
    serializer.collect_str(&format_args!("{:.6}", time.unwrap_or(jiff::Timestamp::MAX)))
}

fn read_time<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Time, D::Error> {
    jiff::Timestamp::deserialize(deserializer).map(|time| time.as_microsecond().max(0) as Time)
}

/// Keeps a null apart from a missing key.
fn present<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<Json>, D::Error> {
    Json::deserialize(deserializer).map(Some)
}

/// What happened to a step. Every `…Start` is followed by exactly one other event of its phase.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EventKind {
    /// An attempt began.
    RunStart,
    /// It succeeded.
    RunComplete,
    /// It failed.
    RunError,
    /// It will be tried again.
    RunRetry,
    /// It succeeded and halts the run.
    RunHalt,
    /// A compensation began.
    CompensateStart,
    /// It cleaned up.
    CompensateComplete,
    /// It recovered, and the run carries on.
    CompensateContinue,
    /// It asks for another attempt.
    CompensateRetry,
    /// It failed.
    CompensateError,
    /// An undo began.
    UndoStart,
    /// It succeeded.
    UndoComplete,
    /// It will be tried again.
    UndoRetry,
    /// It failed.
    UndoError,
    /// The step's `when` was falsy.
    Skip,
}

/// Which of a step's functions is meant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Phase {
    /// The step itself.
    #[default]
    Run,
    /// Cleaning up after its own failure.
    Compensate,
    /// Taking back its success.
    Undo,
}

impl EventKind {
    /// The phase that the event belongs to.
    pub fn phase(self) -> Phase {
        use EventKind::*;
        match self {
            RunStart | RunComplete | RunError | RunRetry | RunHalt | Skip => Phase::Run,
            CompensateStart | CompensateComplete | CompensateContinue | CompensateRetry
            | CompensateError => Phase::Compensate,
            UndoStart | UndoComplete | UndoRetry | UndoError => Phase::Undo,
        }
    }

    /// Whether the event begins an attempt.
    pub fn is_start(self) -> bool {
        self == self.phase().start()
    }
}

impl Phase {
    pub(crate) fn start(self) -> EventKind {
        match self {
            Self::Run => EventKind::RunStart,
            Self::Compensate => EventKind::CompensateStart,
            Self::Undo => EventKind::UndoStart,
        }
    }

    pub(crate) fn complete(self) -> EventKind {
        match self {
            Self::Run => EventKind::RunComplete,
            Self::Compensate => EventKind::CompensateComplete,
            Self::Undo => EventKind::UndoComplete,
        }
    }

    pub(crate) fn retry(self) -> EventKind {
        match self {
            Self::Run => EventKind::RunRetry,
            Self::Compensate => EventKind::CompensateRetry,
            Self::Undo => EventKind::UndoRetry,
        }
    }

    pub(crate) fn error(self) -> EventKind {
        match self {
            Self::Run => EventKind::RunError,
            Self::Compensate => EventKind::CompensateError,
            Self::Undo => EventKind::UndoError,
        }
    }
}
