//! How a run is started, resumed and looked for.

use std::sync::Arc;
use std::time::Duration;

use backstitch_core::Name;
use serde_json::{Map, Value};

use crate::{Grants, Limits, Pool, Rehearsal, Status};

/// How to start a run.
///
/// ```
/// let start = backstitch::Start::new().id("order-17").input("sku", "A1").input("quantity", 2);
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Start {
    pub(crate) id: Option<String>,
    pub(crate) inputs: Map<String, Value>,
    pub(crate) context: Map<String, Value>,
    pub(crate) grants: Grants,
    pub(crate) limits: Limits,
    pub(crate) concurrency: Option<usize>,
    pub(crate) fail_at: Vec<Name>,
    pub(crate) traceparent: Option<String>,
    pub(crate) tracestate: Option<String>,
    pub(crate) driving: Driving,
}

/// What lasts only while this process drives the run.
#[derive(Clone, Debug, Default)]
pub(crate) struct Driving {
    pub halting: Halting,
    pub pool: Option<Pool>,
    pub rehearsal: Option<Arc<dyn Rehearsal>>,
}

impl Driving {
    /// A spawned run shares its parent's pool, but halts on its own.
    pub fn for_child(&self) -> Self {
        Self {
            halting: Halting::new().timeout(self.halting.timeout),
            pool: self.pool.clone(),
            rehearsal: None,
        }
    }
}

impl Start {
    /// No inputs, no grants, and a generated id.
    pub fn new() -> Self {
        Self::default()
    }

    /// An idempotency key: the same id with the same workflow and inputs attaches to that run, and
    /// with others it is refused.
    pub fn id(self, id: impl Into<String>) -> Self {
        Self {
            id: Some(id.into()),
            ..self
        }
    }

    /// Sets one input.
    pub fn input(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.inputs.insert(name.into(), value.into());
        self
    }

    /// Sets several inputs.
    pub fn inputs(mut self, inputs: impl IntoIterator<Item = (String, Value)>) -> Self {
        self.inputs.extend(inputs);
        self
    }

    /// Adds to the context, over the workflow's defaults.
    pub fn context(mut self, entries: impl IntoIterator<Item = (String, Value)>) -> Self {
        self.context.extend(entries);
        self
    }

    /// What its plugins may reach.
    pub fn grants(self, grants: Grants) -> Self {
        Self { grants, ..self }
    }

    /// How much each call may use.
    pub fn limits(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }

    /// Replaces the workflow's `concurrency`.
    pub fn concurrency(self, calls: usize) -> Self {
        Self {
            concurrency: Some(calls),
            ..self
        }
    }

    /// Makes the step at `path` fail with `injected` instead of running, to rehearse a rollback.
    pub fn fail_at(mut self, path: &str) -> Self {
        self.fail_at.push(path.into());
        self
    }

    /// A W3C `traceparent`, which each call gets in its `meta`.
    pub fn traceparent(self, traceparent: impl Into<String>) -> Self {
        Self {
            traceparent: Some(traceparent.into()),
            ..self
        }
    }

    /// The W3C `tracestate` that came with the [`traceparent`](Self::traceparent).
    pub fn tracestate(self, tracestate: impl Into<String>) -> Self {
        Self {
            tracestate: Some(tracestate.into()),
            ..self
        }
    }

    /// When to halt.
    pub fn halting(mut self, halting: Halting) -> Self {
        self.driving.halting = halting;
        self
    }

    /// Shares a limit on calls with other runs.
    pub fn pool(mut self, pool: &Pool) -> Self {
        self.driving.pool = Some(pool.clone());
        self
    }
}

/// How to carry a run on.
///
/// ```
/// let approve = backstitch::Resume::new().step("approve").payload(true);
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Resume {
    pub(crate) step: Option<String>,
    pub(crate) payload: Option<Value>,
    pub(crate) driving: Driving,
}

impl Resume {
    /// With no payload.
    pub fn new() -> Self {
        Self::default()
    }

    /// Answers an `interrupt`: the one named by [`step`](Self::step), or else the only one waiting.
    pub fn payload(self, payload: impl Into<Value>) -> Self {
        Self {
            payload: Some(payload.into()),
            ..self
        }
    }

    /// The path of the `interrupt` to answer, which need not have been reached. The payload defaults to null.
    pub fn step(self, path: impl Into<String>) -> Self {
        Self {
            step: Some(path.into()),
            ..self
        }
    }

    /// When to halt again.
    pub fn halting(mut self, halting: Halting) -> Self {
        self.driving.halting = halting;
        self
    }

    /// Shares a limit on calls with other runs.
    pub fn pool(mut self, pool: &Pool) -> Self {
        self.driving.pool = Some(pool.clone());
        self
    }
}

/// When a run halts without being asked, and how. It counts from each start or resume.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Halting {
    pub(crate) after: Option<Duration>,
    pub(crate) max_iterations: Option<u64>,
    pub(crate) timeout: Duration,
}

impl Default for Halting {
    fn default() -> Self {
        Self {
            after: None,
            max_iterations: None,
            timeout: Duration::from_secs(5),
        }
    }
}

impl Halting {
    /// Never.
    pub fn new() -> Self {
        Self::default()
    }

    /// Once this much time has passed.
    pub fn after(self, duration: Duration) -> Self {
        Self {
            after: Some(duration),
            ..self
        }
    }

    /// Rather than start more steps than this.
    pub fn max_iterations(self, steps: u64) -> Self {
        Self {
            max_iterations: Some(steps),
            ..self
        }
    }

    /// How long calls in flight get, at any halt or cancel, before they are cut off. Default 5s.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }
}

/// Which runs to list.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct RunFilter {
    pub(crate) status: Option<Status>,
    pub(crate) workflow: Option<Name>,
    pub(crate) after: Option<String>,
    pub(crate) limit: Option<usize>,
}

impl RunFilter {
    /// The newest hundred.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only those with this status.
    pub fn status(self, status: Status) -> Self {
        Self {
            status: Some(status),
            ..self
        }
    }

    /// Only those of the workflow with this name.
    pub fn workflow(self, name: &str) -> Self {
        Self {
            workflow: Some(name.into()),
            ..self
        }
    }

    /// Carries on after the run with this [`cursor`](crate::RunSummary::cursor).
    pub fn after(self, cursor: impl Into<String>) -> Self {
        Self {
            after: Some(cursor.into()),
            ..self
        }
    }

    /// At most this many.
    pub fn limit(self, runs: usize) -> Self {
        Self {
            limit: Some(runs),
            ..self
        }
    }
}
