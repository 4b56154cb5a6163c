//! Steps that leave evidence in a granted folder, where a test can read it whatever the engine says.

use std::fs;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use backstitch_sdk::prelude::*;

use crate::sleep;

/// Appends `<phase> <path> <key> <attempt>` to `<dir>/log`, in one write so that lines never mix.
fn record(dir: &Path, phase: &str, call: &Call) -> Result<()> {
    let line = format!(
        "{phase} {} {} {}\n",
        call.path, call.idempotency_key, call.attempt
    );
    let mut log = fs::File::options()
        .create(true)
        .append(true)
        .open(dir.join("log"))?;
    Ok(log.write_all(line.as_bytes())?)
}

/// Creates `<dir>/<idempotency key>`, holding the step's path, which its undo removes.
/// Each call adds a line to `<dir>/log`.
#[derive(Deserialize, JsonSchema)]
pub struct Effect {
    dir: PathBuf,
    /// Sleep before the effect.
    #[serde(default)]
    before_ms: u64,
    /// Sleep after the effect.
    #[serde(default)]
    after_ms: u64,
    /// Sleep before taking the effect back.
    #[serde(default)]
    undo_ms: u64,
    /// Fail with the code `failed`. Only `guarded_effect` creates its file first.
    #[serde(default)]
    fail: bool,
    /// The result. Default: the step's path. The undo fails with `wrong_result` if it gets another.
    value: Option<Value>,
    /// Answer only once `<dir>/<this>.gate` exists.
    gate: Option<String>,
    /// Take the effect back only once `<dir>/<this>.gate` exists, and log `waiting` before that.
    undo_gate: Option<String>,
    /// Fail with `conflict` if the effect is there already, as a service with no idempotency does.
    #[serde(default)]
    refuses_repeat: bool,
}

impl Effect {
    fn apply(self, call: &Call, create: bool) -> Result<Value> {
        sleep(self.before_ms);
        let effect = self.dir.join(&call.idempotency_key);
        if self.refuses_repeat && effect.exists() {
            record(&self.dir, "refused", call)?;
            return Err(Failure::new("conflict", "it exists already"));
        }
        if create {
            fs::write(effect, &call.path)?;
        }
        record(&self.dir, "run", call)?;
        self.pass(self.gate.as_deref());
        sleep(self.after_ms);
        if self.fail {
            return Err(Failure::new("failed", "asked to fail"));
        }
        Ok(self.value.unwrap_or_else(|| json!(call.path)))
    }

    fn pass(&self, gate: Option<&str>) {
        while gate.is_some_and(|gate| !self.dir.join(format!("{gate}.gate")).exists()) {
            sleep(5);
        }
    }

    fn revert(self, phase: &str, call: &Call) -> Result<()> {
        if self.undo_gate.is_some() {
            record(&self.dir, "waiting", call)?;
            self.pass(self.undo_gate.as_deref());
        }
        sleep(self.undo_ms);
        match fs::remove_file(self.dir.join(&call.idempotency_key)) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
            _ => record(&self.dir, phase, call),
        }
    }
}

impl Step for Effect {
    type Output = Value;

    fn run(self, call: &Call) -> Result<Value> {
        // With no `compensate`, a failure must leave nothing behind.
        let create = !self.fail;
        self.apply(call, create)
    }
}

impl Undo for Effect {
    fn undo(self, call: &Call, result: Value) -> Result<()> {
        if self.value.as_ref().is_some_and(|value| *value != result) {
            return Err(Failure::new("wrong_result", result.to_string()));
        }
        self.revert("undo", call)
    }
}

/// Like `effect`, and also removes its file when it is compensated.
#[derive(Deserialize, JsonSchema)]
pub struct GuardedEffect(Effect);

impl Step for GuardedEffect {
    type Output = Value;

    fn run(self, call: &Call) -> Result<Value> {
        self.0.apply(call, true)
    }
}

impl Undo for GuardedEffect {
    fn undo(self, call: &Call, _: Value) -> Result<()> {
        self.0.revert("undo", call)
    }
}

impl Compensate for GuardedEffect {
    fn compensate(self, call: &Call, _: Failure) -> Result<Compensated<Value>> {
        self.0
            .revert("compensate", call)
            .map(|()| Compensated::Done)
    }
}

/// For `around`: runs the body `times` times and returns the list of its results.
#[derive(Deserialize, JsonSchema)]
pub struct Wrap {
    /// Default: 1.
    times: Option<u32>,
    /// The body's arguments. Default: `{index}`, counting from 0.
    args: Option<Value>,
    /// Put `{error: code}` in the list for a body that fails, and go on.
    #[serde(default)]
    swallow: bool,
    /// Fail with the code `failed` after the bodies.
    #[serde(default)]
    fail: bool,
    /// Add `run` and `undo` lines to `<dir>/log`.
    dir: Option<PathBuf>,
}

impl Step for Wrap {
    type Output = Vec<Value>;

    fn run(self, call: &Call) -> Result<Vec<Value>> {
        self.dir
            .iter()
            .try_for_each(|dir| record(dir, "run", call))?;
        let mut results = Vec::new();
        for index in 0..self.times.unwrap_or(1) {
            let args = self.args.clone().unwrap_or_else(|| json!({"index": index}));
            results.push(match host::run_body(&args) {
                Err(failure) if self.swallow => json!({"error": failure.code}),
                result => result?,
            });
        }
        if self.fail {
            Err(Failure::new("failed", "asked to fail"))
        } else {
            Ok(results)
        }
    }
}

impl Undo for Wrap {
    fn undo(self, call: &Call, _: Vec<Value>) -> Result<()> {
        self.dir
            .iter()
            .try_for_each(|dir| record(dir, "undo", call))
    }
}
