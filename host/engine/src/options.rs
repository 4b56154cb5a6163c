//! How a run is started, resumed and looked for.

use std::time::Duration;

use backstitch_runtime as runtime;
use serde_json::Value;

use crate::{Grants, Limits, Pool, Status};

/// How to start a run.
///
/// ```
/// let start = backstitch::Start::new().id("order-17").input("sku", "A1").input("quantity", 2);
/// ```
#[must_use]
#[derive(Clone, Debug, Default)]
pub struct Start(pub(crate) runtime::Start);

impl Start {
    /// No inputs, no grants, and a generated id.
    pub fn new() -> Self {
        Self::default()
    }

    /// An idempotency key: the same id with the same workflow and inputs attaches to that run, and
    /// with others it is refused.
    pub fn id(mut self, id: impl Into<String>) -> Self {
        self.0.id = Some(id.into());
        self
    }

    /// Sets one input.
    pub fn input(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.0.inputs.insert(name.into(), value.into());
        self
    }

    /// Sets several inputs.
    pub fn inputs(mut self, inputs: impl IntoIterator<Item = (String, Value)>) -> Self {
        self.0.inputs.extend(inputs);
        self
    }

    /// Adds to the context, over the workflow's defaults.
    pub fn context(mut self, entries: impl IntoIterator<Item = (String, Value)>) -> Self {
        self.0.context.extend(entries);
        self
    }

    /// What its plugins may reach.
    pub fn grants(mut self, grants: Grants) -> Self {
        self.0.grants = grants.0;
        self
    }

    /// How much each call may use.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.0.limits = limits.0;
        self
    }

    /// Replaces the workflow's `concurrency`.
    pub fn concurrency(mut self, calls: usize) -> Self {
        self.0.concurrency = Some(calls);
        self
    }

    /// Makes the step at `path` fail with `injected` instead of running, to rehearse a rollback.
    pub fn fail_at(mut self, path: &str) -> Self {
        self.0.fail_at.push(path.into());
        self
    }

    /// A W3C `traceparent`, which each call gets in its `meta`.
    pub fn traceparent(mut self, traceparent: impl Into<String>) -> Self {
        self.0.traceparent = Some(traceparent.into());
        self
    }

    /// The W3C `tracestate` that came with the [`traceparent`](Self::traceparent).
    pub fn tracestate(mut self, tracestate: impl Into<String>) -> Self {
        self.0.tracestate = Some(tracestate.into());
        self
    }

    /// When to halt.
    pub fn halting(mut self, halting: Halting) -> Self {
        self.0.options.halting = halting.0;
        self
    }

    /// Shares a limit on calls with other runs.
    pub fn pool(mut self, pool: &Pool) -> Self {
        self.0.options.pool = Some(pool.clone());
        self
    }
}

/// How to carry a run on.
///
/// ```
/// let approve = backstitch::Resume::new().step("approve").payload(true);
/// ```
#[must_use]
#[derive(Clone, Debug, Default)]
pub struct Resume(pub(crate) runtime::Resume);

impl Resume {
    /// With no payload.
    pub fn new() -> Self {
        Self::default()
    }

    /// Answers an `interrupt`: the one named by [`step`](Self::step), or else the only one waiting.
    pub fn payload(mut self, payload: impl Into<Value>) -> Self {
        self.0.payload = Some(payload.into());
        self
    }

    /// The path of the `interrupt` to answer, which need not have been reached. The payload defaults to null.
    pub fn step(mut self, path: impl Into<String>) -> Self {
        self.0.step = Some(path.into());
        self
    }

    /// When to halt again.
    pub fn halting(mut self, halting: Halting) -> Self {
        self.0.options.halting = halting.0;
        self
    }

    /// Shares a limit on calls with other runs.
    pub fn pool(mut self, pool: &Pool) -> Self {
        self.0.options.pool = Some(pool.clone());
        self
    }
}

/// When a run halts without being asked, and how. It counts from each start or resume.
#[must_use]
#[derive(Clone, Copy, Debug, Default)]
pub struct Halting(runtime::Halting);

impl Halting {
    /// Never.
    pub fn new() -> Self {
        Self::default()
    }

    /// Once this much time has passed.
    pub fn after(mut self, duration: Duration) -> Self {
        self.0.after = Some(duration);
        self
    }

    /// Rather than start more steps than this.
    pub fn max_iterations(mut self, steps: u64) -> Self {
        self.0.max_iterations = Some(steps);
        self
    }

    /// How long calls in flight get, at any halt or cancel, before they are cut off. Default 5s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.0.timeout = timeout;
        self
    }
}

/// Which runs to list.
#[must_use]
#[derive(Clone, Debug, Default)]
pub struct RunFilter(pub(crate) runtime::RunFilter);

impl RunFilter {
    /// The newest hundred.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only those with this status.
    pub fn status(mut self, status: Status) -> Self {
        self.0.status = Some(status);
        self
    }

    /// Only those of the workflow with this name.
    pub fn workflow(mut self, name: &str) -> Self {
        self.0.workflow = Some(name.into());
        self
    }

    /// Carries on after the run with this [`cursor`](crate::RunSummary::cursor).
    pub fn after(mut self, cursor: impl Into<String>) -> Self {
        self.0.after = Some(cursor.into());
        self
    }

    /// At most this many.
    pub fn limit(mut self, runs: usize) -> Self {
        self.0.limit = Some(runs);
        self
    }
}
