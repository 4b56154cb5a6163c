//! What the engine offers a step: logs, secrets, notes and the body of an `around` step.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::call::parse;
use crate::{Failure, Result, sys};

/// How much a log line matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs, reason = "the usual five levels")]
pub enum Level {
    Trace,
    Debug,
    Info,
    Warn,
    Error,
}

/// Adds a line to the step's log.
pub fn log(level: Level, message: impl AsRef<str>) {
    sys::log(level, message.as_ref());
}

/// A secret that this plugin was granted. The failure names the flag that grants it.
pub fn secret(name: &str) -> Result<String> {
    sys::secret(name).ok_or_else(|| {
        Failure::new(
            "denied",
            format!("the secret {name} was not granted; add `--secret {name}`"),
        )
    })
}

/// Keeps a note for this step's later attempts, `compensate` and `undo`.
/// It is as durable as the run by the time this returns.
pub fn save(key: &str, value: &[u8]) -> Result<()> {
    sys::save(key, value)
}

/// The note that this step last saved under `key`.
pub fn load(key: &str) -> Option<Vec<u8>> {
    sys::load(key)
}

/// [`save`], as JSON.
pub fn save_json(key: &str, value: &impl Serialize) -> Result<()> {
    save(key, &serde_json::to_vec(value)?)
}

/// [`load`], as JSON.
pub fn load_json<T: DeserializeOwned>(key: &str) -> Result<Option<T>> {
    load(key)
        .map(|bytes| parse(str::from_utf8(&bytes)?, "invalid_note", "note"))
        .transpose()
}

/// Runs the steps that an `around` step wraps and gives their result. Fails in any other step.
pub fn run_body<T: DeserializeOwned>(args: &impl Serialize) -> Result<T> {
    let result = sys::run_body(&serde_json::to_string(args)?)?;
    parse(&result, "invalid_result", "result of the body")
}
