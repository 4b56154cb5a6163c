//! Middleware that keeps a trail of every run in `/trail/audit.jsonl`.

use std::fs::OpenOptions;
use std::io::Write;

use backstitch_sdk::prelude::*;

/// Records who started or resumed the run.
#[derive(Deserialize, JsonSchema)]
struct Open {
    context: Value,
}

impl Step for Open {
    type Output = Value;

    fn run(self, call: &Call) -> Result<Value> {
        let Some(user) = self.context["user"].as_str() else {
            let message = r#"say who you are, with --context '{"user": "NAME"}'"#;
            return Err(Failure::new("anonymous", message));
        };
        record(call, "opened", user)?;
        Ok(self.context)
    }
}

/// Records what a step did. Its arguments and result stay out of the trail.
#[derive(Deserialize, JsonSchema)]
struct Note {
    event: Event,
}

#[derive(Deserialize, JsonSchema)]
struct Event {
    event: String,
    step: String,
}

impl Step for Note {
    type Output = ();

    fn run(self, call: &Call) -> Result<()> {
        record(call, &self.event.event, &self.event.step)
    }
}

/// Records a success. If it cannot, the run rolls back.
#[derive(Deserialize, JsonSchema)]
struct Close {
    result: Value,
}

impl Step for Close {
    type Output = Value;

    fn run(self, call: &Call) -> Result<Value> {
        record(call, "succeeded", "")?;
        Ok(self.result)
    }
}

/// Records why the run failed.
#[derive(Deserialize, JsonSchema)]
struct Alarm {
    errors: Vec<Error>,
}

#[derive(Deserialize, JsonSchema)]
struct Error {
    code: String,
}

impl Step for Alarm {
    type Output = ();

    fn run(self, call: &Call) -> Result<()> {
        let mut errors = self.errors.iter();
        errors.try_for_each(|error| record(call, "failed", &error.code))
    }
}

plugin! { "open" => Open, "note" => Note, "close" => Close, "alarm" => Alarm }

/// Hooks are called at least once, so a crash can repeat a line.
fn record(call: &Call, what: &str, detail: &str) -> Result<()> {
    let line = json!({"run": call.run_id, "what": what, "detail": detail});
    let mut options = OpenOptions::new();
    let mut trail = options
        .create(true)
        .append(true)
        .open("/trail/audit.jsonl")?;
    Ok(trail.write_all(format!("{line}\n").as_bytes())?)
}
