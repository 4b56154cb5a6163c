//! A run as users see it.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::notice::Phase;
use backstitch_core::{Failure, Json, Name};

/// How many steps a report names of those that are left, and of those that a rollback never reached.
pub const MAX_NAMED: usize = 1000;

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
    /// Failed, and all that can be undone is.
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
    /// How many more steps keep it stuck than `outstanding` names.
    #[serde(default, skip_serializing_if = "is_default")]
    pub outstanding_omitted: u64,
    /// What no rollback takes back.
    #[serde(default, skip_serializing_if = "is_default")]
    pub left: Left,
    /// The paths of the steps that a person has settled.
    #[serde(default, skip_serializing_if = "is_default")]
    pub settled: Vec<Name>,
    /// Whether a halt is in force.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_halting: bool,
    /// The interrupts that wait for a payload.
    pub waiting: Vec<Waiting>,
    /// Why it was cancelled.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<Name>,
}

impl Report {
    /// One with nothing to explain its status.
    pub fn new(status: Status) -> Self {
        Self {
            status,
            result: Json::Null,
            errors: Vec::new(),
            outstanding: Vec::new(),
            outstanding_omitted: 0,
            left: Left::default(),
            settled: Vec::new(),
            is_halting: false,
            waiting: Vec::new(),
            reason: None,
        }
    }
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
    /// Whether a later attempt has succeeded.
    #[serde(default, skip_serializing_if = "is_default")]
    pub cured: bool,
}

pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Steps whose effects stay, without keeping their run stuck.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Left {
    /// The first [`MAX_NAMED`]. One that is in doubt takes the place of one that is done.
    pub steps: Vec<Outstanding>,
    /// How many more there are.
    pub omitted: u64,
    /// Why the steps must not be run again.
    pub hazard: Hazard,
}

/// Why a body must not be run again under new idempotency keys. A later variant is more serious.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Hazard {
    /// It may be.
    #[default]
    None,
    /// A `once` step in it stays done.
    OnceDone,
    /// A step in it is in doubt.
    InDoubt,
}

impl Left {
    pub(crate) fn add(&mut self, path: &Name, why: Why) {
        if self.steps.len() >= MAX_NAMED {
            self.omitted += 1;
            let is_done = |item: &Outstanding| item.why == Why::NoUndo;
            let last_done = (why == Why::InDoubt).then(|| self.steps.iter().rposition(is_done));
            let Some(replaced) = last_done.flatten() else {
                return;
            };
            self.steps.remove(replaced);
        }
        let step = path.clone();
        self.steps.push(Outstanding { step, why });
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        for item in &other.steps {
            self.add(&item.step, item.why);
        }
        self.omitted = self.omitted.saturating_add(other.omitted);
        self.hazard = self.hazard.max(other.hazard);
    }
}

/// A step whose effect may still be there.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Outstanding {
    /// The step's path.
    pub step: Name,
    /// Why it is not settled.
    pub why: Why,
}

/// Why a step's effect may still be there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Why {
    /// Its undo failed.
    UndoFailed,
    /// Its compensation failed.
    CompensateFailed,
    /// Nobody knows whether it had its effect, and no compensation has finished.
    InDoubt,
    /// The rollback was cancelled before it had taken the step back.
    Cancelled,
    /// It succeeded, and has no undo.
    NoUndo,
}

/// An `interrupt` that waits for its payload.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Waiting {
    /// The step's path.
    pub step: Name,
    /// The id that a payload can be addressed to.
    pub correlation_id: Option<Name>,
}
