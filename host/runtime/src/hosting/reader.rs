//! Follows a run through its journal, which any node can do.

use std::time::SystemTime;

use backstitch_core::Name;
use backstitch_core::plan::Plan;
use backstitch_store::RunRow;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Hosted;
use crate::drive::replay_some;
use crate::history::{Revision, Teller, Told};
use crate::view::system_time;
use crate::{Engine, Error, Event, Level, Status, Update};

/// An [`Update`] of one run, as a server sends it. Its `event` key says which it is.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "event", rename_all = "snake_case")]
#[expect(missing_docs, reason = "as in `Update`")]
pub enum News {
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

impl News {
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

    /// As an observer would have heard it.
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

/// What a [`Reader`] comes across.
pub enum Heard {
    /// What an observer heard at the time.
    News(News),
    /// A change to how the step with this path stands, of which no event tells.
    Revision(Name, Revision),
}

/// A place in a run's journal.
pub struct Reader {
    engine: Engine,
    row: RunRow,
    teller: Teller,
    records: u64,
}

impl Hosted {
    /// A reader at the run's beginning.
    pub async fn read(&self, row: &RunRow) -> Result<Reader, Error> {
        Ok(Reader {
            teller: Teller::new(self, row).await?,
            engine: Engine::clone(self),
            row: row.clone(),
            records: 0,
        })
    }
}

impl Reader {
    /// Tells of the next megabyte or so, and says whether there was any. After an error it is of no more use.
    pub async fn advance(&mut self, mut hear: impl FnMut(Heard) + Send) -> Result<bool, Error> {
        let mut observer = |told: Told<'_>| match told {
            Told::Update(update) => News::of(update)
                .map(Heard::News)
                .into_iter()
                .for_each(&mut hear),
            Told::Revision(step, revision) => hear(Heard::Revision(step.into(), revision)),
        };
        let read = replay_some(&self.engine, &self.row, self.records, |record| {
            self.teller.tell(record, &mut observer)
        })
        .await?;
        self.records += read;
        Ok(read > 0)
    }

    /// The run's plan.
    pub fn plan(&self) -> &Plan {
        self.teller.machine.plan()
    }

    /// The time of the last record that was read.
    pub fn time(&self) -> SystemTime {
        system_time(self.teller.machine.time())
    }

    /// Where the run stood at this place.
    pub fn status(&self) -> Status {
        self.teller.machine.status()
    }
}
