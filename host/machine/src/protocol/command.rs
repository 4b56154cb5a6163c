//! What a run asks its driver to do.

use std::sync::Arc;
use std::time::Duration;

use backstitch_core::plan::Target;
use backstitch_core::{Failure, Json, Name};
use serde::{Deserialize, Serialize};

use super::Ticket;
use super::arguments::{Arguments, BodyRun};
use super::effect::Effect;
use super::notice::Notice;
use super::site::CallSite;

/// The plugin id under which `spawn` is called. The step is the workflow's file.
pub const SPAWNER: &str = "spawn";

/// The plugin id under which the embedder's middleware is called. The step is the hook's name.
pub const EMBEDDER: &str = "embedder";

/// Everything that follows from one record or more.
#[derive(Debug, Default)]
pub struct Output {
    /// What to do. All but [`Command::Evaluate`] must wait until the record is durable.
    pub commands: Vec<(Ticket, Command)>,
    /// What to write in the same transaction as the record.
    pub changes: Vec<Change>,
    /// What to tell observers.
    pub notices: Vec<Notice>,
    /// Calls that were cut off, whose replies are no longer wanted.
    pub abandoned: Vec<Ticket>,
}

impl Output {
    /// Whether nothing follows.
    pub fn is_empty(&self) -> bool {
        self.commands.is_empty()
            && self.changes.is_empty()
            && self.notices.is_empty()
            && self.abandoned.is_empty()
    }
}

/// Work for the driver, answered with a [`Reply`](super::Reply).
#[derive(Clone, Debug)]
pub enum Command {
    /// Call a plugin.
    Call(Arc<Invocation>),
    /// Evaluate something in the sandbox, over a map of variables.
    Evaluate(Evaluation, Json),
    /// Read the undo log.
    Fetch(Fetch),
    /// Name up to so many of the newest steps in the undo log.
    List(usize),
    /// Claim a correlation id.
    Listen(Name),
}

/// What to evaluate.
#[derive(Clone, Debug)]
pub enum Evaluation {
    /// These expressions.
    Expressions(Vec<Name>),
    /// A template, and whether to escape what it inserts for HTML.
    Template(Name, bool),
}

/// Asks for the newest entries of the undo log that match.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fetch {
    /// What their [`Effect::zones`] starts with.
    pub zones: Name,
    /// Where their [`Effect::position`] lies.
    pub positions: std::ops::Range<u64>,
}

/// A change to what the store keeps beside the journal.
#[derive(Debug)]
pub enum Change {
    /// Put this in the undo log, in place of any entry at its position.
    AddEffect(Box<Effect>),
    /// Take the entry at this position out of the undo log.
    RemoveEffect(u64),
    /// Free this correlation id.
    Unlisten(Name),
}

/// One call to a plugin.
#[derive(Clone, Debug)]
pub struct Invocation {
    /// Whom to call.
    pub target: Target,
    /// Which function.
    pub function: Function,
    /// The arguments and options.
    pub arguments: Arguments,
    /// The context.
    pub context: Json,
    /// The step's path.
    pub path: Name,
    /// Counts from 1.
    pub attempt: u32,
    /// The idempotency key.
    pub key: Name,
    /// How long it may take, if not the default.
    pub timeout: Option<Duration>,
    /// Whether it takes something back, so that no limit may refuse it.
    pub is_backward: bool,
    /// Whether its step is `once`. A wrapper whose instance is gone must then not be entered again.
    pub once: bool,
}

/// Which of a plugin's functions is called.
#[derive(Clone, Debug)]
pub enum Function {
    /// `run`.
    Run,
    /// `run`, as a wrapper whose first calls of `run-body` are answered from this list. The next one
    /// ends the call with [`Outcome::RunBody`](super::Outcome::RunBody), and it is then made again
    /// with a longer list. A driver may keep the instance in between, and carry on where it was.
    Wrap(Arc<Vec<BodyRun>>),
    /// `compensate`, with the reason.
    Compensate(Failure),
    /// `undo`, with the result.
    Undo(Json),
}

impl Invocation {
    /// The context is filled in when the call starts.
    pub(crate) fn new(
        site: &CallSite,
        target: &Target,
        function: Function,
        arguments: Arguments,
        attempt: u32,
        timeout: Option<Duration>,
    ) -> Arc<Self> {
        let (path, key) = (site.path.clone(), site.key.0.clone());
        Arc::new(Self {
            target: target.clone(),
            function,
            arguments,
            context: Json::Null,
            path,
            attempt,
            key,
            timeout,
            is_backward: false,
            once: false,
        })
    }

    /// A short hash of its key, function and attempt. Its reply carries it, so that a journal whose
    /// calls were issued in another order is rejected rather than given swapped results.
    pub fn checksum(&self) -> u16 {
        let function = match &self.function {
            Function::Run => 0,
            Function::Compensate(_) => 1,
            Function::Undo(_) => 2,
            Function::Wrap(bodies) => 3 + bodies.len() as u32,
        };
        // FNV-1a, since the value is stored and must be the same in every release.
        let words = self.key.bytes().map(u32::from);
        let hash = (words.chain([function, self.attempt])).fold(0x811c_9dc5_u32, |hash, word| {
            (hash ^ word).wrapping_mul(0x0100_0193)
        });
        (hash ^ (hash >> 16)) as u16
    }

    /// Whether this carries on a wrapper's attempt rather than beginning one.
    pub fn continues_wrapper(&self) -> bool {
        matches!(&self.function, Function::Wrap(bodies) if !bodies.is_empty())
    }
}
