//! A step that does what its arguments say.

use std::time::Duration;

use backstitch_sdk::prelude::*;

/// Does what it is told. `run`, `compensate` and `undo` each list one action for every attempt;
/// the last one repeats, and the default is `done`. An action is a word, or a map with the word
/// under `do`: `run: [retry, {do: failed, code: busy, sleep_ms: 50}, done]`.
#[derive(Deserialize, JsonSchema)]
pub struct Script {
    #[serde(default)]
    run: Vec<Entry>,
    #[serde(default)]
    compensate: Vec<Entry>,
    #[serde(default)]
    undo: Vec<Entry>,
    /// The result, for actions that give none of their own.
    #[serde(default)]
    value: Value,
}

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(untagged)]
enum Entry {
    Word(Verb),
    Map(Box<Action>),
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Verb {
    #[default]
    Done,
    Failed,
    Retry,
    Halt,
    Expand,
    Recovered,
    Trap,
}

#[derive(Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct Action {
    #[serde(rename = "do")]
    verb: Verb,
    /// Sleep first.
    sleep_ms: u64,
    value: Option<Value>,
    /// For `expand`.
    steps: Value,
    /// For `failed` (default `failed`) and `retry` (default: no reason).
    code: Option<String>,
    message: Option<String>,
    details: Option<Value>,
    /// For `retry`.
    after_ms: Option<u64>,
}

/// Carries out this attempt's action if it is a failure of some kind, and gives it back if not.
fn begin(entries: &[Entry], call: &Call) -> Result<Action> {
    let action = match entries
        .get(call.attempt as usize - 1)
        .or(entries.last())
        .cloned()
    {
        Some(Entry::Map(action)) => *action,
        Some(Entry::Word(verb)) => Action {
            verb,
            ..Action::default()
        },
        None => Action::default(),
    };
    crate::sleep(action.sleep_ms);
    let failure = || {
        let message = action
            .message
            .clone()
            .unwrap_or(format!("attempt {} failed", call.attempt));
        let mut failure = Failure::new(action.code.as_deref().unwrap_or("failed"), message);
        failure.details = action.details.clone().map(Box::new);
        failure
    };
    match action.verb {
        Verb::Trap => panic!("asked to trap"),
        Verb::Failed => Err(failure()),
        Verb::Retry => {
            let request = if action.code.is_some() {
                failure().retry()
            } else {
                Failure::pending()
            };
            Err(match action.after_ms {
                Some(ms) => request.retry_after(Duration::from_millis(ms)),
                None => request,
            })
        }
        _ => Ok(action),
    }
}

fn misplaced(phase: &str) -> Failure {
    Failure::invalid_arguments(format!("`{phase}` cannot give that kind of result"))
}

impl Step for Script {
    type Output = Outcome<Value>;

    fn run(self, call: &Call) -> Result<Self::Output> {
        let action = begin(&self.run, call)?;
        let value = action.value.unwrap_or(self.value);
        match action.verb {
            Verb::Done => Ok(Outcome::Done(value)),
            Verb::Halt => Ok(Outcome::Halt(value)),
            Verb::Expand => Ok(Outcome::Expand {
                value,
                steps: action.steps,
            }),
            _ => Err(misplaced("run")),
        }
    }
}

impl Compensate for Script {
    fn compensate(self, call: &Call, _: Failure) -> Result<Compensated<Value>> {
        let action = begin(&self.compensate, call)?;
        match action.verb {
            Verb::Done => Ok(Compensated::Done),
            Verb::Recovered => Ok(Compensated::Recovered(action.value.unwrap_or(self.value))),
            _ => Err(misplaced("compensate")),
        }
    }
}

impl Undo for Script {
    fn undo(self, call: &Call, _: Value) -> Result<()> {
        match begin(&self.undo, call)?.verb {
            Verb::Done => Ok(()),
            _ => Err(misplaced("undo")),
        }
    }
}
