//! Follows a run through its journal, which any process can do.

use std::time::SystemTime;

use backstitch_core::Name;
use backstitch_machine::Time;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::journal::{Cursor, StepActivity, StoredRun};
use crate::view::system_time;
use crate::{Error, Event, Level, Status, Update};

/// An [`Update`] of one run, as a server sends it. Its `event` key says which it is.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "event", rename_all = "snake_case")]
#[schemars(rename = "News")]
#[expect(missing_docs, reason = "as in `Update`")]
pub enum RunUpdate {
    Status {
        status: Status,
    },
    Log {
        step: Name,
        level: Level,
        message: String,
    },
    Progress {
        step: Name,
        done: u64,
        total: Option<u64>,
    },
    #[serde(untagged)]
    Step(Event),
}

impl RunUpdate {
    /// What observers were told of `activity` at the time, if anything.
    pub fn of(activity: StepActivity<'_>) -> Option<Self> {
        Some(match activity {
            StepActivity::Event(event) => Self::Step(Event(event.clone())),
            StepActivity::Log(step, level, message) => Self::Log {
                step: step.clone(),
                level,
                message: message.into(),
            },
            StepActivity::Progress(step, done, total) => Self::Progress {
                step: step.clone(),
                done,
                total,
            },
            _ => return None,
        })
    }

    /// As an observer would have got it.
    pub fn as_update<'a>(&'a self, run: &'a str, workflow: &'a str) -> Update<'a> {
        match *self {
            Self::Status { status } => Update::Status {
                run,
                workflow,
                status,
            },
            Self::Log {
                ref step,
                level,
                ref message,
            } => Update::Log {
                run,
                step,
                level,
                message,
            },
            Self::Progress {
                ref step,
                done,
                total,
            } => Update::Progress {
                run,
                step,
                done,
                total,
            },
            Self::Step(ref event) => Update::Event { run, event },
        }
    }
}

/// A place in a run's journal.
pub struct JournalReader {
    journal: StoredRun,
    cursor: Cursor,
}

impl JournalReader {
    pub(super) fn new(journal: StoredRun, cursor: Cursor) -> Self {
        Self { journal, cursor }
    }

    /// Reads about a megabyte of records, and returns whether there were any. `visit` gets each
    /// record's number and time, with each thing that happened in it.
    pub async fn advance(
        &mut self,
        visit: impl FnMut((u64, Time), StepActivity<'_>) + Send,
    ) -> Result<bool, Error> {
        self.cursor.advance(&self.journal, u64::MAX, visit).await
    }

    /// The `seq` of the last event before this place.
    pub fn last_seq(&self) -> u64 {
        self.cursor.machine.last_seq()
    }

    /// The time of the last record before this place.
    pub fn time(&self) -> SystemTime {
        system_time(self.cursor.machine.time())
    }

    /// Where the run stood at this place.
    pub fn status(&self) -> Status {
        self.cursor.machine.status()
    }
}
