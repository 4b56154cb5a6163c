//! The five hooks, for embedders.

use std::sync::Arc;

use async_trait::async_trait;
use backstitch_core::Json;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{Event, Failure, StepError};

/// Each hook is called at least once and its outcome is journaled, so the run waits for it. To just
/// watch, `EngineBuilder::observer` is cheaper. `run` is the run's id.
#[async_trait]
#[expect(unused_variables, reason = "the names are documentation")]
pub trait Middleware: Send + Sync + 'static {
    /// At each start and resume. Gives the new context; a failure fails the run.
    async fn init(&self, run: &str, context: Value) -> Result<Value, Failure> {
        Ok(context)
    }

    /// At a halt. Gives the new context; a failure is logged.
    async fn halt(&self, run: &str, context: Value) -> Result<Value, Failure> {
        Ok(context)
    }

    /// When every step has succeeded. Gives the new result; a failure rolls the run back.
    async fn complete(&self, run: &str, result: Value) -> Result<Value, Failure> {
        Ok(result)
    }

    /// After the rollback of a run with errors. Gives the new errors; a failure is logged.
    async fn error(&self, run: &str, errors: Vec<StepError>) -> Result<Vec<StepError>, Failure> {
        Ok(errors)
    }

    /// With each event, in order. A failure is logged.
    async fn event(&self, run: &str, event: &Event) -> Result<(), Failure> {
        Ok(())
    }
}

/// Calls the hook named `hook` of each middleware in turn. `args` has one entry.
pub(crate) async fn call(
    all: &[Arc<dyn Middleware>],
    hook: &str,
    run: &str,
    args: &Json,
) -> Result<Json, Failure> {
    fn typed<T: DeserializeOwned>(value: &Value) -> Result<T, Failure> {
        Ok(T::deserialize(value)?)
    }
    let given = args.as_map().and_then(|args| args.values().next());
    let given = given.cloned().unwrap_or_default();
    let mut value = Value::from(&given);
    for middleware in all {
        value = match hook {
            "init" => middleware.init(run, value).await?,
            "halt" => middleware.halt(run, value).await?,
            "complete" => middleware.complete(run, value).await?,
            "error" => serde_json::to_value(middleware.error(run, typed(&value)?).await?)?,
            _ => middleware
                .event(run, &typed(&value)?)
                .await
                .map(|()| value)?,
        };
    }
    Ok(match hook {
        "event" => Json::Null,
        // What the hooks left alone keeps its long numbers.
        _ if value == Value::from(&given) => given,
        _ => Json::from(&value),
    })
}
