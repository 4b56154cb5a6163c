//! What a run is told. These types are the journal's format.

use backstitch_core::{Failure, Json, Name};
use serde::{Deserialize, Serialize, Serializer};

use super::command::Invocation;
use super::effect::Effect;
use super::notice::LogLine;
use super::{Ticket, Time};
use crate::marks::MarkPrefix;
use crate::redact::Redactor;
use crate::rules::Rules;
use crate::tags::Tags;

/// What a run starts from, beside its workflow.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Setup {
    /// The run's id.
    pub id: Name,
    /// A random value, from which idempotency keys and jitter derive.
    pub seed: Name,
    /// The inputs, checked and with their defaults.
    pub inputs: Json,
    /// The caller's context: a map.
    pub context: Json,
    /// Replaces the workflow's `concurrency`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub concurrency: Option<usize>,
    /// The paths of steps that fail with `injected` instead of running.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub fail_at: Vec<Name>,
    /// The largest value into or out of a step, in bytes.
    pub max_value: u64,
    /// Whether the embedder has middleware, which is called as [`EMBEDDER`](super::EMBEDDER).
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub embedder_middleware: bool,
    /// What the run that spawned this one was hiding.
    #[serde(default, skip_serializing_if = "Redactor::is_empty")]
    pub redactor: Redactor,
    /// The short sensitive values that it put in these inputs and this context.
    #[serde(default, skip_serializing_if = "Tags::is_empty")]
    pub tags: Tags,
    /// The rules that it starts under.
    #[serde(default)]
    pub rules: Rules,
}

impl Setup {
    /// Hides what the run that spawned this one was hiding.
    pub fn inherited_redactor(&self) -> Redactor {
        let mut redactor = match self.rules {
            Rules::FIRST => Redactor::searching_for_short(),
            _ => Redactor::default(),
        };
        let marks = MarkPrefix::of(&self.seed);
        if marks.is_in(&self.inputs) || marks.is_in(&self.context) {
            redactor.expect_marks(&marks);
        }
        redactor.search_for(self.redactor.values().cloned().collect());
        redactor
    }
}

/// One entry of a journal.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record(pub Time, pub Event);

/// Something that happened to a run.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    /// A driver starts the run or carries it on. Timers that are due fire first.
    Resume {
        /// Halt rather than start more steps than this.
        max_iterations: Option<u64>,
    },
    /// A command was carried out.
    Reply(Ticket, Reply),
    /// A call must wait for an instance or a quota. This is stored with the record that issued it.
    Queued(Ticket),
    /// A queued call has its turn. It begins only once this is durable.
    Admitted(Ticket),
    /// The run is under these newer rules from here on. Nothing moves until the next event.
    Rules(Rules),
    /// Time has passed.
    Tick,
    /// The run's lock is taken.
    Locked,
    /// A payload for an `interrupt`.
    Payload(Addressee, Json),
    /// Start nothing new.
    Halt,
    /// A halt or a cancel has waited long enough for the calls in flight.
    CutOff,
    /// The driver means to hand the run over. No step is started or undone until [`Event::Crashed`].
    Suspend,
    /// The driver went away, and with it every command that it had not answered. Nothing moves until
    /// the next event.
    Crashed,
    /// Stop, and undo nothing.
    Cancel {
        /// Why, for people.
        reason: Option<Name>,
    },
    /// Roll back, or try again what keeps the run stuck.
    Undo {
        /// The paths of outstanding steps that a person has settled.
        skip: Vec<Name>,
    },
}

impl Event {
    /// Roughly how many bytes its record takes in a journal. This takes constant time for a value.
    pub(crate) fn size(&self) -> u64 {
        const RECORD: u64 = 48;
        RECORD.saturating_add(match self {
            Self::Payload(_, payload) => payload.size(),
            Self::Reply(_, reply) => reply.size(),
            _ => 0,
        })
    }
}

/// Which `interrupt` a payload is for.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Addressee {
    /// The one at this path, which may not have been reached yet.
    Step(Name),
    /// The one waiting on this correlation id.
    Correlation(Name),
    /// The only one that is waiting.
    Sole,
}

/// The answer to a [`Command`](super::Command).
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    /// How a call ended.
    Returned(Returned),
    /// One value for each expression, or the text of a template.
    Evaluated(Result<Vec<Json>, Name>),
    /// Entries of the undo log, newest first, and whether older ones may follow.
    Fetched(Vec<Effect>, bool),
    /// The positions and paths of steps in the undo log, newest first.
    Listed(Vec<(u64, Name)>),
    /// Whether the correlation id was free.
    Listening(bool),
}

