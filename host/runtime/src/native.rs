//! Steps written in Rust, which run in the embedder's process, outside any sandbox.

use std::sync::Arc;

use async_trait::async_trait;
use backstitch_mask::{Masker, Reach};
use backstitch_sandbox::Access;
use futures::FutureExt;
use futures::future::BoxFuture;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{Failure, Level};

type StepFn<A, T> = Arc<dyn Fn(Call, A) -> BoxFuture<'static, Result<T, Failure>> + Send + Sync>;

/// A step's `run`, and its `compensate` and `undo` if it has them.
///
/// A panic counts as a `trap`. At a `timeout`, or when a halt cuts it off, the future is dropped.
#[derive(Clone)]
#[must_use]
pub struct Step {
    pub(crate) run: StepFn<(), Outcome>,
    pub(crate) compensate: Option<StepFn<Failure, Compensation>>,
    pub(crate) undo: Option<StepFn<Value, ()>>,
    pub(crate) is_read_only: bool,
}

impl Step {
    /// A step that does `run`, which gives a [`Value`] or an [`Outcome`].
    pub fn new<T, F>(run: impl Fn(Call) -> F + Send + Sync + 'static) -> Self
    where
        T: Into<Outcome>,
        F: Future<Output = Result<T, Failure>> + Send + 'static,
    {
        Self {
            run: Arc::new(move |call, ()| run(call).map(|result| result.map(Into::into)).boxed()),
            compensate: None,
            undo: None,
            is_read_only: false,
        }
    }

    /// Says that the step has no effect, so that a rollback does not list it as left.
    pub fn read_only(self) -> Self {
        Self {
            is_read_only: true,
            ..self
        }
    }

    /// What to do, given the reason, when the step's own `run` has failed.
    pub fn compensate<F>(
        self,
        compensate: impl Fn(Call, Failure) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Compensation, Failure>> + Send + 'static,
    {
        Self {
            compensate: Some(Arc::new(move |call, reason| {
                compensate(call, reason).boxed()
            })),
            ..self
        }
    }

    /// What to do, given its result, when the step has succeeded and the run is rolled back.
    pub fn undo<F>(self, undo: impl Fn(Call, Value) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(), Failure>> + Send + 'static,
    {
        Self {
            undo: Some(Arc::new(move |call, result| undo(call, result).boxed())),
            ..self
        }
    }
}

/// How a `run` succeeded.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Outcome {
    /// With this result.
    Done(Value),
    /// With this result, and the run halts.
    Halt(Value),
    /// With a result, and more steps.
    Expand {
        /// The result.
        value: Value,
        /// A map of names to definitions, as under a workflow's `steps`.
        steps: Value,
    },
}

impl From<Value> for Outcome {
    fn from(value: Value) -> Self {
        Self::Done(value)
    }
}

/// How a `compensate` succeeded.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Compensation {
    /// It cleaned up, and the run rolls back.
    Done,
    /// The run carries on, with this as the step's result.
    Recovered(Value),
}

/// What the runtime does for one [`Call`].
#[async_trait]
pub(crate) trait NativeHost: Send + Sync {
    fn masker(&self) -> &Masker;
    fn log(&self, level: Level, message: &str);
    async fn save(&self, key: String, value: Vec<u8>) -> Result<(), Failure>;
    async fn load(&self, key: String) -> Option<Vec<u8>>;
    async fn run_body(&self, args: Value) -> Result<Value, Failure>;
}

/// One request to a step. `compensate` and `undo` get the arguments and key that `run` got.
#[derive(Clone)]
pub struct Call {
    /// The step's `with`, resolved.
    pub args: Value,
    /// The step's `options`, resolved.
    pub options: Value,
    /// The run's context.
    pub context: Value,
    /// The run's id.
    pub run_id: String,
    /// Where the step stands in the run, such as `ship[3]/label`.
    pub path: String,
    /// Counts from 1. `undo` counts its own attempts.
    pub attempt: u32,
    /// The same on every attempt and after a crash; different for every other step and run.
    pub idempotency_key: String,
    pub(crate) host: Arc<dyn NativeHost>,
    pub(crate) access: Access,
}

impl Call {
    /// One argument. One that is missing reads as null; one that does not fit is `invalid_arguments`.
    pub fn arg<T: DeserializeOwned>(&self, name: &str) -> Result<T, Failure> {
        T::deserialize(&self.args[name]).map_err(|error| {
            Failure::new(
                "invalid_arguments",
                format!("the argument `{name}`: {error}"),
            )
        })
    }

    /// Adds a line to the step's log.
    pub fn log(&self, level: Level, message: &str) {
        self.host.log(level, &self.host.masker().mask(message));
    }

    /// A secret that the run was granted.
    pub fn secret(&self, name: &str) -> Option<&str> {
        let secret = self.access.secret(name).ok()?;
        self.host.masker().give(secret, Reach::Anywhere);
        Some(secret)
    }

    /// Keeps a note for this step's later attempts, `compensate` and `undo`, as durably as the run.
    pub async fn save(&self, key: &str, value: impl Into<Vec<u8>>) -> Result<(), Failure> {
        self.host.save(key.into(), value.into()).await
    }

    /// The note that this step last saved under `key`.
    pub async fn load(&self, key: &str) -> Option<Vec<u8>> {
        self.host.load(key.into()).await
    }

    /// Runs the steps that an `around` step wraps, and gives their result. Fails in any other step.
    pub async fn run_body(&self, args: Value) -> Result<Value, Failure> {
        self.host.run_body(args).await
    }
}
