//! A run as users see it.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Phase;
use crate::{Failure, Json, Name};

/// Where a run stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Status {
    /// Waiting for its lock.
    Queued,
    /// Going forward.
    Running,
    /// Paused until it is resumed.
    Halted,
    /// Undoing what was done.
    RollingBack,
    /// Finished with a result.
    Succeeded,
    /// Failed, and fully rolled back.
    Failed,
    /// An undo is outstanding.
    Stuck,
    /// Rolled back on request.
    Undone,
    /// Stopped on request, with nothing undone.
    Cancelled,
}

impl Status {
    const NAMES: [(Self, &'static str); 9] = [
        (Self::Queued, "queued"),
        (Self::Running, "running"),
        (Self::Halted, "halted"),
        (Self::RollingBack, "rolling_back"),
        (Self::Succeeded, "succeeded"),
        (Self::Failed, "failed"),
        (Self::Stuck, "stuck"),
        (Self::Undone, "undone"),
        (Self::Cancelled, "cancelled"),
    ];

    /// The name used in JSON.
    pub fn as_str(self) -> &'static str {
        Self::NAMES[self as usize].1
    }

    /// Whether the run moves by itself, given a driver.
    pub fn is_active(self) -> bool {
        matches!(self, Self::Queued | Self::Running | Self::RollingBack)
    }

    /// Whether the run is over and needs nobody's attention. Such a run holds no lock.
    pub fn is_finished(self) -> bool {
        matches!(
            self,
            Self::Succeeded | Self::Failed | Self::Undone | Self::Cancelled
        )
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl FromStr for Status {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = Self::NAMES.iter().find(|(_, name)| *name == text);
        found.map(|(status, _)| *status).ok_or_else(|| {
            let names = Self::NAMES.map(|(_, name)| name).join(", ");
            format!("{text:?} is not a status; use one of {names}")
        })
    }
}

/// A run's status, and what explains it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// Where it stands.
    pub status: Status,
    /// Null unless it succeeded.
    pub result: Json,
    /// What went wrong, the cause first.
    pub errors: Vec<StepError>,
    /// What keeps it stuck.
    pub outstanding: Vec<Outstanding>,
    /// The interrupts that wait for a payload.
    pub waiting: Vec<Waiting>,
    /// Why it was cancelled.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<Name>,
}

/// A failure and where it happened.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StepError {
    /// The step's path. Empty for the workflow as a whole.
    #[serde(default)]
    pub step: Name,
    /// What the step was doing.
    #[serde(default)]
    pub phase: Phase,
    /// What went wrong.
    #[serde(flatten)]
    pub failure: Failure,
}

/// A step whose effect may still be there.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Outstanding {
    /// The step's path.
    pub step: Name,
    /// Why it is not settled.
    pub why: Why,
}

/// Why a step keeps its run stuck.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Why {
    /// Its undo failed.
    UndoFailed,
    /// Its compensation failed.
    CompensateFailed,
    /// Nobody knows whether it had its effect, and it cannot compensate.
    InDoubt,
    /// The rollback was cancelled when it had got this far.
    Cancelled,
}

/// An `interrupt` that waits for its payload.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Waiting {
    /// The step's path.
    pub step: Name,
    /// The id that a payload can be addressed to.
    pub correlation_id: Option<Name>,
}
