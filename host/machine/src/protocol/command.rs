//! What a run asks its driver to do.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Notice, Ticket};
use crate::Effect;
use crate::state::Site;
use backstitch_core::expression::{Address, Template};
use backstitch_core::plan::Target;
use backstitch_core::{Failure, Json, Name, code};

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
#[derive(Clone, Debug)]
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

/// One finished run of a wrapper's body.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BodyRun {
    /// What the wrapper passed.
    pub args: Json,
    /// What it is told.
    pub outcome: Result<Json, Failure>,
}

/// A call's `with` and `options`, resolved but for secrets, which read [`MASK`](crate::MASK).
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Arguments {
    /// From `with`.
    pub args: Json,
    /// From `options`. Null when there are none.
    #[serde(default, skip_serializing_if = "Json::is_null")]
    pub options: Json,
    /// How to resolve them again with the secrets in, if they mention any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sealed: Option<Arc<Sealed>>,
}

/// Arguments that only the driver can resolve, just before the call.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sealed {
    /// The `with` key.
    pub with: Option<Template>,
    /// The `options` key.
    pub options: Option<Template>,
    /// The variables that they read, apart from `secrets`.
    pub variables: Json,
    /// Replaces the variable `args`, which itself holds secrets.
    pub args: Option<Arguments>,
    /// Entries that the engine adds to `with`.
    pub added: Vec<(Name, Json)>,
    /// The URLs and paths in `with`.
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    pub addresses: Arc<[Address]>,
}

impl Arguments {
    /// Arguments with no options and no secrets.
    pub fn plain(args: Json) -> Self {
        Self {
            args,
            ..Self::default()
        }
    }

    /// These arguments with `entries` added to them.
    pub(crate) fn adding(&self, entries: [(Name, Json); 2]) -> Self {
        let sealed = self.sealed.as_deref().map(|sealed| {
            Sealed {
                added: entries.to_vec(),
                ..sealed.clone()
            }
            .into()
        });
        Self {
            args: self.args.with(entries),
            options: self.options.clone(),
            sealed,
        }
    }
}

impl BodyRun {
    /// The failure of the last of `bodies`, if it failed.
    pub(crate) fn last_failure(bodies: &[Self]) -> Option<&Failure> {
        bodies.last()?.outcome.as_ref().err()
    }

    /// A run of the body that did not happen, or has been taken back.
    pub(crate) fn refused(args: Json) -> Self {
        Self {
            args,
            outcome: Err(Failure::new(code::ROLLING_BACK, "the run is rolling back")),
        }
    }
}

impl Invocation {
    /// The context is filled in when the call starts.
    pub(crate) fn new(
        site: &Site,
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

    /// A short hash of which call this is. Its reply carries it, so that no other call takes that.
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