impl Reply {
    /// The steps that a plugin adds to the run with this reply.
    pub(crate) fn emitted(&self) -> Option<&Json> {
        match self {
            Self::Returned(Returned {
                outcome: Outcome::Expand(_, steps),
                ..
            }) => Some(steps),
            _ => None,
        }
    }

    fn size(&self) -> u64 {
        match self {
            Self::Returned(returned) => {
                let logs = returned.logs.iter().map(|line| line.message.len() as u64);
                returned.outcome.size().saturating_add(logs.sum())
            }
            Self::Evaluated(values) => {
                (values.iter().flatten().map(Json::size)).fold(0, u64::saturating_add)
            }
            Self::Fetched(effects, _) => effects
                .iter()
                .map(Effect::size)
                .fold(0, u64::saturating_add),
            Self::Listed(_) | Self::Listening(_) => 0,
        }
    }
}

/// The reply to a call. It is stored as a list of its fields, which keeps a journal short.
#[derive(Clone, Debug, Deserialize)]
pub struct Returned {
    /// How the call ended. Secrets are marked in a value, and masked in a failure.
    pub outcome: Outcome,
    /// What it logged.
    pub logs: Vec<LogLine>,
    /// The call's [`Invocation::checksum`]. Replies from before the second rules have none.
    #[serde(default)]
    pub checksum: Option<u16>,
    /// Whether it holds [marks](crate::MarkPrefix).
    #[serde(default)]
    pub has_marks: bool,
}

impl Returned {
    /// The reply to `call`, with no logs.
    pub fn new(call: &Invocation, outcome: Outcome) -> Self {
        Self {
            outcome,
            logs: Vec::new(),
            checksum: Some(call.checksum()),
            has_marks: false,
        }
    }
}

impl Serialize for Returned {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (outcome, logs, checksum) = (&self.outcome, &self.logs, self.checksum);
        match self.has_marks {
            true => (outcome, logs, checksum, true).serialize(serializer),
            false => (outcome, logs, checksum).serialize(serializer),
        }
    }
}

/// How a call ended.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// It succeeded. `compensate` and `undo` give null.
    Done(Json),
    /// It succeeded, and adds the steps in the second value.
    Expand(Json, Json),
    /// It succeeded, and halts the run.
    Halt(Json),
    /// `compensate` turned the failure into this result.
    Recovered(Json),
    /// It asks for another attempt, perhaps after so many milliseconds.
    Retry(Option<Failure>, Option<u32>),
    /// It failed, and said so.
    Failed(Failure),
    /// It trapped, met a limit or gave something unusable, so its effect may or may not have happened.
    Unknown(Failure),
    /// It never reached the plugin.
    Refused(Failure),
    /// A wrapper called `run-body` with these arguments.
    RunBody(Json),
}

impl Outcome {
    fn size(&self) -> u64 {
        match self {
            Self::Done(value)
            | Self::Halt(value)
            | Self::Recovered(value)
            | Self::RunBody(value) => value.size(),
            Self::Expand(result, steps) => result.size().saturating_add(steps.size()),
            Self::Retry(None, _) => 0,
            Self::Retry(Some(failure), _)
            | Self::Failed(failure)
            | Self::Unknown(failure)
            | Self::Refused(failure) => failure
                .details
                .size()
                .saturating_add(failure.message.len() as u64),
        }
    }

    /// The result, or what a wrapper gave to its body.
    pub fn value_mut(&mut self) -> Option<&mut Json> {
        match self {
            Self::Done(result)
            | Self::Expand(result, _)
            | Self::Halt(result)
            | Self::Recovered(result)
            | Self::RunBody(result) => Some(result),
            _ => None,
        }
    }
}

/// Why a run does not accept a record.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Rejection {
    /// The run is in no state for it.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The journal was written by a machine that issued its calls in another order.
    #[error("the reply to command {0} is that of another call")]
    WrongCall(Ticket),
    /// A plugin adds steps that may read a result which a snapshot left out. The record is valid:
    /// apply it to a machine that has replayed the whole journal. That happens once in a run at
    /// most, since later snapshots keep every result.
    #[error("the record needs results that the snapshot left out")]
    NeedsHistory,
}

/// Why a run is in no state for an event.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(pub String);
