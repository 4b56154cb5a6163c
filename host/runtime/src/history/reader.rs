//! Follows a run through its journal, which any process can do.

use std::sync::Arc;
use std::time::SystemTime;

use backstitch_core::Name;
use backstitch_core::plan::Plan;
use backstitch_store::{RunRow, Store};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::replayer::{EventReplayer, Replayed, Revision};
use crate::environment::Environment;
use crate::journal::replay_page;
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
    fn of(update: Update<'_>) -> Option<Self> {
        Some(match update {
            Update::Event { event, .. } => Self::Step(event.clone()),
            Update::Log {
                step,
                level,
                message,
                ..
            } => Self::Log {
                step: step.into(),
                level,
                message: message.into(),
            },
            Update::Progress {
                step, done, total, ..
            } => Self::Progress {
                step: step.into(),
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

/// What a [`JournalReader`] comes across.
pub enum JournalItem {
    /// What observers were told at the time.
    Update(RunUpdate),
    /// A change to how the step with this path stands, that no event reports.
    Revision(Name, Revision),
}

/// A place in a run's journal.
pub struct JournalReader {
    store: Arc<dyn Store>,
    row: RunRow,
    replayer: EventReplayer,
    records: u64,
}

impl JournalReader {
    pub(super) async fn new(env: &Environment, row: &RunRow) -> Result<Self, Error> {
        Ok(Self {
            replayer: EventReplayer::new(env, row).await?,
            store: env.store.clone(),
            row: row.clone(),
            records: 0,
        })
    }

    /// Reads about a megabyte of records, and returns whether there were any. After an error the reader
    /// must be dropped.
    pub async fn advance(
        &mut self,
        mut visit: impl FnMut(JournalItem) + Send,
    ) -> Result<bool, Error> {
        let mut observer = |replayed: Replayed<'_>| match replayed {
            Replayed::Update(update) => {
                if let Some(update) = RunUpdate::of(update) {
                    visit(JournalItem::Update(update));
                }
            }
            Replayed::Revision(step, revision) => {
                visit(JournalItem::Revision(step.into(), revision))
            }
        };
        let read = replay_page(&*self.store, &self.row, self.records, |record| {
            self.replayer.apply(record, &mut observer)
        })
        .await?;
        self.records += read;
        Ok(read > 0)
    }

    /// The run's plan.
    pub fn plan(&self) -> &Plan {
        self.replayer.machine.plan()
    }

    /// The time of the last record that was read.
    pub fn time(&self) -> SystemTime {
        system_time(self.replayer.machine.time())
    }

    /// Where the run stood at this place.
    pub fn status(&self) -> Status {
        self.replayer.machine.status()
    }
}
