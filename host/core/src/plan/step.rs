//! The kinds of step.

use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Body, Plan, Retry, Schema, Target};
use crate::expression::{Address, Template};
use crate::{Json, Name};

/// One step of a workflow.
#[derive(Debug)]
pub struct Step {
    /// Its name in its body.
    pub name: Name,
    /// What it is for.
    pub description: Option<Name>,
    /// Every step, in its own body or an outer one, that it or anything inside it mentions or
    /// waits for. No name is repeated. A replacement does not list its own name.
    pub needs: Vec<Name>,
    /// The arguments. For `uses` they are in the [`Call`] instead.
    pub with: Option<Template>,
    /// The condition for running.
    pub when: Option<Template>,
    /// The result when the condition is falsy.
    pub otherwise: Option<Template>,
    /// `async: false`.
    pub exclusive: bool,
    /// The `retry` key: of a `uses` step, or of an error boundary.
    pub retry: Option<Arc<Retry>>,
    /// The `compensate` key: of a `uses` step, or of an error boundary.
    pub compensate: Option<Compensate>,
    /// What it does.
    pub kind: Kind,
}

/// What a step does.
#[derive(Debug)]
pub enum Kind {
    /// Calls a plugin.
    Uses(Arc<Uses>),
    /// Gives a value.
    Collect(Template),
    /// Renders a Jinja template over `with`.
    Template {
        /// The template.
        text: Name,
        /// `escape: html`.
        escape_html: bool,
    },
    /// Logs a value.
    Debug(Template, Level),
    /// Fails with this message.
    Flunk(Template),
    /// Waits. The value is a duration, or an expression that gives one.
    Sleep(Template),
    /// Waits for a payload.
    Interrupt(Box<Interrupt>),
    /// Runs one of several bodies.
    Switch(Box<Switch>),
    /// Runs a body for each element.
    Map(Box<Map>),
    /// Runs another workflow in this run.
    Compose(Arc<Plan>),
    /// Starts another workflow as a run of its own.
    Spawn(Arc<Plan>),
    /// Runs a body again and again.
    Recurse(Recurse),
    /// Runs a body between two optional calls.
    Group(Group),
    /// Calls a plugin step, which runs the body.
    Around(Arc<Uses>, Arc<Body>),
}

/// One call to a plugin, as written.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Call {
    /// Whom to call.
    pub target: Target,
    /// The arguments. Those of `around`, `before` and `after` come from their step instead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub with: Option<Template>,
    /// The options.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub options: Option<Template>,
    /// How long the call may take, if not the default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Duration>,
    /// The arguments that are URLs or paths, and have something inserted.
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    pub addresses: Arc<[Address]>,
}

/// A plugin step and how it is rolled back: a `uses` step, a wrapper, a page source, `before` or `after`.
#[derive(Debug)]
pub struct Uses {
    /// The forward call.
    pub call: Call,
    /// Whether it must not be entered twice.
    pub once: bool,
    /// Set if it only reads, so that a rollback does not report it as left.
    pub read_only: Option<ReadOnly>,
    /// Whether the plugin can compensate this step. A `compensate` key comes first.
    pub can_compensate: bool,
    /// How it is undone.
    pub undo: Undo,
    /// The `undo_retry` key.
    pub undo_retry: Option<Arc<Retry>>,
    /// The plugins, beside its own, that the steps it emits may use.
    pub may_use: Vec<Name>,
}

/// When a step only reads.
#[derive(Clone, Debug, Default)]
pub struct ReadOnly {
    /// The arguments that give it an effect.
    pub unless: Vec<Name>,
}

impl Uses {
    /// Whether a call with these arguments has no effect.
    pub fn only_reads(&self, args: &Json) -> bool {
        let is_given = |name: &Name| args.get(name).is_some_and(|value| !value.is_null());
        (self.read_only.as_ref()).is_some_and(|it| !it.unless.iter().any(is_given))
    }
}

/// How a step is undone.
#[derive(Debug)]
pub enum Undo {
    /// It is not: the plugin cannot, or the workflow says `undo: false`.
    Never,
    /// By the plugin's `undo`.
    Plugin,
    /// By a call that the workflow supplies.
    Supplied(Call),
}

/// A `compensate` key. At least one field is set.
#[derive(Debug)]
pub struct Compensate {
    /// The call to make.
    pub call: Option<Call>,
    /// The result to carry on with.
    pub recover: Option<Template>,
}

/// How much a log line matters.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "the usual five")]
pub enum Level {
    Trace,
    Debug,
    Info,
    Warn,
    Error,
}

/// An `interrupt` step.
#[derive(Debug)]
pub struct Interrupt {
    /// `{correlation_id, timeout, default}`, with just the keys that were written.
    pub settings: Template,
    /// What the payload must look like.
    pub schema: Option<Schema>,
}

/// A `switch` step.
#[derive(Debug)]
pub struct Switch {
    /// What the cases test, which they see as `value`. Null when it is left out.
    pub on: Option<Template>,
    /// The cases, in the order written.
    pub cases: Vec<Case>,
    /// What runs when none matches.
    pub default: Option<Arc<Body>>,
}

/// One case of a `switch`.
#[derive(Debug)]
pub struct Case {
    /// When it is taken.
    pub test: Test,
    /// What it runs.
    pub body: Arc<Body>,
}

/// When a case is taken.
#[derive(Debug)]
pub enum Test {
    /// When `on` equals this.
    Equals(Template),
    /// When this is truthy.
    When(Template),
}

/// A `map` step.
#[derive(Debug)]
pub struct Map {
    /// Where the elements come from.
    pub source: Source,
    /// The `as` key: another name for `item`.
    pub alias: Option<Name>,
    /// What runs for each element.
    pub body: Arc<Body>,
    /// How many elements are in progress; at least 1.
    pub concurrency: usize,
    /// The `limit` that a page source is asked for; at least 1.
    pub batch_size: u64,
    /// Whether results are in source order rather than finishing order.
    pub ordered: bool,
    /// `on_error: collect`.
    pub collect_errors: bool,
    /// Whether results are kept rather than counted.
    pub keep: bool,
}

/// Where a map's elements come from.
#[derive(Debug)]
pub enum Source {
    /// A list.
    List(Template),
    /// A step that gives a page at a time, and the `retry` of that call.
    Pages(Arc<Uses>, Option<Arc<Retry>>),
}

/// A `recurse` step. At least one of its two ends is set.
#[derive(Debug)]
pub struct Recurse {
    /// What runs each time.
    pub body: Arc<Body>,
    /// Ends it when truthy. It sees `result`, that iteration's `args`, and the steps outside the body.
    pub until: Option<Template>,
    /// Ends it after this many iterations; at least 1.
    pub max_iterations: Option<u64>,
}

/// A `group` step.
#[derive(Debug)]
pub struct Group {
    /// Gets `with` and gives the body's `args`.
    pub before: Option<Arc<Uses>>,
    /// What it runs.
    pub body: Arc<Body>,
    /// Gets `{result}` and gives the group's result.
    pub after: Option<Arc<Uses>>,
}
