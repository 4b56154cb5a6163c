//! Steps with no effect outside the run.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use backstitch_sdk::prelude::*;

/// Returns its arguments.
#[derive(Deserialize, JsonSchema)]
pub struct Echo(Value);

impl Step for Echo {
    type Output = Value;
    const READ_ONLY: bool = true;

    fn run(self, _: &Call) -> Result<Value> {
        Ok(self.0)
    }
}

/// Returns its arguments, and has an undo that does nothing.
#[derive(Deserialize, JsonSchema)]
pub struct NoopUndoable(Value);

impl Step for NoopUndoable {
    type Output = Value;

    fn run(self, _: &Call) -> Result<Value> {
        Ok(self.0)
    }
}

impl Undo for NoopUndoable {
    fn undo(self, _: &Call, _: Value) -> Result<()> {
        Ok(())
    }
}

/// Returns the whole call record.
#[derive(Deserialize, JsonSchema)]
pub struct WholeCall(Value);

impl Step for WholeCall {
    type Output = Value;
    const READ_ONLY: bool = true;

    fn run(self, call: &Call) -> Result<Value> {
        Ok(json!({
            "step": call.step,
            "args": self.0,
            "options": call.options::<Value>()?,
            "context": call.context::<Value>()?,
            "run_id": call.run_id,
            "path": call.path,
            "attempt": call.attempt,
            "idempotency_key": call.idempotency_key,
            "meta": call.meta::<Value>()?,
        }))
    }
}

/// Sleeps for `ms`, and returns that.
#[derive(Deserialize, JsonSchema)]
pub struct Sleep {
    ms: u64,
}

impl Step for Sleep {
    type Output = u64;
    const READ_ONLY: bool = true;

    fn run(self, _: &Call) -> Result<u64> {
        crate::sleep(self.ms);
        Ok(self.ms)
    }
}

/// Fails.
#[derive(Deserialize, JsonSchema)]
pub struct Fail {
    /// Default: `failed`.
    code: Option<String>,
    message: Option<String>,
    details: Option<Value>,
}

impl Step for Fail {
    type Output = ();

    fn run(self, _: &Call) -> Result<()> {
        let code = self.code.unwrap_or("failed".into());
        let mut failure = Failure::new(code, self.message.unwrap_or("asked to fail".into()));
        failure.details = self.details.map(Box::new);
        Err(failure)
    }
}

/// Saves notes, then returns a map of the ones named in `load`, with null for a missing one.
/// Its undo fails unless the saved notes are still there.
#[derive(Deserialize, JsonSchema)]
pub struct Notes {
    #[serde(default)]
    save: BTreeMap<String, String>,
    #[serde(default)]
    load: Vec<String>,
    /// Ask for a retry after saving, so that the second attempt only loads.
    #[serde(default)]
    retry: bool,
}

impl Step for Notes {
    type Output = BTreeMap<String, Option<String>>;

    fn run(self, call: &Call) -> Result<Self::Output> {
        if call.attempt == 1 {
            self.save
                .iter()
                .try_for_each(|(key, text)| host::save(key, text.as_bytes()))?;
            if self.retry {
                return Err(Failure::pending());
            }
        }
        let load = |key: String| {
            let text = host::load(&key).map(String::from_utf8).transpose()?;
            Ok((key, text))
        };
        self.load.into_iter().map(load).collect()
    }
}

impl Undo for Notes {
    fn undo(self, _: &Call, _: Self::Output) -> Result<()> {
        let is_lost =
            |(key, text): &(&String, &String)| host::load(key) != Some(text.as_bytes().into());
        match self.save.iter().find(is_lost) {
            Some((key, _)) => Err(Failure::new(
                "note_lost",
                format!("the note `{key}` is gone"),
            )),
            None => Ok(()),
        }
    }
}

/// A `pages` source of the integers from 0 up to, but not including, `total`.
#[derive(Deserialize, JsonSchema)]
pub struct Pages {
    total: u64,
    cursor: Option<u64>,
    limit: Option<u64>,
}

impl Step for Pages {
    type Output = Value;
    const READ_ONLY: bool = true;

    fn run(self, _: &Call) -> Result<Value> {
        let start = self.cursor.unwrap_or(0);
        let end = self
            .limit
            .map_or(self.total, |limit| self.total.min(start + limit));
        Ok(json!({"items": Vec::from_iter(start..end), "next": (end < self.total).then_some(end)}))
    }
}

/// Returns `value` and adds `steps` to the run.
#[derive(Deserialize, JsonSchema)]
pub struct Emit {
    #[serde(default)]
    value: Value,
    steps: Value,
}

impl Step for Emit {
    type Output = Outcome<Value>;

    fn run(self, _: &Call) -> Result<Self::Output> {
        Ok(Outcome::Expand {
            value: self.value,
            steps: self.steps,
        })
    }
}

/// Adds a thousand `collect` steps, and replaces itself with the same again.
#[derive(Deserialize, JsonSchema)]
pub struct EmitForEver {}

impl Step for EmitForEver {
    type Output = Outcome<Value>;

    fn run(self, call: &Call) -> Result<Self::Output> {
        let name = |number| format!("s{number}_{}", call.idempotency_key);
        let mut steps = Value::from_iter((0..1000).map(|n| (name(n), json!({"collect": n}))));
        steps[&call.path] = json!({"uses": "kit/emit_for_ever"});
        let value = Value::Null;
        Ok(Outcome::Expand { value, steps })
    }
}

/// Returns how many times this instance has run it, counting from 1.
#[derive(Deserialize, JsonSchema)]
pub struct Counter {}

impl Step for Counter {
    type Output = u64;

    fn run(self, _: &Call) -> Result<u64> {
        static CALLS: AtomicU64 = AtomicU64::new(1);
        Ok(CALLS.fetch_add(1, Ordering::Relaxed))
    }
}
